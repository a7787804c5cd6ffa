/* The walk through a schedule, given `forward` and `backward` for one panel and the NUMBERS in a row of x.
 * Most panels are small, so each width has its own unrolled code. The schedule puts like panels side by side:
 * their branches are then foreseen, and one need not wait for the last. */

#define AT_WIDTH(way, width) \
    case width: entry = way(width, (size_t)panel->length, entry, column, x + NUMBERS * (size_t)panel->first, x); break;
#define THROUGH_PANEL(way)                                                      \
    switch (panel->width) {                                                     \
        AT_WIDTH(way, 1) AT_WIDTH(way, 2) AT_WIDTH(way, 3) AT_WIDTH(way, 4)     \
        AT_WIDTH(way, 5) AT_WIDTH(way, 6) AT_WIDTH(way, 7) AT_WIDTH(way, PANEL) \
    }

INLINE void one_way(const Schedule *schedule, size_t columns, const double *entry, int forwards, double *x) {
    const Panel *panel = schedule->panels;
    const int32_t *column = schedule->columns;
    if (forwards) {
        for (size_t left = schedule->count; left--; column += panel++->length) THROUGH_PANEL(forward)
        return;
    }
    panel += schedule->count, column += columns, entry += schedule->entries;
    for (size_t left = schedule->count; left--;) {
        column -= (--panel)->length;
        THROUGH_PANEL(backward)
    }
}

VECTORIZED void one_way_vectorized(const Schedule *schedule, size_t columns, const double *values, int forwards, double *x) {
    one_way(schedule, columns, values, forwards, x);
}
