/* Included once for each REAL. Every loop but those over rows and tiles has a constant length, and is unrolled. */
typedef REAL NAMED(Lanes) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
#define LANES_AT(address) (*(NAMED(Lanes) *)(address))
#define LANE_COUNT (32 / sizeof(REAL))
#define PLACE(block, row, column) ((REAL *)(block).first + (row) * (block).stride + (column))

/* Adds the product of tile k to the sums. If `apart`, each of the tile's columns has sums of its own. */
INLINE void NAMED(add_tile)(const size_t side, const size_t count, const size_t apart, const Tiles *a, const Terms *t,
                            int64_t k, size_t column, NAMED(Lanes) *sums) {
    const size_t j = a->columns[k];
    const REAL *tile = (const REAL *)a->values + k * side * side, *x = PLACE(t->x, j * side, column);
    size_t stride = t->x.stride;
    if (__builtin_expect(j >= a->own, 0)) stride = t->ghosts.stride, x = PLACE(t->ghosts, (j - a->own) * side, column);
    if (side > 1) __builtin_prefetch(tile + BYTES_AHEAD / sizeof(REAL));
    if (side > 2 && sizeof(REAL) > 4) __builtin_prefetch(tile + (BYTES_AHEAD + 64) / sizeof(REAL));
    UNROLLED for (size_t c = 0; c < side; c++)
        UNROLLED for (size_t v = 0; v < count; v++) {
            const NAMED(Lanes) entries = LANES_AT(x + c * stride + v * LANE_COUNT);
            if (side == 1) sums[v] += (t->absolute ? (REAL)__builtin_fabs(*tile) : *tile) * entries;
            else UNROLLED for (size_t r = 0; r < side; r++) sums[(apart * c * side + r) * count + v] += tile[r * side + c] * entries;
        }
}

/* One row of tiles, for `count` vector registers of columns from `column` on. Each sum must wait for its last term,
 * so narrow strips keep several: one for each column of a tile, or for each of a few entries in turn. */
INLINE void NAMED(strip)(const size_t side, const size_t count, const Tiles *a, const Terms *t, size_t row,
                         size_t column) {
    const size_t apart = side * side * count <= MOST_SUMS, turns = side > 1 || count > 4 ? 1 : count > 2 ? 2 : 4;
    NAMED(Lanes) sums[MOST_SUMS] = {{0}};
    int64_t k = a->pointers[row];
    const int64_t end = a->pointers[row + 1];
    for (; turns > 1 && k + (int64_t)turns <= end; k += turns)
        UNROLLED for (size_t turn = 0; turn < turns; turn++)
            NAMED(add_tile)(side, count, apart, a, t, k + turn, column, sums + turn * count);
    for (; k < end; k++) NAMED(add_tile)(side, count, apart, a, t, k, column, sums);
    UNROLLED for (size_t r = 0; r < side; r++)
        UNROLLED for (size_t v = 0; v < count; v++) {
            const size_t i = row * side + r, at = column + v * LANE_COUNT;
            NAMED(Lanes) sum = sums[r * count + v];
            UNROLLED for (size_t c = 1; c < apart * side * turns; c++) sum += sums[(c * side + r) * count + v];
            sum *= (REAL)t->product;
            if (t->addend.first) sum += LANES_AT(PLACE(t->weights, 0, at)) * LANES_AT(PLACE(t->addend, i, at));
            if (t->carried.first) sum += LANES_AT(PLACE(t->carried, i, at));
            LANES_AT(PLACE(t->out, i, at)) = sum;
        }
}

/* As wide strips as the registers hold. The tiles of a row stay in the cache from one strip to the next. */
INLINE void NAMED(rows)(const size_t side, const Tiles *a, const Terms *t, size_t first, size_t end) {
    const size_t width = t->out.width / LANE_COUNT;
    for (size_t row = first; row < end; row++)
        for (size_t done = 0; done < width;) {
            const size_t left = width - done, column = done * LANE_COUNT;
            if (side == 1 && left >= 6 && left != 8) NAMED(strip)(1, 6, a, t, row, column), done += 6;
            else if (side < 3 && left >= 4) NAMED(strip)(side, 4, a, t, row, column), done += 4;
            else if (left >= 3 && left != 4) NAMED(strip)(side, 3, a, t, row, column), done += 3;
            else if (left >= 2) NAMED(strip)(side, 2, a, t, row, column), done += 2;
            else NAMED(strip)(side, 1, a, t, row, column), done += 1;
        }
}

INLINE void NAMED(product)(const Tiles *matrix, const Terms *terms, size_t first, size_t end) {
    const Tiles a = *matrix; /* copies, which no store can alias */
    const Terms t = *terms;
    if (a.side == 3) NAMED(rows)(3, &a, &t, first, end);
    else if (a.side == 2) NAMED(rows)(2, &a, &t, first, end);
    else NAMED(rows)(1, &a, &t, first, end);
}

#undef REAL
#undef NAMED
