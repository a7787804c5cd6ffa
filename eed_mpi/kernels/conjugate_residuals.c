#include "conjugate_residuals.h"

typedef float Octet __attribute__((vector_size(32), aligned(4), may_alias));
#define OCTET(address) (*(Octet *)(address))
#define AT(name) OCTET((float *)it.name.first + row * it.name.stride + column)
enum { ROWS_AT_ONCE = 32 }; /* that stay in the cache, and whose sum single precision can hold */

INLINE void dots_of(const Iterates it, double *dots) {
    const size_t rows = it.residual.rows, width = it.residual.width;
    for (size_t first = 0; first < rows; first += ROWS_AT_ONCE)
        for (size_t column = 0; column < width; column += 8) {
            Octet sums[STEP_DOTS] = {{0}};
            for (size_t row = first; row < rows && row < first + ROWS_AT_ONCE; row++) {
                const Octet r = AT(residual), w = AT(search_image), s = AT(direction_image);
                sums[0] += r * r, sums[1] += r * w, sums[2] += w * w, sums[3] += w * s, sums[4] += s * s;
            }
            for (size_t k = 0; k < STEP_DOTS; k++)
                for (size_t lane = 0; lane < 8; lane++) dots[k * width + column + lane] += sums[k][lane];
        }
}

INLINE void step_of(const Iterates it, const float *kept, const float *lengths) {
    for (size_t row = 0; row < it.residual.rows; row++)
        for (size_t column = 0; column < it.residual.width; column += 8) {
            const Octet direction = AT(search) + OCTET(kept + column) * AT(direction);
            const Octet image = AT(search_image) + OCTET(kept + column) * AT(direction_image);
            AT(direction) = direction, AT(solution) += OCTET(lengths + column) * direction;
            AT(direction_image) = image, AT(residual) -= OCTET(lengths + column) * image;
        }
}

VECTORIZED void dots_vectorized(const Iterates *it, double *dots) { dots_of(*it, dots); }
VECTORIZED void step_vectorized(const Iterates *it, const float *kept, const float *lengths) { step_of(*it, kept, lengths); }

void step_dots(const Iterates *it, double *dots) {
    if (HAS_VECTORS) dots_vectorized(it, dots);
    else dots_of(*it, dots);
}

void take_step(const Iterates *it, const float *kept, const float *lengths) {
    if (HAS_VECTORS) step_vectorized(it, kept, lengths);
    else step_of(*it, kept, lengths);
}
