#include "tall.h"

#include <stdlib.h>
#include <string.h>

#include "threads.h"

#define UNROLLED _Pragma("GCC unroll 8")
#define ROW(block, row) ((double *)(block).first + (row) * (block).stride)
enum { HIGH = IN_REGISTER }; /* rows of a register tile */
enum { CACHED = 1536 };      /* numbers of the narrow side that stay in the first cache */

/* The blocks are walked by chunks of so many rows. Long ones let the processor foresee what is read next. */
INLINE size_t chunk_for(size_t width) { return width < CACHED / 24 ? CACHED / width / 8 * 8 : 24; }

/* c[i][j] += Σ a[i·across + k·along] b[k][j], for `high` rows and `wide` registers. */
INLINE void tile(const size_t high, const size_t wide, size_t depth, const double *a, size_t across, size_t along,
                 const double *b, size_t b_stride, double *c, size_t c_stride, const double **ahead) {
    Register sums[HIGH][3];
    UNROLLED for (size_t i = 0; i < high; i++)
        UNROLLED for (size_t v = 0; v < wide; v++) sums[i][v] = REGISTER(c + i * c_stride + IN_REGISTER * v);
    for (size_t k = 0; k < depth; k++, a += along, b += b_stride) {
        if (ahead) __builtin_prefetch(*ahead, 0, 2), *ahead += HIGH;
        UNROLLED for (size_t i = 0; i < high; i++)
            UNROLLED for (size_t v = 0; v < wide; v++) sums[i][v] += a[i * across] * REGISTER(b + IN_REGISTER * v);
    }
    UNROLLED for (size_t i = 0; i < high; i++)
        UNROLLED for (size_t v = 0; v < wide; v++) REGISTER(c + i * c_stride + IN_REGISTER * v) = sums[i][v];
}

/* The first tile also fetches as many numbers as it reads of `a`, from `ahead` on. */
INLINE void tiles(const size_t high, size_t width, size_t depth, const double *a, size_t across, size_t along,
                  const double *b, size_t b_stride, double *c, size_t c_stride, const double **ahead) {
#define TILE(wide, fetched) tile(high, wide, depth, a, across, along, b + j, b_stride, c + j, c_stride, fetched), j += wide * IN_REGISTER
#define WIDEST_TILE(fetched) (left >= 3 && left != 4 ? (TILE(3, fetched)) : left >= 2 ? (TILE(2, fetched)) : (TILE(1, fetched)))
    for (size_t j = 0; j < width;) {
        const size_t left = (width - j) / IN_REGISTER;
        j || !ahead ? WIDEST_TILE(NULL) : WIDEST_TILE(ahead);
    }
}

/* Where the walk goes after this block's chunk. */
INLINE const double *next_chunk(const Tall *tall, size_t block, size_t row, size_t chunk) {
    return block + 1 < tall->count ? ROW(tall->blocks[block + 1], row) : ROW(tall->blocks[0], row + chunk);
}

INLINE void inner(const Tall *left, const Tall *right, double *products) {
    for (size_t row = 0, chunk = chunk_for(right->width); row < left->rows; row += chunk) {
        const size_t depth = left->rows - row < chunk ? left->rows - row : chunk;
        for (size_t l = 0, done = 0; l < left->count; l++) {
            const Block a = left->blocks[l];
            const double *ahead = next_chunk(left, l, row, chunk);
            for (size_t i = 0; i < a.width; i += HIGH, done += HIGH) {
                double *c = products + done * right->width;
                for (size_t r = 0; r < right->count; c += right->blocks[r++].width) {
                    const Block b = right->blocks[r];
                    tiles(HIGH, b.width, depth, ROW(a, row) + i, 1, a.stride, ROW(b, row), b.stride, c, right->width, r ? NULL : &ahead);
                }
            }
        }
    }
}

INLINE void combine(const Tall *source, const double *coefficients, const Tall *target, double *sums) {
    const size_t width = target->width;
    for (size_t row = 0, chunk = chunk_for(width); row < source->rows; row += chunk) {
        const size_t rows = source->rows - row < chunk ? source->rows - row : chunk;
        const double *b = coefficients, *sum = memset(sums, 0, rows * width * sizeof(double));
        for (size_t s = 0; s < source->count; b += source->blocks[s++].width * width) {
            const Block a = source->blocks[s];
            const double *ahead = next_chunk(source, s, row, chunk);
            size_t i = 0;
            for (; i + HIGH <= rows; i += HIGH) tiles(HIGH, width, a.width, ROW(a, row + i), a.stride, 1, b, width, sums + i * width, width, &ahead);
            for (; i < rows; i++) tiles(1, width, a.width, ROW(a, row + i), a.stride, 1, b, width, sums + i * width, width, NULL);
        }
        for (size_t t = 0; t < target->count; sum += target->blocks[t++].width) {
            const Block out = target->blocks[t];
            for (size_t i = 0; i < rows; i++)
                for (size_t j = 0; j < out.width; j += IN_REGISTER) REGISTER(ROW(out, row + i) + j) = REGISTER(sum + i * width + j);
        }
    }
}

VECTORIZED void inner_vectorized(const Tall *left, const Tall *right, double *products) { inner(left, right, products); }

VECTORIZED void combine_vectorized(const Tall *source, const double *coefficients, const Tall *target, double *sums) {
    combine(source, coefficients, target, sums);
}

typedef struct {
    const Tall *left, *right;
    const double *coefficients;
    double *sums; /* room for each part's */
    size_t size;
} Call;

static Tall rows_of(const Tall *tall, size_t part, size_t parts) {
    Tall own = *tall;
    const size_t first = part_start(tall->rows, part, parts);
    own.rows = part_start(tall->rows, part + 1, parts) - first;
    for (size_t block = 0; block < tall->count; block++) own.blocks[block].first = ROW(tall->blocks[block], first);
    return own;
}

static void one_part(void *context, size_t part, size_t parts) {
    const Call *call = context;
    const Tall left = rows_of(call->left, part, parts), right = rows_of(call->right, part, parts);
    double *sums = call->sums + part * call->size;
    if (call->coefficients) HAS_VECTORS ? combine_vectorized(&left, call->coefficients, &right, sums) : combine(&left, call->coefficients, &right, sums);
    else if (HAS_VECTORS) inner_vectorized(&left, &right, memset(sums, 0, call->size * sizeof(double)));
    else inner(&left, &right, memset(sums, 0, call->size * sizeof(double)));
}

static int by_rows(Call call, double *products) {
    const size_t parts = parts_for(call.left->rows * call.left->width * (0.2 + 0.025 * call.right->width));
    if (!(call.sums = aligned_alloc(64, parts * call.size * sizeof(double)))) return 1;
    in_parallel(parts, one_part, &call);
    for (size_t part = 0; products && part < parts; part++)
        for (size_t i = 0; i < call.size; i++) products[i] += call.sums[part * call.size + i];
    free(call.sums);
    return 0;
}

int tall_inner(const Tall *left, const Tall *right, double *products) {
    return by_rows((Call){left, right, .size = left->width * right->width}, products);
}

int tall_combine(const Tall *source, const double *coefficients, const Tall *target) {
    return by_rows((Call){source, target, coefficients, .size = chunk_for(target->width) * target->width}, NULL);
}
