#define WIDE
#define substitute_block wide_substitute_block
#include "substitute_block.c"
