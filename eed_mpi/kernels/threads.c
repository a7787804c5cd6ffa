#include "threads.h"

#include <stdio.h>
#if defined(_OPENMP) && (defined(__clang__) || __GNUC__ >= 9) /* an older one cannot end its threads */
#define THREADED
#include <omp.h>
#endif

#define LOOK_EVERY 0.03   /* seconds */
#define CROWDED 0.2       /* of that time, that the threads together have waited for a core */
#define FIRST_RETRY 0.25  /* seconds, doubled each time that the cores prove to be still taken */
#define LATEST_RETRY 4.0

double least_part = 8e3;
static _Thread_local size_t allowed = 1;

size_t parts_for(double nanoseconds) {
    return nanoseconds >= least_part * allowed ? allowed : nanoseconds < least_part ? 1 : nanoseconds / least_part;
}

size_t part_start(size_t items, size_t part, size_t parts) { return part == parts ? items : items * part / parts / 16 * 16; }

#ifdef THREADED
static _Thread_local size_t running = 1, crowded_looks;
static _Thread_local double last_look, next_retry, patience;

/* Since this thread last asked, as Linux counts it. */
static double seconds_without_a_core(void) {
    static _Thread_local double before;
    double total = before, ran;
    FILE *file = fopen("/proc/thread-self/schedstat", "r");
    if (file && fscanf(file, "%lf %lf", &ran, &total) != 2) total = before;
    if (file) fclose(file);
    const double waited = total - before;
    before = total;
    return 1e-9 * waited;
}

/* A part that waits for a core holds up all the others, so it is better done by a thread that has one. */
static void share_the_cores(size_t allowed) {
    const double now = omp_get_wtime();
    const int retries = running < allowed && now >= next_retry;
    if (!retries && (running == 1 || now < last_look + LOOK_EVERY)) return;
    double waited = 0.0;
    running = retries ? allowed : running;
#pragma omp parallel num_threads(running) reduction(+ : waited)
    waited += seconds_without_a_core();
    crowded_looks = !retries && waited > CROWDED * (now - last_look) ? crowded_looks + 1 : 0;
    if (crowded_looks > 1) { /* one may be a passing daemon */
        const size_t surplus = 1 + (size_t)(waited / (now - last_look));
        running = surplus < running ? running - surplus : 1;
        next_retry = now + patience, patience = patience < LATEST_RETRY ? 2 * patience : patience;
    } else if (!retries && !crowded_looks && running == allowed) patience = FIRST_RETRY;
    last_look = omp_get_wtime();
}
#endif

size_t use_threads(size_t threads) {
    const size_t before = allowed;
    allowed = threads;
#ifdef THREADED
    if (threads == 1 && last_look) omp_pause_resource_all(omp_pause_soft); /* or GNU's would hang the child of a fork */
    running = 1, next_retry = 0.0, patience = FIRST_RETRY, last_look = threads == 1 ? 0.0 : last_look;
#endif
    return before;
}

void in_parallel(size_t parts, Work *work, void *context) {
    if (parts == 1) return work(context, 0, 1);
    const size_t threads = allowed;
    allowed = 1;
#ifdef THREADED
    if (threads > 1) share_the_cores(threads);
#pragma omp parallel for num_threads(threads > 1 ? running : 1) schedule(static, 1)
#endif
    for (size_t part = 0; part < parts; part++) work(context, part, parts);
    allowed = threads;
}
