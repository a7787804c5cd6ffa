/* The product of a sparse matrix with a block of vectors. One pass over the matrix serves them all. */
#ifndef EED_BLOCK_PRODUCT_H
#define EED_BLOCK_PRODUCT_H

#include "quad.h"

/* Compressed rows of dense tiles, each `side` by `side` and stored by rows. The side is 1, 2 or 3. */
typedef struct {
    size_t rows, side, own; /* in tiles; the columns from `own` on belong to other ranks */
    const int64_t *pointers;
    const int32_t *columns;
    const void *values;
} Tiles;

/* A vector in each column. `first` is NULL for a term that is left out. */
typedef struct {
    void *first;
    size_t rows, width, stride, item; /* the stride in numbers, and the bytes of one */
} Block;

/* out = product * A x + weights * addend + carried, with a weight for each column. */
typedef struct {
    Block x, ghosts, out, addend, weights, carried;
    double product;
    int absolute; /* whether the sizes of A's entries take their place. The side must then be 1 */
} Terms;

/* All numbers are floats, or all are doubles. The width is a multiple of 32 bytes. */
void block_product(const Tiles *matrix, const Terms *terms);

/* out += weight * A x in extended precision, for doubles and a side of 1. The ghosts follow x's own entries. */
void add_exact_product(const Tiles *matrix, const double *x, double weight, long double *out);

#endif
