/* Work is cut into parts by the threads that the user allows, and sums over parts are taken in their order. So a
 * result does not depend on how many of those threads run, and fewer do while other programs want the cores. */
#ifndef EED_THREADS_H
#define EED_THREADS_H

#include <stddef.h>

enum { MOST_THREADS = 256 };

extern double least_part; /* nanoseconds of work, below which a thread costs more than it gains */

typedef void Work(void *context, size_t part, size_t parts);

/* For the calling thread, from now on. Returns the number before. With 1, the idle threads end. */
size_t use_threads(size_t threads);

/* That work of so many nanoseconds is worth. It is 1 within a part. */
size_t parts_for(double nanoseconds);

void in_parallel(size_t parts, Work *, void *context);

/* Where a part of so many items begins. It is a multiple of 16, so that two parts share no cache line. */
size_t part_start(size_t items, size_t part, size_t parts);

#endif
