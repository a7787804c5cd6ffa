#include "substitute.h"

typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

static inline void add_multiple(double *restrict sum, const double *restrict row, size_t length, double factor) {
    for (size_t i = 0; i < length; i++) sum[i] += factor * row[i];
}

/* Four sums, since the compiler may not reorder one. */
static inline double dot(const double *row, const double *x, size_t length) {
    Pair a = {0.0, 0.0}, b = a, c = a, d = a;
    size_t i = 0;
    for (; i + 8 <= length; i += 8) {
        const Pair *left = (const Pair *)(row + i), *right = (const Pair *)(x + i);
        __builtin_prefetch(row + i - 512); /* the rows come last to first, which the hardware does not foresee */
        a += left[0] * right[0], b += left[1] * right[1], c += left[2] * right[2], d += left[3] * right[3];
    }
    a += b + (c + d);
    double sum = a[0] + a[1];
    for (; i < length; i++) sum += row[i] * x[i];
    return sum;
}

void substitute(const Supernodes *nodes, double *x, double *front) {
    const double *row = nodes->values;
    const int32_t *tail = nodes->tails;
    double *own = x;
    for (size_t node = 0; node < nodes->count; node++) {
        const size_t width = (size_t)nodes->widths[node], beyond = (size_t)nodes->tail_lengths[node];
        if (width == 1) {
            const double value = *own;
            for (size_t i = 0; i < beyond; i++) x[tail[i]] += value * row[i];
            *own = value * row[beyond];
            row += beyond + 1;
        } else {
            for (size_t i = 0; i < width; i++) front[i] = own[i];
            for (size_t i = 0; i < beyond; i++) front[width + i] = x[tail[i]];
            for (size_t k = 0, length = width + beyond - 1; k < width; k++, row += length-- + 1) {
                add_multiple(front + k + 1, row, length, front[k]);
                own[k] = front[k] * row[length];
            }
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
            __builtin_prefetch(row - 512);
            for (size_t i = beyond; i--;) sum += row[i] * x[tail[i]];
            *own = sum;
            continue;
        }
        for (size_t i = 0; i < beyond; i++) front[width + i] = x[tail[i]];
        for (size_t k = width, length = beyond; k--; length++) {
            row -= length + 1;
            own[k] = front[k] = own[k] + dot(row, front + k + 1, length);
        }
    }
}
