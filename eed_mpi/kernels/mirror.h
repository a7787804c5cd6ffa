/* Compares a matrix with its transpose, in one pass and without forming that. */
#ifndef EED_MIRROR_H
#define EED_MIRROR_H

#include <stddef.h>
#include <stdint.h>

/* Compressed rows with ascending columns. Only the columns from `first` on, as many as the rows, are looked at. */
typedef struct {
    size_t count, first;
    const int32_t *pointers, *columns;
    double *values;
} Square;

/* The largest gap between an entry and its mirror image, over the lesser `scale` of their rows. It is infinite if
 * one has no image, or if memory runs out. If `averages`, both become their mean. */
double mirror_gap(const Square *matrix, const double *scale, int averages);

#endif
