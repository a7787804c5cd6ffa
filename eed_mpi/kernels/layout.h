/* The sparse layout behind the Chebyshev filter.
 *
 * Rows are cut into slices of LANES. A slice is a list of terms, each one vector multiply-add:
 *
 *   run      {offset, coefficients}    lane i takes x[row + offset + i]: one load, as on a stencil
 *   column   {index, coefficients}     every lane takes x[index]: one broadcast, as in a dense block
 *   gather   {8 indices, coefficients} lane i takes x[index i]
 *   tail     {count, unit vector}, then `count` gathers that all belong to one long row
 *
 * `coefficients` is a place in a table where repeated vectors are stored once. Slices with equal lists
 * share them, so a stencil's whole matrix stays in the first-level cache, and neighbours that share a
 * list of runs are swept together, so that each term is decoded once for several.
 */
#ifndef EED_LAYOUT_H
#define EED_LAYOUT_H

#include <stddef.h>
#include <stdint.h>

enum { LANES = 8, STEP_COEFFICIENTS = 4, GATHER_WORDS = LANES + 1, MOST_COPIES = 6 };

typedef struct {
    uint32_t first_word;
    int32_t row;
    uint32_t runs, columns, gathers;
    uint16_t tails;
    uint16_t copies; /* consecutive slices that this one stands for */
} Slice;

typedef struct {
    Slice *slices; /* those that read no other rank's entry come first */
    size_t slice_count, interior_count;
    int32_t *words;
    size_t word_count;
    double *table; /* aligned to a cache line */
    size_t table_count;
    size_t width; /* entries of x that the terms may index, padding aside */
    size_t load_terms, gather_terms;
} Layout;

/* out = product * (A x) + diagonal * x + previous * out + source * (the recurrence's first vector) */
typedef struct {
    double product, diagonal, previous, source;
    ptrdiff_t to_source; /* from x */
} Recurrence;

typedef void Sweep(const Layout *, size_t first, size_t end, Recurrence, const double *x, double *out);

/* Columns from `rows`, rounded up to LANES, belong to other ranks. NULL when memory runs out.
 * Dense blocks are packed without runs, which would take their entries from fuller columns. */
Layout *layout_pack(size_t rows, size_t width, const int64_t *indptr, const int32_t *indices,
                    const double *values, int with_runs);
void layout_free(Layout *);

/* NULL when this processor lacks the instructions. */
Sweep *sweep_named(const char *name);

/* A matrix, perhaps with its dense blocks apart. Those have their rows in an order of their own. */
typedef struct {
    Sweep *sweep;
    const Layout *layout, *blocks;
    size_t block_row_count;
    const int32_t *block_rows;
    double *of_blocks; /* room for their product */
} Product;

/* MPI_Start and MPI_Wait take only pointers, so calling them by address works with any MPI. */
typedef struct {
    int (*start)(void *request), (*wait)(void *request, void *status);
    size_t request_count, sent_count;
    void **requests; /* persistent ones: so many for each of two work vectors */
    const int32_t *sent;
    double *outbox;
} Halo;

/* A three-term recurrence on two work vectors; a third holds its source. Nonzero if MPI fails. Collective. */
int recur(const Product *, const Halo *, const double *steps, size_t degree, double *work, size_t stride);

#endif
