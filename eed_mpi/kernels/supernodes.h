/* A UᵀDU factor, made a supernode at a time and stored for the solves.
 *
 * The rows of a supernode share all columns beyond it, its tail. They are stored in panels of up to PANEL rows:
 * first the triangle within the panel, as plain rows, then the rest in tiles of TILE columns, the last one filled
 * with zeros. A panel of one row needs no filling. A plain row k holds −U(k, j) for j > k and then 1/D(k), as in PETSc.
 */
#ifndef EED_SUPERNODES_H
#define EED_SUPERNODES_H

#include "quad.h"

enum { PANEL = 8, TILE = 4, BLOCK = 8 }; /* the last is the number of right-hand sides in a block */
enum { AHEAD = 1024 };                   /* entries to prefetch */
enum { BLAS_PIVOTS = 15 * PANEL };       /* rows of a large front that are eliminated together */

INLINE size_t triangle(size_t width) { return width * (width + 1) / 2; }
INLINE size_t tiles(size_t length) { return (length + TILE - 1) / TILE; }

/* In a postorder of their forest. The factor has n rows, of which the last may be left for another to eliminate. */
typedef struct {
    size_t count, n, eliminated;
    const int32_t *widths, *tail_lengths, *tails; /* the tails' columns, one supernode after another */
    const int64_t *starts;                        /* of each supernode's values */
    const int32_t *rows;                          /* the matrix's row for each that is eliminated here */
    const int32_t *places;                        /* the factor's row for each of the matrix's columns, or else n */
} Supernodes;

/* What this rank's subtrees have left for these supernodes: packed upper triangles, each on its own tail. */
typedef struct {
    size_t count;
    const int32_t *parents, *tail_lengths, *tails; /* by ascending parent */
    const int64_t *starts;
    const double *entries;
} Imports;

/* SciPy's BLAS may take integers of 32 or of 64 bits. It gets them by address, and the lower half comes first. */
_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "BLAS's integers are passed in little-endian order");
typedef const int64_t *BlasSize;

typedef struct {
    void (*dsyrk)(const char *, const char *, BlasSize, BlasSize, const double *, const double *, BlasSize,
                  const double *, double *, BlasSize);
    void (*dgemm)(const char *, const char *, BlasSize, BlasSize, BlasSize, const double *, const double *, BlasSize,
                  const double *, BlasSize, const double *, double *, BlasSize);
} Blas;

/* The ranks that eliminate the same supernodes. Each front is then the sum of their copies of it. Only the rows of
 * the next pivots are ever added up, and each rank applies those pivots to its own share of the other rows.
 * It stores the pivot rows like a supernode of their own, whose tail is an equal share of the later columns. */
typedef struct {
    size_t rank, size;
    void (*sum)(void *context, double *numbers, size_t count); /* in place, over the ranks */
    void *context;
} Team;

typedef struct {
    int32_t first, width, length; /* its first row, its rows, and the columns beyond them */
} Panel;

/* In the order of their values, which is that of a forward solve. */
typedef struct {
    size_t count, entries;
    const Panel *panels;
    const int32_t *columns; /* those beyond each panel, one panel after another, and then any TILE − 1 more */
} Schedule;

/* Both triangles of a symmetric matrix. */
typedef struct {
    const int32_t *pointers, *columns;
    const double *entries;
} Compressed;

/* K − shift·M, where M is the identity if it has no pointers. */
typedef struct {
    Compressed stiffness, mass;
    double shift;
} Shifted;

/* Fills `values`, without pivoting, and `exports` with what its roots leave for the last rows. Returns the number
 * of negative pivots, or −1 if one is null or memory runs out. Only a team's rank 0 has the matrix. */
ptrdiff_t eliminate(const Supernodes *, const Shifted *, const Imports *, const Blas *, const Team *, double *values,
                    double *exports, double *workspace, size_t room);

/* The doubles that `eliminate` needs room for. */
size_t workspace_size(const Supernodes *);

/* Stores `count` plain rows of one supernode, with `beyond` columns after the last. Returns where they end. */
double *store_rows(const double *rows, size_t count, size_t beyond, double *values);

/* In place, on x in the factor's order. `columns` is the number of those in the schedule. */
void substitute(const Schedule *, size_t columns, const double *values, int forwards, double *x);

/* The same where x has BLOCK numbers in each row. */
void substitute_block(const Schedule *, size_t columns, const double *values, int forwards, double *x);
void wide_substitute_block(const Schedule *, size_t, const double *, int, double *); /* for AVX-512 */

#endif
