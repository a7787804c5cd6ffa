#include "layout.h"

static void add_blocks(const Product *a, double weight, const double *x, double *out) {
    a->sweep(a->blocks, 0, a->blocks->slice_count, (Recurrence){.product = weight}, x, a->of_blocks);
    for (size_t i = 0; i < a->block_row_count; i++) out[a->block_rows[i]] += a->of_blocks[i];
}

int recur(const Product *a, const Halo *halo, const double *steps, size_t degree, double *work, size_t stride) {
    long status[32]; /* larger than any library's MPI_Status */
    int failed = 0;
    for (size_t k = 0; k < degree && !failed; k++) {
        double *x = work + k % 2 * stride + LANES, *out = work + (k + 1) % 2 * stride + LANES;
        const double *given = steps + k * STEP_COEFFICIENTS;
        const Recurrence step = {given[0], given[1], given[2], given[3], (ptrdiff_t)((2 - k % 2) * stride)};
        void **requests = halo->requests + k % 2 * halo->request_count;
        for (size_t i = 0; i < halo->sent_count; i++) halo->outbox[i] = x[halo->sent[i]];
        for (size_t i = 0; i < halo->request_count; i++) failed |= halo->start(requests[i]);
        a->sweep(a->layout, 0, a->layout->interior_count, step, x, out);
        for (size_t i = 0; i < halo->request_count; i++) failed |= halo->wait(requests[i], status);
        a->sweep(a->layout, a->layout->interior_count, a->layout->slice_count, step, x, out);
        if (a->blocks) add_blocks(a, step.product, x, out);
    }
    return failed;
}
