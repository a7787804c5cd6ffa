#include "block_product.h"

#define UNROLLED _Pragma("GCC unroll 6")
enum { MOST_SUMS = 12, BYTES_AHEAD = 2048 };

#define REAL float
#define NAMED(name) name##_single
#include "block_product_body.h"

#define REAL double
#define NAMED(name) name##_double
#include "block_product_body.h"

INLINE void in_its_precision(const Tiles *matrix, const Terms *terms) {
    if (terms->out.item == sizeof(float)) product_single(matrix, terms);
    else product_double(matrix, terms);
}

VECTORIZED void vectorized(const Tiles *matrix, const Terms *terms) { in_its_precision(matrix, terms); }

void block_product(const Tiles *matrix, const Terms *terms) {
    if (HAS_VECTORS) vectorized(matrix, terms);
    else in_its_precision(matrix, terms);
}
