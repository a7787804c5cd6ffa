#define WIDE
#define tall_inner wide_tall_inner
#define tall_combine wide_tall_combine
#include "tall.c"
