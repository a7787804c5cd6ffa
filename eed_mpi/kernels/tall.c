#include "tall.h"

#include <stdlib.h>
#include <string.h>

#define UNROLLED _Pragma("GCC unroll 4")
#define ROW(block, row) ((double *)(block).first + (row) * (block).stride)
enum { HIGH = 4, CHUNK = 24 }; /* rows of a register tile, and of the part of the blocks that stays in the cache */

/* c[i][j] += Σ a[i·across + k·along] b[k][j], for `high` rows and `wide` registers. */
INLINE void tile(const size_t high, const size_t wide, size_t depth, const double *a, size_t across, size_t along,
                 const double *b, size_t b_stride, double *c, size_t c_stride) {
    Quad sums[HIGH][3];
    UNROLLED for (size_t i = 0; i < high; i++)
        UNROLLED for (size_t v = 0; v < wide; v++) sums[i][v] = QUAD(c + i * c_stride + 4 * v);
    for (size_t k = 0; k < depth; k++, a += along, b += b_stride)
        UNROLLED for (size_t i = 0; i < high; i++)
            UNROLLED for (size_t v = 0; v < wide; v++) sums[i][v] += a[i * across] * QUAD(b + 4 * v);
    UNROLLED for (size_t i = 0; i < high; i++)
        UNROLLED for (size_t v = 0; v < wide; v++) QUAD(c + i * c_stride + 4 * v) = sums[i][v];
}

INLINE void tiles(const size_t high, size_t width, size_t depth, const double *a, size_t across, size_t along,
                  const double *b, size_t b_stride, double *c, size_t c_stride) {
    for (size_t j = 0; j < width;)
        if (width - j >= 12 && width - j != 16)
            tile(high, 3, depth, a, across, along, b + j, b_stride, c + j, c_stride), j += 12;
        else tile(high, 2, depth, a, across, along, b + j, b_stride, c + j, c_stride), j += 8;
}

/* One of so many `parts` of a block's next chunk. */
INLINE void fetch(Block block, size_t row, size_t part, size_t parts) {
    const size_t lines = CHUNK * block.stride / 8, share = (lines + parts - 1) / parts;
    for (size_t line = part * share; line < (part + 1) * share; line++)
        __builtin_prefetch(ROW(block, row) + 8 * line, 0, 2);
}

INLINE void inner(const Tall *left, const Tall *right, double *products) {
    for (size_t row = 0; row < left->rows; row += CHUNK) {
        const size_t depth = left->rows - row < CHUNK ? left->rows - row : CHUNK;
        for (size_t l = 0, done = 0; l < left->count; l++)
            for (size_t i = 0; i < left->blocks[l].width; i += HIGH, done += HIGH) {
                const Block a = left->blocks[l];
                double *c = products + done * right->width;
                fetch(a, row + CHUNK, i / HIGH, a.width / HIGH);
                for (size_t r = 0; r < right->count; c += right->blocks[r++].width) {
                    const Block b = right->blocks[r];
                    fetch(b, row + CHUNK, done / HIGH, left->width / HIGH);
                    tiles(HIGH, b.width, depth, ROW(a, row) + i, 1, a.stride, ROW(b, row), b.stride, c, right->width);
                }
            }
    }
}

INLINE void combine_rows(const size_t high, const Tall *source, const double *coefficients, const Tall *target,
                         size_t row, double *sums) {
    const size_t width = target->width;
    memset(sums, 0, high * width * sizeof(double));
    for (size_t s = 0; s < source->count; coefficients += source->blocks[s++].width * width) {
        const Block a = source->blocks[s];
        fetch(a, row + CHUNK, 0, CHUNK / HIGH);
        tiles(high, width, a.width, ROW(a, row), a.stride, 1, coefficients, width, sums, width);
    }
    for (size_t i = 0; i < high; i++)
        for (size_t t = 0; t < target->count; t++)
            for (size_t j = 0; j < target->blocks[t].width; j += 4, sums += 4)
                QUAD(ROW(target->blocks[t], row + i) + j) = QUAD(sums);
}

INLINE void combine(const Tall *source, const double *coefficients, const Tall *target, double *sums) {
    size_t row = 0;
    for (; row + HIGH <= source->rows; row += HIGH) combine_rows(HIGH, source, coefficients, target, row, sums);
    for (; row < source->rows; row++) combine_rows(1, source, coefficients, target, row, sums);
}

WITH_AVX2 void inner_avx2(const Tall *left, const Tall *right, double *products) { inner(left, right, products); }

WITH_AVX2 void combine_avx2(const Tall *source, const double *coefficients, const Tall *target, double *sums) {
    combine(source, coefficients, target, sums);
}

void tall_inner(const Tall *left, const Tall *right, double *products) {
    if (HAS_AVX2) inner_avx2(left, right, products);
    else inner(left, right, products);
}

int tall_combine(const Tall *source, const double *coefficients, const Tall *target) {
    double *sums = aligned_alloc(64, HIGH * target->width * sizeof(double));
    if (!sums) return 1;
    if (HAS_AVX2) combine_avx2(source, coefficients, target, sums);
    else combine(source, coefficients, target, sums);
    free(sums);
    return 0;
}
