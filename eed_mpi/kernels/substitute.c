/* Stores a factor, and solves with it for one vector. */
#include <string.h>

#include "supernodes.h"

double *store_rows(const double *row, size_t count, size_t beyond, double *values) {
    for (size_t first = 0; first < count; first += PANEL) {
        const size_t width = count - first < PANEL ? count - first : PANEL, length = count - first - width + beyond;
        const size_t stored = width == 1 ? length : tiles(length) * TILE;
        double *const rest = values + triangle(width);
        if (stored > length) memset(rest + (stored - TILE) * width, 0, TILE * width * sizeof(double));
        for (size_t k = 0; k < width; k++, row += length + 1) {
            for (size_t j = k + 1; j < width; j++) *values++ = *row++;
            *values++ = row[length];
            size_t i = 0;
            for (; i + TILE <= length; i += TILE) QUAD(rest + i * width + k * TILE) = QUAD(row + i);
            for (size_t j = 0; i + j < length; j++) rest[i * width + k * TILE + j] = row[i + j];
        }
        values += stored * width;
    }
    return values;
}

/* Returns where the panel's values end. */
INLINE const double *forward(const size_t width, size_t length, const double *entry, const int32_t *column, double *own,
                             double *x) {
    double known[PANEL];
    for (size_t k = 0; k < width; k++) known[k] = own[k];
    __builtin_prefetch(entry + AHEAD);
#pragma GCC unroll 8
    for (size_t k = 0; k < width; k++) {
        for (size_t j = k + 1; j < width; j++) known[j] += known[k] * *entry++;
        own[k] = known[k] * *entry++;
    }
    if (width == 1) {
        for (size_t i = 0; i < length; i++) x[column[i]] += known[0] * entry[i];
        return entry + length;
    }
    for (size_t left = tiles(length); left; left--, entry += width * TILE, column += TILE) {
        Quad sum = known[0] * QUAD(entry);
        for (size_t k = 0; k < width; k += 2) __builtin_prefetch(entry + AHEAD + k * TILE);
        for (size_t k = 1; k < width; k++) sum += known[k] * QUAD(entry + k * TILE);
        for (size_t i = 0; i < TILE; i++) x[column[i]] += sum[i];
    }
    return entry;
}

/* From where the panel's values end, and returns where they start. */
INLINE const double *backward(const size_t width, size_t length, const double *entry, const int32_t *column,
                              double *own, const double *x) {
    double sums[PANEL];
    if (width == 1) {
        entry -= length, sums[0] = *own;
        for (size_t i = length; i--;) sums[0] += entry[i] * x[column[i]];
    } else {
        Quad parts[PANEL] = {{0.0}};
        for (size_t left = tiles(length); left--;) {
            const int32_t *at = column + left * TILE;
            const Quad known = {x[at[0]], x[at[1]], x[at[2]], x[at[3]]};
            entry -= width * TILE;
            for (size_t k = 0; k < width; k += 2) __builtin_prefetch(entry - AHEAD + k * TILE);
            for (size_t k = 0; k < width; k++) parts[k] += QUAD(entry + k * TILE) * known;
        }
        for (size_t k = 0; k < width; k++) sums[k] = own[k] + total(parts + k);
    }
    __builtin_prefetch(entry - AHEAD);
#pragma GCC unroll 8
    for (size_t k = width; k--;) {
        entry--;
        for (size_t j = width - 1; j > k; j--) sums[k] += *--entry * sums[j];
        own[k] = sums[k];
    }
    return entry;
}

#define NUMBERS 1
#include "panels.h"

void substitute(const Schedule *schedule, size_t columns, const double *values, int forwards, double *x) {
    if (HAS_VECTORS) one_way_vectorized(schedule, columns, values, forwards, x);
    else one_way(schedule, columns, values, forwards, x);
}
