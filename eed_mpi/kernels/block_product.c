#include "block_product.h"

#include "threads.h"

#define UNROLLED _Pragma("GCC unroll 6")
enum { MOST_SUMS = 12, BYTES_AHEAD = 2048 };

#define REAL float
#define NAMED(name) name##_single
#include "block_product_body.h"

#define REAL double
#define NAMED(name) name##_double
#include "block_product_body.h"

typedef struct {
    const Tiles *matrix;
    const Terms *terms;
} Call;

/* The parts have equal shares of the tiles. */
static size_t first_row(const Tiles *a, size_t part, size_t parts) {
    size_t low = 0, high = a->rows;
    while (low < high)
        if ((size_t)a->pointers[(low + high) / 2] * parts < (size_t)a->pointers[a->rows] * part) low = (low + high) / 2 + 1;
        else high = (low + high) / 2;
    return part == parts ? a->rows : low;
}

INLINE void in_its_precision(const Call *call, size_t part, size_t parts) {
    const size_t first = first_row(call->matrix, part, parts), end = first_row(call->matrix, part + 1, parts);
    if (call->terms->out.item == sizeof(float)) product_single(call->matrix, call->terms, first, end);
    else product_double(call->matrix, call->terms, first, end);
}

VECTORIZED void vectorized(void *call, size_t part, size_t parts) { in_its_precision(call, part, parts); }
static void portable(void *call, size_t part, size_t parts) { in_its_precision(call, part, parts); }

void block_product(const Tiles *a, const Terms *terms) {
    const double bytes = (double)a->pointers[a->rows] * a->side * a->side * terms->out.width * terms->out.item;
    in_parallel(parts_for(0.01 * bytes), HAS_VECTORS ? vectorized : portable, &(Call){a, terms});
}

typedef struct {
    const Tiles *matrix;
    const double *x, weight;
    long double *out;
} Exact;

static void exact_part(void *context, size_t part, size_t parts) {
    const Exact *call = context;
    const Tiles *a = call->matrix;
    for (size_t row = first_row(a, part, parts), end = first_row(a, part + 1, parts); row < end; row++) {
        long double sum = 0;
        for (int64_t k = a->pointers[row]; k < a->pointers[row + 1]; k++) sum += (long double)((const double *)a->values)[k] * call->x[a->columns[k]];
        call->out[row] += call->weight * sum;
    }
}

void add_exact_product(const Tiles *a, const double *x, double weight, long double *out) {
    in_parallel(parts_for(2.0 * a->pointers[a->rows]), exact_part, &(Exact){a, x, weight, out});
}
