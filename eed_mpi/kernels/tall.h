/* Dense work on tall, narrow blocks of doubles, each read once. BLAS would first copy them, which takes as long. */
#ifndef EED_TALL_H
#define EED_TALL_H

#include "block_product.h"

enum { MOST_BLOCKS = 64 };

/* Blocks of equal height, taken as one matrix. Each width is a multiple of 8. */
typedef struct {
    Block blocks[MOST_BLOCKS];
    size_t count, rows, width;
} Tall;

/* products += leftᵀ right. Returns nonzero if memory runs out, as the next does. */
int tall_inner(const Tall *left, const Tall *right, double *products);

/* target = source · coefficients. The two may share blocks. */
int tall_combine(const Tall *source, const double *coefficients, const Tall *target);

/* The same for AVX-512. */
int wide_tall_inner(const Tall *, const Tall *, double *);
int wide_tall_combine(const Tall *, const double *, const Tall *);

#endif
