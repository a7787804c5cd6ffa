/* Solves for a block of vectors. One reading of the factor serves them all, and that is most of a single solve. */
#include "supernodes.h"

#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_PART UNROLLED for (size_t part = 0; part < PARTS; part++)
#define PART(rows, row) REGISTER((rows) + BLOCK * (size_t)(row) + IN_REGISTER * part)
enum { PARTS = BLOCK / IN_REGISTER }; /* registers in a row of x */
enum { AT_ONCE = IN_REGISTER, STRETCH = 16 }; /* rows whose sums fit in the registers, and tiles that stay in the cache */

/* Returns where the panel's values end. */
INLINE const double *forward(const size_t width, size_t length, const double *entry, const int32_t *column, double *own,
                             double *x) {
    Register known[PANEL][PARTS];
    const double *const rest = entry + triangle(width);
    __builtin_prefetch(entry + AHEAD);
    EACH_PART {
        const double *factor = entry;
        Register rows[PANEL];
        UNROLLED for (size_t k = 0; k < width; k++) rows[k] = PART(own, k);
        UNROLLED for (size_t k = 0; k < width; k++) {
            UNROLLED for (size_t j = k + 1; j < width; j++) rows[j] += rows[k] * *factor++;
            known[k][part] = rows[k], PART(own, k) = rows[k] * *factor++;
        }
    }
    if (width == 1) {
        for (size_t i = 0; i < length; i++) EACH_PART PART(x, column[i]) += known[0][part] * rest[i];
        return rest + length;
    }
    entry = rest;
    for (size_t left = tiles(length); left; left--, entry += width * TILE, column += TILE) {
        Register sums[TILE][PARTS] = {{{0.0}}};
        UNROLLED for (size_t k = 0; k < width; k++) {
            if (k % 2 == 0) __builtin_prefetch(entry + 2 * AHEAD + k * TILE, 0, 2);
            UNROLLED for (size_t i = 0; i < TILE; i++) EACH_PART sums[i][part] += known[k][part] * entry[k * TILE + i];
        }
        UNROLLED for (size_t i = 0; i < TILE; i++) EACH_PART PART(x, column[i]) += sums[i][part];
    }
    return entry;
}

/* Adds `count` tiles' products with x to so many `rows` of a panel, from `own` and `entry` on. */
INLINE void gather(const size_t rows, const size_t width, size_t count, const double *entry, const int32_t *column,
                   double *own, const double *x) {
    Register sums[AT_ONCE][PARTS];
    UNROLLED for (size_t k = 0; k < rows; k++) EACH_PART sums[k][part] = PART(own, k);
    while (count--) {
        const double *tile = entry + count * width * TILE;
        UNROLLED for (size_t k = 0; k < rows; k += 2) __builtin_prefetch(tile - 2 * AHEAD + k * TILE, 0, 2);
        UNROLLED for (size_t i = 0; i < TILE; i++)
            EACH_PART {
                const Register known = PART(x, column[count * TILE + i]);
                UNROLLED for (size_t k = 0; k < rows; k++) sums[k][part] += known * tile[k * TILE + i];
            }
    }
    UNROLLED for (size_t k = 0; k < rows; k++) EACH_PART PART(own, k) = sums[k][part];
}

/* From where the panel's values end, and returns where they start. */
INLINE const double *backward(const size_t width, size_t length, const double *entry, const int32_t *column,
                              double *own, const double *x) {
    if (width == 1) {
        Register sums[PARTS];
        entry -= length;
        EACH_PART sums[part] = PART(own, 0);
        for (size_t i = length; i--;) EACH_PART sums[part] += PART(x, column[i]) * entry[i];
        EACH_PART PART(own, 0) = sums[part];
    }
    for (size_t left = width > 1 ? tiles(length) : 0; left;) {
        const size_t count = left < STRETCH ? left : STRETCH, upper = width <= AT_ONCE ? width : (width + 1) / 2;
        left -= count, entry -= count * width * TILE;
        gather(upper, width, count, entry, column + left * TILE, own, x);
        if (upper < width) gather(width - upper, width, count, entry + upper * TILE, column + left * TILE, own + upper * BLOCK, x);
    }
    __builtin_prefetch(entry - AHEAD);
    EACH_PART {
        const double *factor = entry;
        Register rows[PANEL];
        UNROLLED for (size_t k = width; k--;) {
            factor--, rows[k] = PART(own, k);
            UNROLLED for (size_t j = width - 1; j > k; j--) rows[k] += rows[j] * *--factor;
            PART(own, k) = rows[k];
        }
    }
    return entry - triangle(width);
}

#define NUMBERS BLOCK
#include "panels.h"

void substitute_block(const Schedule *schedule, size_t columns, const double *values, int forwards, double *x) {
    if (HAS_VECTORS) one_way_vectorized(schedule, columns, values, forwards, x);
    else one_way(schedule, columns, values, forwards, x);
}
