/* One sweep over slices. sweep.c includes this once for each instruction set, having defined
 * TARGET, the type NAMED(Vector) and its operations. */

#define INLINE TARGET static inline __attribute__((always_inline))
#define VECTOR NAMED(Vector)
#define COEFFICIENTS(place) NAMED(load)(table + (uint32_t)(place))

INLINE void NAMED(finish)(VECTOR sum, Recurrence step, const double *here, double *out) {
    VECTOR result = NAMED(fma)(NAMED(splat)(step.previous), NAMED(load)(out), NAMED(splat)(-0.0));
    result = NAMED(fma)(NAMED(splat)(step.diagonal), NAMED(load)(here), result);
    if (step.source != 0.0) result = NAMED(fma)(NAMED(splat)(step.source), NAMED(load)(here + step.to_source), result);
    NAMED(store)(out, NAMED(fma)(NAMED(splat)(step.product), sum, result));
}

/* `copies` is a constant at each call, so the sums live in registers. */
INLINE void NAMED(sweep_copies)(const int copies, const int32_t *word, uint32_t runs, const double *table,
                                Recurrence step, const double *here, double *out) {
    VECTOR sums[MOST_COPIES];
    for (int copy = 0; copy < copies; copy++) sums[copy] = NAMED(splat)(0.0);
    for (; runs; runs--, word += 2) {
        const VECTOR coefficients = COEFFICIENTS(word[1]);
        const double *source = here + word[0];
        for (int copy = 0; copy < copies; copy++)
            sums[copy] = NAMED(fma)(coefficients, NAMED(load)(source + copy * LANES), sums[copy]);
    }
    for (int copy = 0; copy < copies; copy++) NAMED(finish)(sums[copy], step, here + copy * LANES, out + copy * LANES);
}

INLINE VECTOR NAMED(add_gathers)(VECTOR sum, const int32_t *word, uint32_t count, const double *table,
                                 const double *x) {
    for (; count; count--, word += GATHER_WORDS) sum = NAMED(fma)(COEFFICIENTS(word[LANES]), NAMED(gather)(x, word), sum);
    return sum;
}

INLINE VECTOR NAMED(slice_product)(const Slice *slice, const int32_t *word, const double *table, const double *x) {
    const double *here = x + slice->row;
    const VECTOR zero = NAMED(splat)(0.0);
    VECTOR even = zero, odd = zero; /* two sums, so that one multiply-add need not wait for the last */
    uint32_t left = slice->runs;
    for (; left >= 2; left -= 2, word += 4) {
        even = NAMED(fma)(COEFFICIENTS(word[1]), NAMED(load)(here + word[0]), even);
        odd = NAMED(fma)(COEFFICIENTS(word[3]), NAMED(load)(here + word[2]), odd);
    }
    if (left) {
        even = NAMED(fma)(COEFFICIENTS(word[1]), NAMED(load)(here + word[0]), even);
        word += 2;
    }
    if (slice->columns | slice->gathers | slice->tails) {
        for (left = slice->columns; left >= 2; left -= 2, word += 4) {
            even = NAMED(fma)(COEFFICIENTS(word[1]), NAMED(splat)(x[word[0]]), even);
            odd = NAMED(fma)(COEFFICIENTS(word[3]), NAMED(splat)(x[word[2]]), odd);
        }
        if (left) {
            even = NAMED(fma)(COEFFICIENTS(word[1]), NAMED(splat)(x[word[0]]), even);
            word += 2;
        }
        odd = NAMED(add_gathers)(odd, word, slice->gathers, table, x);
        word += (size_t)slice->gathers * GATHER_WORDS;
        for (left = slice->tails; left; left--) {
            double lanes[LANES], total = 0.0;
            NAMED(store)(lanes, NAMED(add_gathers)(zero, word + 2, (uint32_t)word[0], table, x));
            for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
            even = NAMED(fma)(COEFFICIENTS(word[1]), NAMED(splat)(total), even);
            word += 2 + (size_t)word[0] * GATHER_WORDS;
        }
    }
    return NAMED(fma)(NAMED(splat)(1.0), even, odd);
}

TARGET static void NAMED(sweep)(const Layout *layout, size_t first, size_t end, Recurrence step,
                                const double *restrict x, double *restrict out) {
    const double *table = layout->table;
    const int32_t *words = layout->words;
    for (const Slice *slice = layout->slices + first, *last = layout->slices + end; slice < last; slice++) {
        const int32_t *word = words + slice->first_word;
        const double *here = x + slice->row;
        double *target = out + slice->row;
        if (slice->copies == 1) NAMED(finish)(NAMED(slice_product)(slice, word, table, x), step, here, target);
        else if (slice->copies == 6) NAMED(sweep_copies)(6, word, slice->runs, table, step, here, target);
        else if (slice->copies == 5) NAMED(sweep_copies)(5, word, slice->runs, table, step, here, target);
        else if (slice->copies == 4) NAMED(sweep_copies)(4, word, slice->runs, table, step, here, target);
        else if (slice->copies == 3) NAMED(sweep_copies)(3, word, slice->runs, table, step, here, target);
        else NAMED(sweep_copies)(2, word, slice->runs, table, step, here, target);
    }
}

#undef COEFFICIENTS
#undef VECTOR
#undef INLINE
#undef NAMED
#undef TARGET
