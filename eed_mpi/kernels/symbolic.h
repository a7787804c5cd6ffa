/* The pattern of a Cholesky factor, in time that is about proportional to the matrix's entries.
 * After Liu (SIAM J. Matrix Anal. Appl. 11, 1990), and Gilbert, Ng and Peyton (the same, 15, 1994). */
#include <stddef.h>
#include <stdint.h>

/* Symmetric, in compressed rows. Column k of the factor is node order[k], and `places` is the inverse of that. */
typedef struct {
    int32_t n;
    const int32_t *pointers, *neighbours, *order, *places;
} Graph;

/* A root's parent is n. Every `work` has room for 4(n + 1) numbers. */
void elimination_tree(const Graph *, int32_t *parents, int32_t *work);

/* The place of each column in a postorder that puts the heaviest child next to its parent. */
void postorder(int32_t n, const int32_t *parents, const int32_t *weights, int32_t *places, int32_t *work);

/* The entries of each column, its diagonal included. The order must be a postorder. */
void column_counts(const Graph *, const int32_t *parents, int32_t *counts, int32_t *work);

/* Joins a supernode to its parent, if that comes next and few zeros are stored for it. Its width is then 0. */
void merge_supernodes(int32_t count, int32_t node_size, const int32_t *parents, const int32_t *tail_lengths,
                      int32_t *widths);

/* Fills each supernode's tail from its start up to the next one's, given the supernode that owns each column.
 * Returns nonzero if they do not fit, as for a graph that is not symmetric. */
int fill_tails(const Graph *, const int32_t *owners, const int32_t *parents, const int64_t *starts, int32_t *tails,
               int32_t *work);
