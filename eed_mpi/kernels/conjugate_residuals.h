/* The vector work of a step of conjugate residuals, on blocks of floats with a system in each column.
 * NumPy would take as long for it as three sparse products. */
#ifndef EED_CONJUGATE_RESIDUALS_H
#define EED_CONJUGATE_RESIDUALS_H

#include "block_product.h"

enum { STEP_DOTS = 5 };

/* All of one shape, whose width is a multiple of 8. An image is a product with the systems' matrices. */
typedef struct {
    Block residual, search, search_image, direction, direction_image, solution;
} Iterates;

/* Adds r·r, r·w, w·w, w·s and s·s to a row of `dots` each, where w and s are the two images. */
void step_dots(const Iterates *, double *dots);

/* The direction becomes the search plus `kept` times itself, and the solution moves `lengths` along it. */
void take_step(const Iterates *, const float *kept, const float *lengths);

#endif
