/* A UᵀDU factor in PETSc's layout, made and used a supernode at a time.
 *
 * Row k of the factor holds −U(k, j) for its columns j > k, then 1/D(k). The rows of a supernode share
 * all columns beyond it, its tail, so those are gathered once into a front and the rest is dense.
 */
#ifndef EED_SUPERNODES_H
#define EED_SUPERNODES_H

#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define QUAD(address) (*(Quad *)(address))
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

typedef struct {
    size_t count, n;
    const int32_t *widths, *tail_lengths, *tails; /* the tails' columns, one supernode after another */
    const int32_t *order;                         /* the matrix's row for each of the factor's */
} Supernodes;

/* Both triangles of a symmetric matrix in compressed rows, less `shift` on its diagonal. */
typedef struct {
    const int32_t *pointers, *columns;
    const double *entries;
    double shift;
} Shifted;

/* Fills `values`, without pivoting. The supernodes must be in a postorder of their tree.
 * Returns the number of negative pivots, or −1 if one is null or memory runs out. */
ptrdiff_t eliminate(const Supernodes *, const Shifted *, double *values);

/* For a matrix that was scaled on both sides. `out` may be `right`. `work` has room for n numbers and a front's row. */
void substitute(const Supernodes *, const double *scaling, const double *values, const double *right, double *out,
                double *work);

#endif
