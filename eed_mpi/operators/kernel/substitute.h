/* Forward and back substitution with PETSc's own UᵀDU factor, a supernode at a time.
 *
 * Row k of the factor holds −U(k, j) for its columns j > k, then 1/D(k). The rows of a supernode share
 * all columns beyond it, its tail, so x is gathered once for all of them and the rest is dense.
 */
#ifndef EED_SUBSTITUTE_H
#define EED_SUBSTITUTE_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    size_t count, n;
    const int32_t *widths, *tail_lengths, *tails; /* the tails' columns, one supernode after another */
    const int32_t *order;                         /* the matrix's row for each of the factor's */
    const double *scaling, *values;
} Supernodes;

/* `out` may be `right`. `work` has room for n numbers and the longest row. */
void substitute(const Supernodes *, const double *right, double *out, double *work);

#endif
