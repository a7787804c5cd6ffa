#include "symbolic.h"

#define FOR_EACH_NEIGHBOUR(other, column)                                                                    \
    for (int32_t at = g->pointers[g->order[column]], end = g->pointers[g->order[column] + 1], other;         \
         at < end && (other = g->places[g->neighbours[at]], 1); at++)

void elimination_tree(const Graph *g, int32_t *parents, int32_t *ancestors) {
    for (int32_t k = 0; k < g->n; k++) {
        parents[k] = ancestors[k] = g->n;
        FOR_EACH_NEIGHBOUR(j, k) for (int32_t above; j < k; j = above) {
            above = ancestors[j], ancestors[j] = k;
            if (above == g->n) parents[j] = k;
        }
    }
}

void postorder(int32_t n, const int32_t *parents, const int32_t *weights, int32_t *places, int32_t *work) {
    int32_t *sizes = work, *heaviest = sizes + n + 1, *free_below = heaviest + n + 1;
    for (int32_t k = 0; k <= n; k++) sizes[k] = 1, heaviest[k] = -1;
    for (int32_t k = 0; k < n; k++) {
        int32_t *rival = heaviest + parents[k];
        sizes[parents[k]] += sizes[k];
        if (parents[k] < n && (*rival < 0 || weights[k] >= weights[*rival])) *rival = k;
    }
    free_below[n] = n;
    for (int32_t k = n - 1; k >= 0; k--) {
        if (heaviest[parents[k]] == k) places[k] = places[parents[k]] - 1;
        else places[k] = free_below[parents[k]] - 1, free_below[parents[k]] -= sizes[k];
        free_below[k] = places[k] - (heaviest[k] < 0 ? 0 : sizes[heaviest[k]]);
    }
}

/* Row i of the factor is a subtree. It adds 1 at each of its leaves, and takes 1 away where two of their paths meet
 * and above its root. A column's count is then the sum over its descendants. */
void column_counts(const Graph *g, const int32_t *parents, int32_t *counts, int32_t *work) {
    const int32_t n = g->n;
    int32_t *firsts = work, *last_leaves = firsts + n + 1, *ancestors = last_leaves + n + 1;
    for (int32_t k = 0; k <= n; k++) firsts[k] = ancestors[k] = k, last_leaves[k] = -1;
    for (int32_t k = 0; k < n; k++) {
        counts[k] = firsts[k] == k;
        if (firsts[k] < firsts[parents[k]]) firsts[parents[k]] = firsts[k];
    }
    for (int32_t k = 0; k < n; k++) {
        FOR_EACH_NEIGHBOUR(i, k) {
            if (i <= k || last_leaves[i] >= firsts[k]) continue;
            int32_t meeting = last_leaves[i];
            counts[k]++, last_leaves[i] = k;
            if (meeting < 0) continue;
            while (ancestors[meeting] != meeting) meeting = ancestors[meeting] = ancestors[ancestors[meeting]];
            if (meeting < n) counts[meeting]--;
        }
        ancestors[k] = parents[k];
        if (parents[k] < n) counts[parents[k]] += counts[k] - 1;
    }
}

void merge_supernodes(int32_t count, int32_t node_size, const int32_t *parents, const int32_t *tail_lengths,
                      int32_t *widths) {
    double zeros = 0; /* of the supernode that is growing downwards from `top` */
    for (int32_t top = count - 1, node = top - 1; node >= 0; node--) {
        const double width = (double)widths[node] + widths[top], entries = width * ((width + 1) / 2 + tail_lengths[top]);
        const double more = (double)widths[node] * (widths[top] + tail_lengths[top] - tail_lengths[node]);
        const double allowed = width * node_size <= 8 ? 0.2 : width * node_size <= 32 ? 0.1 : 0.02;
        if (parents[node] <= top && (!more || zeros + more < allowed * entries))
            widths[top] += widths[node], widths[node] = 0, zeros += more;
        else top = node, zeros = 0;
    }
}

int fill_tails(const Graph *g, const int32_t *owners, const int32_t *parents, const int64_t *starts, int32_t *tails,
               int32_t *work) {
    int32_t *filled = work, *last_rows = work + g->n;
    int64_t total = 0;
    for (int32_t k = 0; k < g->n; k++) filled[k] = 0, last_rows[k] = -1;
    for (int32_t i = 0; i < g->n; i++)
        FOR_EACH_NEIGHBOUR(j, i) {
            for (int32_t node = owners[j]; node < owners[i] && last_rows[node] != i; node = parents[node], total++) {
                if (starts[node] + filled[node] == starts[node + 1]) return 1;
                tails[starts[node] + filled[node]++] = last_rows[node] = i;
            }
        }
    return total != starts[owners[g->n - 1] + 1];
}
