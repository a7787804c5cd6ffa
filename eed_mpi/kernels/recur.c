#include "layout.h"
#include "threads.h"

/* Some slices of a layout, cut into parts of equal work. */
typedef struct {
    Sweep *sweep;
    const Layout *layout;
    size_t parts, starts[MOST_THREADS + 1];
    Recurrence step;
    const double *x;
    double *out;
} Pass;

static double nanoseconds(const Slice *slice) { return slice->copies * (2.0 + 0.6 * slice->runs) + 0.8 * slice->columns + 3.0 * slice->gathers; }

static void cut(Pass *pass, Sweep *sweep, const Layout *layout, size_t first, size_t end) {
    double total = 0.0, done = 0.0;
    if (parts_for(1e9) > 1)
        for (size_t slice = first; slice < end; slice++) total += nanoseconds(layout->slices + slice);
    pass->sweep = sweep, pass->layout = layout, pass->parts = parts_for(total);
    for (size_t part = 0, slice = first; part < pass->parts; pass->starts[part++] = slice)
        while (slice < end && done < total * part / pass->parts) done += nanoseconds(layout->slices + slice++);
    pass->starts[pass->parts] = end;
}

static void one_part(void *context, size_t part, size_t parts) {
    const Pass *pass = context;
    pass->sweep(pass->layout, pass->starts[part], pass->starts[part + 1], pass->step, pass->x, pass->out);
}

static void make(Pass *pass, Recurrence step, const double *x, double *out) {
    pass->step = step, pass->x = x, pass->out = out;
    in_parallel(pass->parts, one_part, pass);
}

int recur(const Product *a, const Halo *halo, const double *steps, size_t degree, double *work, size_t stride) {
    long status[32]; /* larger than any library's MPI_Status */
    int failed = 0;
    Pass interior, edge, blocks;
    cut(&interior, a->sweep, a->layout, 0, a->layout->interior_count);
    cut(&edge, a->sweep, a->layout, a->layout->interior_count, a->layout->slice_count);
    if (a->blocks) cut(&blocks, a->sweep, a->blocks, 0, a->blocks->slice_count);
    for (size_t k = 0; k < degree && !failed; k++) {
        double *x = work + k % 2 * stride + LANES, *out = work + (k + 1) % 2 * stride + LANES;
        const double *given = steps + k * STEP_COEFFICIENTS;
        const Recurrence step = {given[0], given[1], given[2], given[3], (ptrdiff_t)((2 - k % 2) * stride)};
        void **requests = halo->requests + k % 2 * halo->request_count;
        for (size_t i = 0; i < halo->sent_count; i++) halo->outbox[i] = x[halo->sent[i]];
        for (size_t i = 0; i < halo->request_count; i++) failed |= halo->start(requests[i]);
        make(&interior, step, x, out);
        for (size_t i = 0; i < halo->request_count; i++) failed |= halo->wait(requests[i], status);
        make(&edge, step, x, out);
        if (a->blocks) make(&blocks, (Recurrence){.product = step.product}, x, a->of_blocks);
        for (size_t i = 0; i < a->block_row_count; i++) out[a->block_rows[i]] += a->of_blocks[i];
    }
    return failed;
}
