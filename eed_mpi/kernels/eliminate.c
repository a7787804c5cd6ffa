/* The multifrontal method of Duff and Reid. CHOLMOD's own supernodes take no negative pivots, which every count
 * has, and its column-by-column LDLᵀ is several times slower. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "supernodes.h"
#include "threads.h"

#define PIVOTS (3 * PANEL) /* that share one pass over the rest of a front, */
#define BLAS_ROWS 96       /* unless that has so many rows or more: then BLAS makes the pass, for BLAS_PIVOTS */
#define ROWS 4    /* with COLUMNS, the block of a front that stays in registers */
#define COLUMNS 8 /* a front's rows are padded to whole blocks, and begin at the block that holds the diagonal */

/* What a supernode leaves to its parent: a packed upper triangle, on the columns of its tail. */
typedef struct {
    const int32_t *tail;
    size_t length, start;
} Update;

typedef struct {
    double *front, *rows, *stack; /* `rows` holds the factor's latest, on their way to the store or to BLAS */
    Update *updates;
    const int32_t *factor_row; /* for each of the matrix's columns */
    int32_t *place;            /* in the front, for each of the factor's rows; or −1 */
    int32_t *child_place;
    const Blas *blas;
    const Team *team;
} Workspace;

static size_t padded(size_t size) { return (size + COLUMNS - 1) / COLUMNS * COLUMNS; }
static size_t block_start(size_t row) { return row / COLUMNS * COLUMNS; }

/* Pushes a supernode's update, unless it is a root, and returns where the stack then ends. */
static size_t push(Update *updates, size_t *depth, const int32_t *tail, size_t length) {
    const Update *top = *depth ? updates + *depth - 1 : NULL;
    const size_t start = top ? top->start + top->length * (top->length + 1) / 2 : 0;
    if (length) updates[(*depth)++] = (Update){tail, length, start};
    return start + length * (length + 1) / 2;
}

/* Walks the tree once for the largest front and the deepest stack. Returns 0 unless it is in postorder. */
static size_t doubles_needed(const Supernodes *nodes, Update *updates, size_t *largest) {
    size_t deepest = 0, depth = 0, first = 0;
    const int32_t *tail = nodes->tails;
    for (size_t node = *largest = 0; node < nodes->count; node++) {
        const size_t width = (size_t)nodes->widths[node], beyond = (size_t)nodes->tail_lengths[node];
        for (; depth && (size_t)updates[depth - 1].tail[0] < first + width; depth--)
            if ((size_t)updates[depth - 1].tail[0] < first) return 0;
        const int is_exported = beyond && (size_t)tail[0] >= nodes->eliminated;
        const size_t end = push(updates, &depth, tail, is_exported ? 0 : beyond);
        deepest = end > deepest ? end : deepest;
        *largest = width + beyond > *largest ? width + beyond : *largest;
        first += width, tail += beyond;
    }
    return *largest * padded(*largest) + (*largest + 1) * BLAS_PIVOTS + deepest;
}

size_t workspace_size(const Supernodes *nodes) {
    Update *updates = malloc((nodes->count + 1) * sizeof(Update));
    size_t largest;
    const size_t size = updates ? doubles_needed(nodes, updates, &largest) : 0;
    free(updates);
    return size;
}

static int lay_out(const Supernodes *nodes, Workspace *work, size_t room) {
    size_t largest;
    if (!(work->updates = malloc((nodes->count + 1) * sizeof(Update)))) return 0;
    const size_t needed = doubles_needed(nodes, work->updates, &largest);
    if (!needed || needed > room || !(work->place = malloc((nodes->n + 1 + largest) * sizeof(int32_t)))) return 0;
    work->rows = work->front + largest * padded(largest), work->stack = work->rows + (largest + 1) * BLAS_PIVOTS;
    work->factor_row = nodes->places, work->child_place = work->place + nodes->n + 1;
    for (size_t k = 0; k <= nodes->n; k++) work->place[k] = -1;
    return 1;
}

/* Entries left of the diagonal go to a spare place, since a branch on them could not be foreseen. */
INLINE void add_matrix_row(const Workspace *work, const Compressed *matrix, double weight, int32_t row,
                           int32_t diagonal, double *to) {
    const ptrdiff_t spare = work->rows - to;
    for (ptrdiff_t entry = matrix->pointers[row], end = matrix->pointers[row + 1]; entry < end; entry++) {
        const ptrdiff_t place = work->place[work->factor_row[matrix->columns[entry]]], left = -(place < diagonal);
        to[(place & ~left) | ((spare + (entry & 7)) & left)] += weight * matrix->entries[entry];
    }
}

/* Where a child's columns lie side by side in the front, as most do, whole registers are added. */
INLINE void add_update(const Workspace *work, const int32_t *tail, size_t length, const double *entry, size_t stride) {
    int32_t *place = work->child_place;
    for (size_t i = 0; i < length; i++) place[i] = work->place[tail[i]];
    for (size_t i = 0; i < length; entry += length - i++) {
        double *row = work->front + (size_t)place[i] * stride;
        size_t j = i;
        for (; length > BLAS_ROWS && j + 4 <= length; j += 4)
            if (place[j + 3] - place[j] == 3) QUAD(row + place[j]) += QUAD(entry + j - i);
            else for (size_t k = j; k < j + 4; k++) row[place[k]] += entry[k - i];
        for (; j < length; j++) row[place[j]] += entry[j - i];
    }
}

/* Brings `count` rows of the front, from `row` on, up to date with `pivots` rows, from `panel` on. */
INLINE void update_rows(const size_t count, double *front, size_t stride, size_t row, size_t panel, size_t pivots,
                        double *const *multipliers) {
    for (size_t column = block_start(row); column < stride; column += COLUMNS) {
        double *target = front + row * stride + column;
        const double *source = front + panel * stride + column;
        Quad left[ROWS], right[ROWS];
        for (size_t i = 0; i < count; i++) left[i] = QUAD(target + i * stride), right[i] = QUAD(target + i * stride + 4);
        for (size_t k = 0; k < pivots; k++, source += stride)
            for (size_t i = 0; i < count; i++) {
                const double multiplier = multipliers[k][row + i - (panel + k + 1)];
                left[i] += multiplier * QUAD(source), right[i] += multiplier * QUAD(source + 4);
            }
        for (size_t i = 0; i < count; i++) QUAD(target + i * stride) = left[i], QUAD(target + i * stride + 4) = right[i];
    }
}

/* Where a rank's rows of an upper triangle begin, if all ranks have equal areas. */
static int first_row_of(size_t rank, size_t ranks, int order) { return order - (int)(order * sqrt(1 - (double)rank / ranks)); }

/* The update of a front's last `order` rows by `count` pivot rows of one sign, each scaled by its pivot's root. */
typedef struct {
    const Workspace *work;
    double *corner, sign;
    int64_t order, stride, count;
} RankUpdate;

static void update_part(void *context, size_t part, size_t parts) {
    const RankUpdate *update = context;
    const Team *team = update->work->team;
    const int64_t skipped = first_row_of(team->rank * parts + part, team->size * parts, update->order);
    const int64_t end = first_row_of(team->rank * parts + part + 1, team->size * parts, update->order);
    const int64_t own = end - skipped, beyond = update->order - end;
    const double *scaled = update->work->rows + skipped, one = 1.0;
    double *corner = update->corner + skipped * (update->stride + 1);
    if (own > 0) update->work->blas->dsyrk("L", "N", &own, &update->count, &update->sign, scaled, &update->order, &one, corner, &update->stride);
    if (own > 0 && beyond)
        update->work->blas->dgemm("N", "T", &beyond, &own, &update->count, &update->sign, scaled + own, &update->order, scaled,
                                  &update->order, &one, corner + own, &update->stride);
}

/* Brings this rank's share of the rows from `end` on up to date with the pivots from `first` to there, by sign. */
INLINE void update_by_blas(const Workspace *work, size_t size, size_t first, size_t end) {
    const size_t order = size - end, stride = padded(size), skipped = first_row_of(work->team->rank, work->team->size, order);
    for (double sign = -1.0; sign < 2 && skipped < order; sign += 2) {
        RankUpdate update = {work, work->front + end * (stride + 1), sign, order, stride, 0};
        for (size_t row = first; row < end; row++) {
            const double *entries = work->front + row * stride, scale = 1 / sqrt(fabs(entries[row]));
            if (sign * entries[row] > 0) continue;
            double *to = work->rows + (size_t)update.count++ * order;
            for (size_t j = skipped; j < order; j++) to[j] = scale * entries[end + j];
        }
        if (update.count) in_parallel(parts_for(0.01 * order * order * update.count / work->team->size), update_part, &update);
    }
}

/* Adds these rows of the front up over the team. */
static void sum_rows(const Workspace *work, size_t size, size_t first, size_t end) {
    double *packed = work->rows, *const diagonal = work->front;
    const size_t step = padded(size) + 1;
    for (size_t row = first; row < end; packed += size - row++) memcpy(packed, diagonal + row * step, (size - row) * sizeof(double));
    work->team->sum(work->team->context, work->rows, (size_t)(packed - work->rows));
    packed = work->rows;
    for (size_t row = first; row < end; packed += size - row++) memcpy(diagonal + row * step, packed, (size - row) * sizeof(double));
}

/* Eliminates the first `width` rows of a front into `values`. Returns as `eliminate`. */
INLINE ptrdiff_t eliminate_front(const Workspace *work, size_t size, size_t width, double *values) {
    const size_t stride = padded(size);
    const Team *team = work->team;
    double *front = work->front;
    ptrdiff_t negative = 0;
    int is_null = 0;
    for (size_t panel = 0; panel < width; panel += PIVOTS) {
        const size_t end = panel + PIVOTS < width ? panel + PIVOTS : width, block = panel / BLAS_PIVOTS * BLAS_PIVOTS;
        const size_t block_end = block + BLAS_PIVOTS < width ? block + BLAS_PIVOTS : width;
        const int is_shared = team->size > 1, is_large = size - block_end >= BLAS_ROWS && block_end - block >= PANEL;
        const size_t last = is_shared || is_large ? block_end : size;
        if (is_shared && panel == block) sum_rows(work, size, block, block_end);
        /* Of the columns from `last` on, this rank stores `own`, after those that are `skipped`. */
        const size_t skipped = (size - last) * team->rank / team->size;
        const size_t own = (size - last) * (team->rank + 1) / team->size - skipped;
        double *multipliers[PIVOTS], *out = work->rows;
        size_t row = panel;
        for (; row < end; row++) {
            if (row > panel) update_rows(1, front, stride, row, panel, row - panel, multipliers);
            const double *entries = front + row * stride + row, inverse = 1 / entries[0];
            multipliers[row - panel] = out;
            is_null |= !isfinite(inverse) || !isfinite(entries[0]);
            for (size_t j = 1; j < last - row; j++) *out++ = -inverse * entries[j];
            for (size_t j = 0; j < own; j++) *out++ = -inverse * entries[last - row + skipped + j];
            *out++ = inverse;
            negative += inverse < 0;
        }
        values = store_rows(work->rows, end - panel, last - end + own, values);
        for (; row + ROWS <= last; row += ROWS) update_rows(ROWS, front, stride, row, panel, end - panel, multipliers);
        for (; row < last; row++) update_rows(1, front, stride, row, panel, end - panel, multipliers);
        if (end == last && last < size) update_by_blas(work, size, block, end);
    }
    return is_null ? -1 : negative;
}

INLINE ptrdiff_t all_fronts(const Supernodes *nodes, const Shifted *matrix, const Imports *imports,
                            const Workspace *work, double *values, double *exports) {
    const int32_t *tail = nodes->tails, *imported_tail = imports->tails;
    size_t depth = 0, first = 0, import = 0;
    const int is_first = work->team->rank == 0;
    ptrdiff_t negative = 0;
    for (size_t node = 0; node < nodes->count; node++) {
        const size_t width = (size_t)nodes->widths[node], beyond = (size_t)nodes->tail_lengths[node];
        const size_t size = width + beyond, stride = padded(size);
        double *front = work->front;
        for (size_t i = 0; i < size; i++) {
            work->place[i < width ? first + i : (size_t)tail[i - width]] = (int32_t)i;
            memset(front + i * stride + block_start(i), 0, (stride - block_start(i)) * sizeof(double));
        }
        for (size_t i = 0; i < width && is_first; i++) {
            const int32_t row = nodes->rows[first + i];
            if (!matrix->mass.pointers) front[i * stride + i] = -matrix->shift;
            else add_matrix_row(work, &matrix->mass, -matrix->shift, row, (int32_t)i, front + i * stride);
            add_matrix_row(work, &matrix->stiffness, 1.0, row, (int32_t)i, front + i * stride);
        }
        for (; depth && (size_t)work->updates[depth - 1].tail[0] < first + width; depth--) {
            const Update *child = work->updates + depth - 1;
            add_update(work, child->tail, child->length, work->stack + child->start, stride);
        }
        for (; import < imports->count && (size_t)imports->parents[import] == node; import++) {
            const size_t length = (size_t)imports->tail_lengths[import];
            add_update(work, imported_tail, length, imports->entries + imports->starts[import], stride);
            imported_tail += length;
        }
        for (size_t i = 0; i < size; i++) work->place[i < width ? first + i : (size_t)tail[i - width]] = -1;

        const ptrdiff_t more = eliminate_front(work, size, width, values + nodes->starts[node]);
        if (more < 0 && work->team->size == 1) return -1; /* in a team, the others might still wait for this rank */
        const int is_exported = beyond && (size_t)tail[0] >= nodes->eliminated;
        if (is_exported) exports += beyond * (beyond + 1) / 2;
        double *end = is_exported ? exports : work->stack + push(work->updates, &depth, tail, beyond);
        for (size_t i = size; i-- > width;) memcpy(end -= size - i, front + i * stride + i, (size - i) * sizeof(double));
        negative = more < 0 || negative < 0 ? -1 : negative + more, first += width, tail += beyond;
    }
    return negative;
}

VECTORIZED ptrdiff_t all_fronts_vectorized(const Supernodes *nodes, const Shifted *matrix, const Imports *imports,
                                    const Workspace *work, double *values, double *exports) {
    return all_fronts(nodes, matrix, imports, work, values, exports);
}

ptrdiff_t eliminate(const Supernodes *nodes, const Shifted *matrix, const Imports *imports, const Blas *blas,
                    const Team *team, double *values, double *exports, double *workspace, size_t room) {
    Workspace work = {.front = workspace, .blas = blas, .team = team};
    ptrdiff_t negative = -1;
    double failures = !lay_out(nodes, &work, room);
    if (team->size > 1) team->sum(team->context, &failures, 1);
    if (!failures)
        negative = HAS_VECTORS ? all_fronts_vectorized(nodes, matrix, imports, &work, values, exports)
                            : all_fronts(nodes, matrix, imports, &work, values, exports);
    free(work.place), free(work.updates);
    return negative;
}
