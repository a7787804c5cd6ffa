#include "supernodes.h"

#define ROWS 4 /* of a supernode that share one pass over the front */
#define AHEAD 512 /* entries to prefetch: the hardware foresees neither several rows at once nor the way back */

/* `count` rows, of which the first has `length` entries beside its pivot. Returns the row after them. */
INLINE const double *forward(const size_t count, const double *row, size_t length, double *front, double *own) {
    const double *rest[ROWS];
    double value[ROWS];
    for (size_t k = 0; k < count; row += length - k + 1, k++) {
        value[k] = front[k];
        for (size_t j = k + 1; j < count; j++) front[j] += value[k] * row[j - k - 1];
        own[k] = value[k] * row[length - k];
        rest[k] = row + count - k - 1;
    }
    front += count, length -= count - 1;
    size_t i = 0;
    for (; i + 4 <= length; i += 4) {
        Quad sum = QUAD(front + i);
        __builtin_prefetch(row + AHEAD + count * i);
        if (count > 2) __builtin_prefetch(row + AHEAD + count * i + 8);
        for (size_t k = 0; k < count; k++) sum += value[k] * QUAD(rest[k] + i);
        QUAD(front + i) = sum;
    }
    for (; i < length; i++)
        for (size_t k = 0; k < count; k++) front[i] += value[k] * rest[k][i];
    return row;
}

/* The `count` rows that end at `row`, of which the last has `length` entries beside its pivot. Returns their start. */
INLINE const double *backward(const size_t count, const double *row, size_t length, double *front, double *own) {
    const double *rest[ROWS], *known = front + count;
    Quad sums[ROWS] = {{0.0}};
    for (size_t k = count; k--;) rest[k] = row - 1 - length, row -= length + count - k;
    size_t i = 0;
    for (; i + 4 <= length; i += 4) {
        __builtin_prefetch(row - AHEAD - count * i);
        if (count > 2) __builtin_prefetch(row - AHEAD - count * i - 8);
        for (size_t k = 0; k < count; k++) sums[k] += QUAD(rest[k] + i) * QUAD(known + i);
    }
    for (size_t k = count; k--;) {
        double sum = own[k] + ((sums[k][0] + sums[k][1]) + (sums[k][2] + sums[k][3]));
        for (size_t j = i; j < length; j++) sum += rest[k][j] * known[j];
        for (size_t j = 1; j < count - k; j++) sum += *(rest[k] - j) * *(known - j);
        own[k] = front[k] = sum;
    }
    return row;
}

INLINE void both_ways(const Supernodes *nodes, const double *row, double *own, double *front) {
    const int32_t *tail = nodes->tails;
    double *x = own;
    for (size_t node = 0; node < nodes->count; node++) {
        const size_t width = (size_t)nodes->widths[node], beyond = (size_t)nodes->tail_lengths[node];
        if (width == 1) {
            const double value = *own;
            __builtin_prefetch(row + AHEAD);
            for (size_t i = 0; i < beyond; i++) x[tail[i]] += value * row[i];
            *own = value * row[beyond];
            row += beyond + 1;
        } else {
            size_t k = 0;
            for (size_t i = 0; i < width; i++) front[i] = own[i];
            for (size_t i = 0; i < beyond; i++) front[width + i] = x[tail[i]];
            for (; k + ROWS <= width; k += ROWS) row = forward(ROWS, row, width + beyond - 1 - k, front + k, own + k);
            if (width - k == 3) row = forward(3, row, beyond + 2, front + k, own + k);
            if (width - k == 2) row = forward(2, row, beyond + 1, front + k, own + k);
            if (width - k == 1) row = forward(1, row, beyond, front + k, own + k);
            for (size_t i = 0; i < beyond; i++) x[tail[i]] = front[width + i];
        }
        own += width, tail += beyond;
    }
    for (size_t node = nodes->count; node--;) {
        const size_t width = (size_t)nodes->widths[node], beyond = (size_t)nodes->tail_lengths[node];
        own -= width, tail -= beyond;
        if (width == 1) {
            double sum = *own;
            row -= beyond + 1;
            __builtin_prefetch(row - AHEAD);
            for (size_t i = beyond; i--;) sum += row[i] * x[tail[i]];
            *own = sum;
            continue;
        }
        size_t k = width;
        for (size_t i = 0; i < beyond; i++) front[width + i] = x[tail[i]];
        for (; k >= ROWS; k -= ROWS) row = backward(ROWS, row, width + beyond - k, front + k - ROWS, own + k - ROWS);
        if (k == 3) row = backward(3, row, width + beyond - k, front, own);
        if (k == 2) row = backward(2, row, width + beyond - k, front, own);
        if (k == 1) row = backward(1, row, width + beyond - k, front, own);
    }
}

#ifdef __x86_64__
__attribute__((target("avx2,fma"))) static void both_ways_avx2(const Supernodes *nodes, const double *values, double *x,
                                                               double *front) {
    both_ways(nodes, values, x, front);
}
#endif

void substitute(const Supernodes *nodes, const double *scaling, const double *values, const double *right, double *out,
                double *work) {
    const size_t n = nodes->n;
    for (size_t k = 0; k < n; k++) work[k] = scaling[k] * right[nodes->order[k]];
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) both_ways_avx2(nodes, values, work, work + n);
    else
#endif
        both_ways(nodes, values, work, work + n);
    for (size_t k = 0; k < n; k++) out[nodes->order[k]] = scaling[k] * work[k];
}
