#include "mirror.h"

#include <math.h>
#include <stdlib.h>

/* The rows are taken in order, so the images in each row turn up in order too. `next` is the first not yet met. */
static double compare(const Square *a, const double *scale, int averages, int32_t *next) {
    double largest = 0.0;
    for (size_t i = 0; i < a->count; i++)
        for (next[i] = a->pointers[i]; next[i] < a->pointers[i + 1] && (size_t)a->columns[next[i]] < a->first;) next[i]++;
    for (size_t i = 0; i < a->count; i++)
        for (int32_t k = next[i]; k < a->pointers[i + 1]; k++) {
            const size_t j = a->columns[k] - a->first;
            if (j >= a->count) break;
            if (j == i) continue;
            const int32_t image = next[j]++;
            if (j < i || image == a->pointers[j + 1] || (size_t)a->columns[image] != i + a->first) return INFINITY;
            if (a->values[k] == a->values[image]) continue;
            const double gap = fabs(a->values[k] - a->values[image]) / (scale[i] < scale[j] ? scale[i] : scale[j]);
            largest = gap > largest ? gap : largest;
            if (averages) a->values[k] = a->values[image] = (a->values[k] + a->values[image]) * 0.5;
        }
    return largest;
}

double mirror_gap(const Square *matrix, const double *scale, int averages) {
    int32_t *next = malloc((matrix->count + 1) * sizeof(int32_t));
    const double gap = next ? compare(matrix, scale, averages, next) : INFINITY;
    free(next);
    return gap;
}
