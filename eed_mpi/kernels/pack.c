/* Turns compressed rows into the slices of layout.h, in time linear in the entries. */
#include <stdlib.h>
#include <string.h>

#include "layout.h"

enum {
    RECENT = 1 << 14, /* repeats are found through a cache, so the search needs little memory */
    LINE = 64,
    WORTH_A_LOAD = 3,  /* entries that a run or column must cover to beat their gathers */
    WORTH_ALONE = 5,   /* the same, in a slice that is mostly gathers anyway */
    WORTH_A_TAIL = 16, /* gathers of two rows at most, past which each row goes on alone */
};

typedef struct {
    int32_t index;
    double value;
} Entry;

typedef struct {
    Layout *layout;
    size_t word_room, table_room;
    uint32_t recent_vectors[RECENT], recent_lists[RECENT];
    int32_t *tally; /* by key; zero between uses */
    Entry *entries, *left[LANES];
    size_t left_count[LANES];
    double *staged; /* coefficient vectors of the terms being formed */
    int32_t *staged_keys;
    int with_runs, failed;
} Packer;

static size_t hash_bytes(const void *data, size_t bytes) {
    uint64_t hash = 0;
    for (size_t at = 0; at < bytes; at += sizeof(uint64_t)) {
        uint64_t word = 0;
        memcpy(&word, (const char *)data + at, bytes - at < sizeof word ? sizeof(int32_t) : sizeof word);
        hash = (hash ^ word ^ (hash >> 29)) * 0x9E3779B97F4A7C15u;
    }
    return (hash >> 40) % RECENT;
}

static void emit(Packer *packer, int32_t word) {
    Layout *layout = packer->layout;
    if (layout->word_count == packer->word_room) {
        int32_t *grown = layout->word_count > UINT32_MAX / 2
                             ? NULL
                             : realloc(layout->words, 2 * packer->word_room * sizeof *grown);
        if (!grown) {
            packer->failed = 1;
            return;
        }
        layout->words = grown;
        packer->word_room *= 2;
    }
    layout->words[layout->word_count++] = word;
}

static void emit_vector(Packer *packer, const double *vector) {
    Layout *layout = packer->layout;
    uint32_t *recent = &packer->recent_vectors[hash_bytes(vector, LINE)];
    if (*recent >= layout->table_count || memcmp(layout->table + (size_t)*recent * LANES, vector, LINE)) {
        if (layout->table_count == packer->table_room) {
            int addressable = 2 * packer->table_room * LANES <= UINT32_MAX;
            double *grown = addressable ? aligned_alloc(LINE, 2 * packer->table_room * LINE) : NULL;
            if (!grown) {
                packer->failed = 1;
                return;
            }
            memcpy(grown, layout->table, layout->table_count * LINE);
            free(layout->table);
            layout->table = grown;
            packer->table_room *= 2;
        }
        *recent = (uint32_t)layout->table_count++;
        memcpy(layout->table + (size_t)*recent * LANES, vector, LINE);
    }
    emit(packer, (int32_t)(*recent * LANES));
}

#define EACH_LEFT(packer, lane, entry)              \
    for (int lane = 0; lane < LANES; lane++)        \
        for (Entry *entry = (packer)->left[lane];   \
             entry < (packer)->left[lane] + (packer)->left_count[lane]; entry++)

/* Emits a term for each `index - slope * lane` that `least` entries share, and takes those entries
 * out of the slice. Slope 1 finds runs and slope 0 finds columns. */
static uint32_t take_shared(Packer *packer, int slope, int least, int32_t origin) {
    int32_t *tally = packer->tally + LANES, terms = 0;
    EACH_LEFT(packer, lane, entry) tally[entry->index - slope * lane]++;
    for (int lane = 0; lane < LANES; lane++) {
        size_t kept = 0;
        for (size_t at = 0; at < packer->left_count[lane]; at++) {
            Entry entry = packer->left[lane][at];
            int32_t key = entry.index - slope * lane;
            if (tally[key] >= least) {
                memset(packer->staged + (size_t)terms * LANES, 0, LINE);
                packer->staged_keys[terms] = key;
                tally[key] = -++terms; /* negative: the term that now owns this key */
            }
            if (tally[key] < 0)
                packer->staged[(size_t)(-tally[key] - 1) * LANES + lane] += entry.value;
            else
                packer->left[lane][kept++] = entry;
        }
        packer->left_count[lane] = kept;
    }
    EACH_LEFT(packer, lane, entry) tally[entry->index - slope * lane] = 0;
    for (int32_t term = 0; term < terms; term++) {
        tally[packer->staged_keys[term]] = 0;
        emit(packer, packer->staged_keys[term] - origin);
        emit_vector(packer, packer->staged + (size_t)term * LANES);
    }
    packer->layout->load_terms += terms;
    return (uint32_t)terms;
}

/* Lane i takes the entry `at[i]`, or a zero where that is NULL. */
static void emit_gather(Packer *packer, const Entry *const *at, int32_t row) {
    double vector[LANES];
    for (int lane = 0; lane < LANES; lane++) {
        emit(packer, at[lane] ? at[lane]->index : row);
        vector[lane] = at[lane] ? at[lane]->value : 0.0;
    }
    emit_vector(packer, vector);
    packer->layout->gather_terms++;
}

static int descending(const void *a, const void *b) {
    size_t left = *(const size_t *)a, right = *(const size_t *)b;
    return (left < right) - (left > right);
}

static void take_rest(Packer *packer, Slice *slice) {
    size_t lengths[LANES];
    const Entry *at[LANES];
    memcpy(lengths, packer->left_count, sizeof lengths);
    qsort(lengths, LANES, sizeof *lengths, descending);
    size_t depth = lengths[0] - lengths[2] > WORTH_A_TAIL ? lengths[2] : lengths[0];
    for (size_t level = 0; level < depth; level++) {
        for (int lane = 0; lane < LANES; lane++)
            at[lane] = level < packer->left_count[lane] ? packer->left[lane] + level : NULL;
        emit_gather(packer, at, slice->row);
    }
    slice->gathers = (uint32_t)depth;
    for (int lane = 0; lane < LANES; lane++) {
        size_t length = packer->left_count[lane];
        if (length <= depth) continue;
        double unit[LANES] = {0};
        unit[lane] = 1.0;
        emit(packer, (int32_t)((length - depth + LANES - 1) / LANES));
        emit_vector(packer, unit);
        for (size_t start = depth; start < length; start += LANES) {
            for (size_t i = 0; i < LANES; i++)
                at[i] = start + i < length ? packer->left[lane] + start + i : NULL;
            emit_gather(packer, at, slice->row);
        }
        slice->tails++;
    }
}

static void share_list(Packer *packer, Slice *slice) {
    Layout *layout = packer->layout;
    size_t words = layout->word_count - slice->first_word, bytes = words * sizeof(int32_t);
    const int32_t *list = layout->words + slice->first_word;
    uint32_t *recent = &packer->recent_lists[hash_bytes(list, bytes)];
    if (*recent + words <= slice->first_word && !memcmp(layout->words + *recent, list, bytes)) {
        layout->word_count = slice->first_word;
        slice->first_word = *recent;
    } else {
        *recent = slice->first_word;
    }
}

static Slice pack_slice(Packer *packer, size_t row, size_t rows, const int64_t *indptr,
                        const int32_t *indices, const double *values) {
    Entry *next = packer->entries;
    for (size_t lane = 0; lane < LANES; lane++) {
        packer->left[lane] = next;
        if (row + lane < rows)
            for (int64_t at = indptr[row + lane]; at < indptr[row + lane + 1]; at++)
                if (values[at] != 0.0) *next++ = (Entry){indices[at], values[at]};
        packer->left_count[lane] = (size_t)(next - packer->left[lane]);
    }
    Slice slice = {.first_word = (uint32_t)packer->layout->word_count, .row = (int32_t)row, .copies = 1};
    slice.runs = packer->with_runs ? take_shared(packer, 1, WORTH_ALONE, slice.row) : 0;
    if (slice.runs > 2) { /* more than the diagonal and a chance alignment: a stencil, with its ragged edges */
        slice.runs += take_shared(packer, 1, WORTH_A_LOAD, slice.row);
        slice.columns = take_shared(packer, 0, WORTH_A_LOAD - 1, 0);
    } else {
        slice.columns = take_shared(packer, 0, packer->with_runs ? WORTH_ALONE : WORTH_A_LOAD, 0);
    }
    take_rest(packer, &slice);
    share_list(packer, &slice);
    return slice;
}

static void append(Layout *layout, Slice slice, size_t first_of_kind) {
    Slice *last = layout->slices + layout->slice_count - (layout->slice_count > first_of_kind);
    if (layout->slice_count > first_of_kind && last->copies < MOST_COPIES && last->first_word == slice.first_word &&
        last->runs == slice.runs && last->row + last->copies * LANES == slice.row &&
        !(last->columns | last->gathers | last->tails | slice.columns | slice.gathers | slice.tails))
        last->copies++;
    else
        layout->slices[layout->slice_count++] = slice;
}

static size_t slice_end(size_t row, size_t rows) { return row + LANES < rows ? row + LANES : rows; }

static int reads_ghosts(size_t row, size_t rows, const int64_t *indptr, const int32_t *indices) {
    for (int64_t at = indptr[row]; at < indptr[slice_end(row, rows)]; at++)
        if ((size_t)indices[at] >= rows) return 1;
    return 0;
}

Layout *layout_pack(size_t rows, size_t width, const int64_t *indptr, const int32_t *indices,
                    const double *values, int with_runs) {
    size_t most = 1;
    for (size_t row = 0; row < rows; row += LANES) {
        size_t entries = (size_t)(indptr[slice_end(row, rows)] - indptr[row]);
        most = entries > most ? entries : most;
    }
    Layout *layout = calloc(1, sizeof *layout);
    Packer *packer = calloc(1, sizeof *packer);
    if (!layout || !packer) {
        free(layout);
        free(packer);
        return NULL;
    }
    packer->layout = layout;
    packer->with_runs = with_runs;
    packer->word_room = packer->table_room = 1024;
    packer->tally = calloc(width + 2 * LANES, sizeof(int32_t));
    packer->entries = malloc(most * sizeof(Entry));
    packer->staged = malloc(most * LINE);
    packer->staged_keys = malloc(most * sizeof(int32_t));
    layout->width = width;
    layout->slices = malloc((rows / LANES + 1) * sizeof(Slice));
    layout->words = malloc(packer->word_room * sizeof(int32_t));
    layout->table = aligned_alloc(LINE, packer->table_room * LINE);
    packer->failed = !(packer->tally && packer->entries && packer->staged && packer->staged_keys &&
                       layout->slices && layout->words && layout->table);
    for (int boundary = 0; boundary < 2; boundary++) {
        layout->interior_count = layout->slice_count;
        for (size_t row = 0; row < rows && !packer->failed; row += LANES)
            if (reads_ghosts(row, rows, indptr, indices) == boundary)
                append(layout, pack_slice(packer, row, rows, indptr, indices, values), layout->interior_count);
    }
    if (packer->failed) {
        layout_free(layout);
        layout = NULL;
    }
    free(packer->tally);
    free(packer->entries);
    free(packer->staged);
    free(packer->staged_keys);
    free(packer);
    return layout;
}

void layout_free(Layout *layout) {
    free(layout->slices);
    free(layout->words);
    free(layout->table);
    free(layout);
}
