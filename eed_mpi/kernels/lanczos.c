#include "lanczos.h"

#include "threads.h"

#define AHEAD 128 /* entries to prefetch */
enum { TOGETHER = 4 };

#define EACH for (size_t k = 0; k < count; k++) for (size_t j = 0; j < width; j++)
#define OF_BLOCK (block + k * stride + i)
#define OF_PAIR (pair.first + j * pair.stride + i)

INLINE void products_of(const size_t width, const size_t count, const double *block, size_t stride, Vectors pair, double *products) {
    Quad sums[2 * TOGETHER] = {{0.0}};
    size_t i = 0;
    for (; i + 4 <= pair.length; i += 4) EACH {
        if (!j) __builtin_prefetch(OF_BLOCK + AHEAD);
        sums[width * k + j] += QUAD(OF_BLOCK) * QUAD(OF_PAIR);
    }
    EACH products[width * k + j] = total(sums + width * k + j);
    for (; i < pair.length; i++) EACH products[width * k + j] += *OF_BLOCK * *OF_PAIR;
}

/* From the end, which the products have left in the cache. */
INLINE void subtract(const size_t width, const size_t count, const double *block, size_t stride, Vectors pair, const double *products) {
    double weights[2 * TOGETHER];
    size_t i = pair.length;
    EACH weights[width * k + j] = products[width * k + j];
    while (i % 4) {
        i--;
        EACH *OF_PAIR -= weights[width * k + j] * *OF_BLOCK;
    }
    while (i) {
        Quad rests[2];
        i -= 4;
        for (size_t j = 0; j < width; j++) rests[j] = QUAD(OF_PAIR);
        EACH rests[j] -= weights[width * k + j] * QUAD(OF_BLOCK);
        for (size_t j = 0; j < width; j++) QUAD(OF_PAIR) = rests[j];
    }
}

#define FOR_SO_MANY(action, many)                                                                  \
    for (; k + many <= block.count; k += many)                                                     \
        if (pair.count == 1) action(1, many, block.first + k * block.stride, block.stride, pair, products + k); \
        else action(2, many, block.first + k * block.stride, block.stride, pair, products + 2 * k)
#define OVER_THE_BLOCK(action) size_t k = 0; FOR_SO_MANY(action, TOGETHER); FOR_SO_MANY(action, 1)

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
    double *products = call->products + (call->subtracts ? 0 : pair.count * block.count * part);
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
