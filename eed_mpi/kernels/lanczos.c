#include "lanczos.h"

#include "threads.h"

#define AHEAD 128 /* entries to prefetch */
enum { TOGETHER = 4 };

INLINE void products_of(const size_t count, const double *block, size_t stride, Vectors pair, double *products) {
    const double *x = pair.first, *y = x + pair.stride;
    Quad sums[2 * TOGETHER] = {{0.0}};
    size_t i = 0;
    for (; i + 4 <= pair.length; i += 4)
        for (size_t k = 0; k < count; k++) {
            const Quad entries = QUAD(block + k * stride + i);
            __builtin_prefetch(block + k * stride + i + AHEAD);
            sums[2 * k] += entries * QUAD(x + i), sums[2 * k + 1] += entries * QUAD(y + i);
        }
    for (size_t k = 0; k < 2 * count; k++) products[k] = total(sums + k);
    for (; i < pair.length; i++)
        for (size_t k = 0; k < count; k++)
            products[2 * k] += block[k * stride + i] * x[i], products[2 * k + 1] += block[k * stride + i] * y[i];
}

/* From the end, which the products have left in the cache. */
INLINE void subtract(const size_t count, const double *block, size_t stride, Vectors pair, const double *products) {
    double *x = pair.first, *y = x + pair.stride, weights[2 * TOGETHER];
    size_t i = pair.length;
    for (size_t k = 0; k < 2 * count; k++) weights[k] = products[k];
    while (i % 4) {
        i--;
        for (size_t k = 0; k < count; k++)
            x[i] -= weights[2 * k] * block[k * stride + i], y[i] -= weights[2 * k + 1] * block[k * stride + i];
    }
    while (i) {
        Quad left = QUAD(x + (i -= 4)), right = QUAD(y + i);
        for (size_t k = 0; k < count; k++) {
            const Quad entries = QUAD(block + k * stride + i);
            left -= weights[2 * k] * entries, right -= weights[2 * k + 1] * entries;
        }
        QUAD(x + i) = left, QUAD(y + i) = right;
    }
}

#define OVER_THE_BLOCK(action)                                                                                  \
    size_t k = 0;                                                                                               \
    for (; k + TOGETHER <= block.count; k += TOGETHER)                                                          \
        action(TOGETHER, block.first + k * block.stride, block.stride, pair, products + 2 * k);                 \
    for (; k < block.count; k++) action(1, block.first + k * block.stride, block.stride, pair, products + 2 * k)

VECTORIZED void products_vectorized(Vectors block, Vectors pair, double *products) { OVER_THE_BLOCK(products_of); }
VECTORIZED void subtract_vectorized(Vectors block, Vectors pair, const double *products) { OVER_THE_BLOCK(subtract); }

typedef struct {
    Vectors block, pair;
    double *products; /* each part's own, unless they are subtracted */
    int subtracts;
} Call;

static void one_part(void *context, size_t part, size_t parts) {
    const Call *call = context;
    Vectors block = call->block, pair = call->pair;
    const size_t first = part_start(pair.length, part, parts);
    double *products = call->products + (call->subtracts ? 0 : 2 * block.count * part);
    block.first += first, pair.first += first, pair.length = part_start(pair.length, part + 1, parts) - first;
    if (HAS_VECTORS) return call->subtracts ? subtract_vectorized(block, pair, products) : products_vectorized(block, pair, products);
    if (call->subtracts) { OVER_THE_BLOCK(subtract); }
    else { OVER_THE_BLOCK(products_of); }
}

size_t pair_parts(Vectors block) { return parts_for(0.25 * block.count * block.length); }

void pair_products(Vectors block, Vectors pair, double *products) {
    in_parallel(pair_parts(block), one_part, &(Call){block, pair, products, 0});
}

void pair_subtract(Vectors block, Vectors pair, double *products) {
    in_parallel(pair_parts(block), one_part, &(Call){block, pair, products, 1});
}

static Petsc petsc;
static _Thread_local Vectors orthogonal;

void declare_orthogonal(Petsc functions, Vectors vectors) { petsc = functions, orthogonal = vectors; }

int dot_unless_orthogonal(void *x, void *y, double *product) {
    if (orthogonal.count) {
        const double *array;
        int error = petsc.get_array(y, &array);
        if (error) return error;
        const int is_next = array == orthogonal.first;
        if ((error = petsc.restore_array(y, &array))) return error;
        if (is_next) {
            orthogonal.first += orthogonal.stride, orthogonal.count--, *product = 0.0;
            return 0;
        }
    }
    return petsc.transposed_dot(x, y, product);
}
