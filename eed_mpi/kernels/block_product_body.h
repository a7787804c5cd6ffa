/* Included once for each REAL. Every loop but those over rows and tiles has a constant length, and is unrolled. */
typedef REAL NAMED(Lanes) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
#define LANES_AT(address) (*(NAMED(Lanes) *)(address))
#define LANE_COUNT (32 / sizeof(REAL))
#define PLACE(block, row, column) ((REAL *)(block).first + (row) * (block).stride + (column))

/* One row of tiles, for `count` vector registers of columns from `column` on. */
INLINE void NAMED(strip)(const size_t side, const size_t count, const Tiles *a, const Terms *t, size_t row,
                         size_t column) {
    const size_t apart = side * side * count <= MOST_SUMS; /* whether a tile's columns have sums of their own */
    NAMED(Lanes) sums[MOST_SUMS] = {{0}};
    const REAL *own = PLACE(t->x, 0, column), *ghosts = PLACE(t->ghosts, 0, column);
    const size_t own_stride = t->x.stride, ghost_stride = t->ghosts.stride, last_own = a->own;
    for (int64_t k = a->pointers[row], end = a->pointers[row + 1]; k < end; k++) {
        const size_t j = a->columns[k];
        const REAL *tile = (const REAL *)a->values + k * side * side, *x = own + j * side * own_stride;
        size_t stride = own_stride;
        if (__builtin_expect(j >= last_own, 0)) stride = ghost_stride, x = ghosts + (j - last_own) * side * stride;
        if (side > 1) __builtin_prefetch(tile + BYTES_AHEAD / sizeof(REAL));
        if (side > 2 && sizeof(REAL) > 4) __builtin_prefetch(tile + (BYTES_AHEAD + 64) / sizeof(REAL));
        UNROLLED for (size_t c = 0; c < side; c++)
            UNROLLED for (size_t v = 0; v < count; v++) {
                const NAMED(Lanes) entries = LANES_AT(x + c * stride + v * LANE_COUNT);
                UNROLLED for (size_t r = 0; r < side; r++)
                    sums[(apart * c * side + r) * count + v] += tile[r * side + c] * entries;
            }
    }
    UNROLLED for (size_t r = 0; r < side; r++)
        UNROLLED for (size_t v = 0; v < count; v++) {
            const size_t i = row * side + r, at = column + v * LANE_COUNT;
            NAMED(Lanes) sum = sums[r * count + v];
            UNROLLED for (size_t c = 1; c < apart * side; c++) sum += sums[(c * side + r) * count + v];
            sum *= (REAL)t->product;
            if (t->addend.first) sum += LANES_AT(PLACE(t->weights, 0, at)) * LANES_AT(PLACE(t->addend, i, at));
            if (t->carried.first) sum += LANES_AT(PLACE(t->carried, i, at));
            LANES_AT(PLACE(t->out, i, at)) = sum;
        }
}

/* As wide strips as the registers hold. The tiles of a row stay in the cache from one strip to the next. */
INLINE void NAMED(rows)(const size_t side, const Tiles *a, const Terms *t) {
    const size_t width = t->out.width / LANE_COUNT;
    for (size_t row = 0; row < a->rows; row++)
        for (size_t done = 0; done < width;) {
            const size_t left = width - done, column = done * LANE_COUNT;
            if (side == 1 && left >= 6 && left != 8) NAMED(strip)(1, 6, a, t, row, column), done += 6;
            else if (side < 3 && left >= 4) NAMED(strip)(side, 4, a, t, row, column), done += 4;
            else if (left >= 3 && left != 4) NAMED(strip)(side, 3, a, t, row, column), done += 3;
            else if (left >= 2) NAMED(strip)(side, 2, a, t, row, column), done += 2;
            else NAMED(strip)(side, 1, a, t, row, column), done += 1;
        }
}

INLINE void NAMED(product)(const Tiles *matrix, const Terms *terms) {
    const Tiles a = *matrix; /* copies, which no store can alias */
    const Terms t = *terms;
    if (a.side == 3) NAMED(rows)(3, &a, &t);
    else if (a.side == 2) NAMED(rows)(2, &a, &t);
    else NAMED(rows)(1, &a, &t);
}

#undef REAL
#undef NAMED
