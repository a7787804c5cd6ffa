/* What partial reorthogonalization needs: Gram-Schmidt on one vector or a pair, and a way to spare SLEPc its own. */
#ifndef EED_LANCZOS_H
#define EED_LANCZOS_H

#include "quad.h"

typedef struct {
    double *first;
    size_t count, length, stride;
} Vectors;

/* products[k][j] = block[k] · pair[j], for each of so many parts of the vectors in turn. BLAS would copy the block,
 * which takes longer than the arithmetic. */
size_t pair_parts(Vectors block);
void pair_products(Vectors block, Vectors pair, double *products);

/* pair[j] −= Σ products[k][j] block[k] */
void pair_subtract(Vectors block, Vectors pair, double *products);

/* PETSc's functions, by address, so that the extension links to no PETSc. */
typedef struct {
    int (*get_array)(void *vector, const double **array), (*restore_array)(void *vector, const double **array);
    int (*transposed_dot)(void *x, void *y, double *product);
} Petsc;

/* Declares that this thread's next dot product with each of these vectors is zero. */
void declare_orthogonal(Petsc, Vectors);

/* Stands in for a PETSc vector's dot product. It reads no vector that was declared orthogonal. */
int dot_unless_orthogonal(void *x, void *y, double *product);

#endif
