/* Solves for a block of vectors. One reading of the factor serves them all, and that is most of a single solve. */
#include "supernodes.h"

#define UNROLLED _Pragma("GCC unroll 8")
#define HALF(rows, row, half) QUAD((rows) + BLOCK * (size_t)(row) + 4 * (half))
enum { AT_ONCE = 4, STRETCH = 16 }; /* rows whose sums fit in the registers, and tiles that stay in the cache */

/* Returns where the panel's values end. */
INLINE const double *forward(const size_t width, size_t length, const double *entry, const int32_t *column, double *own,
                             double *x) {
    Quad known[PANEL][2];
    const double *const rest = entry + triangle(width);
    __builtin_prefetch(entry + AHEAD);
    for (size_t half = 0; half < 2; half++) {
        const double *factor = entry;
        Quad rows[PANEL];
        UNROLLED for (size_t k = 0; k < width; k++) rows[k] = HALF(own, k, half);
        UNROLLED for (size_t k = 0; k < width; k++) {
            UNROLLED for (size_t j = k + 1; j < width; j++) rows[j] += rows[k] * *factor++;
            known[k][half] = rows[k], HALF(own, k, half) = rows[k] * *factor++;
        }
    }
    if (width == 1) {
        for (size_t i = 0; i < length; i++)
            HALF(x, column[i], 0) += known[0][0] * rest[i], HALF(x, column[i], 1) += known[0][1] * rest[i];
        return rest + length;
    }
    entry = rest;
    for (size_t left = tiles(length); left; left--, entry += width * TILE, column += TILE) {
        Quad sums[TILE][2] = {{{0.0}}};
        UNROLLED for (size_t k = 0; k < width; k++) {
            if (k % 2 == 0) __builtin_prefetch(entry + 2 * AHEAD + k * TILE, 0, 2);
            UNROLLED for (size_t i = 0; i < TILE; i++)
                sums[i][0] += known[k][0] * entry[k * TILE + i], sums[i][1] += known[k][1] * entry[k * TILE + i];
        }
        UNROLLED for (size_t i = 0; i < TILE; i++) HALF(x, column[i], 0) += sums[i][0], HALF(x, column[i], 1) += sums[i][1];
    }
    return entry;
}

/* Adds `count` tiles' products with x to so many `rows` of a panel, from `own` and `entry` on. */
INLINE void gather(const size_t rows, const size_t width, size_t count, const double *entry, const int32_t *column,
                   double *own, const double *x) {
    Quad sums[AT_ONCE][2];
    UNROLLED for (size_t k = 0; k < rows; k++) sums[k][0] = HALF(own, k, 0), sums[k][1] = HALF(own, k, 1);
    while (count--) {
        const double *tile = entry + count * width * TILE;
        UNROLLED for (size_t k = 0; k < rows; k += 2) __builtin_prefetch(tile - 2 * AHEAD + k * TILE, 0, 2);
        UNROLLED for (size_t i = 0; i < TILE; i++) {
            const Quad left = HALF(x, column[count * TILE + i], 0), right = HALF(x, column[count * TILE + i], 1);
            UNROLLED for (size_t k = 0; k < rows; k++)
                sums[k][0] += left * tile[k * TILE + i], sums[k][1] += right * tile[k * TILE + i];
        }
    }
    UNROLLED for (size_t k = 0; k < rows; k++) HALF(own, k, 0) = sums[k][0], HALF(own, k, 1) = sums[k][1];
}

/* From where the panel's values end, and returns where they start. */
INLINE const double *backward(const size_t width, size_t length, const double *entry, const int32_t *column,
                              double *own, const double *x) {
    if (width == 1) {
        Quad left = HALF(own, 0, 0), right = HALF(own, 0, 1);
        entry -= length;
        for (size_t i = length; i--;) left += HALF(x, column[i], 0) * entry[i], right += HALF(x, column[i], 1) * entry[i];
        HALF(own, 0, 0) = left, HALF(own, 0, 1) = right;
    }
    for (size_t left = width > 1 ? tiles(length) : 0; left;) {
        const size_t count = left < STRETCH ? left : STRETCH, upper = width <= AT_ONCE ? width : (width + 1) / 2;
        left -= count, entry -= count * width * TILE;
        gather(upper, width, count, entry, column + left * TILE, own, x);
        if (upper < width) gather(width - upper, width, count, entry + upper * TILE, column + left * TILE, own + upper * BLOCK, x);
    }
    __builtin_prefetch(entry - AHEAD);
    for (size_t half = 0; half < 2; half++) {
        const double *factor = entry;
        Quad rows[PANEL];
        UNROLLED for (size_t k = width; k--;) {
            factor--, rows[k] = HALF(own, k, half);
            UNROLLED for (size_t j = width - 1; j > k; j--) rows[k] += rows[j] * *--factor;
            HALF(own, k, half) = rows[k];
        }
    }
    return entry - triangle(width);
}

#define NUMBERS BLOCK
#include "panels.h"

void substitute_block(const Schedule *schedule, size_t columns, const double *values, int forwards, double *x) {
    if (HAS_AVX2) one_way_avx2(schedule, columns, values, forwards, x);
    else one_way(schedule, columns, values, forwards, x);
}
