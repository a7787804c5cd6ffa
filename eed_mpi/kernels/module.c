/* The Python face of the kernel: pack a matrix, then run whole recurrences with their halo exchanges,
 * multiply a block, make a factor and solve with it, or reorthogonalize. The Python files beside it own every buffer. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "block_product.h"
#include "conjugate_residuals.h"
#include "lanczos.h"
#include "layout.h"
#include "mirror.h"
#include "supernodes.h"
#include "tall.h"

/* MPI_Start and MPI_Wait take only pointers, so calling them by address works with any MPI
 * library and the extension links to none. */
typedef int MpiStart(void *request);
typedef int MpiWait(void *request, void *status);

static const char CAPSULE[] = "eed_mpi.layout";

static void release(PyObject *capsule) { layout_free(PyCapsule_GetPointer(capsule, CAPSULE)); }

static PyObject *pack(PyObject *self, PyObject *args) {
    Py_buffer indptr, indices, values;
    Py_ssize_t width;
    int with_runs;
    if (!PyArg_ParseTuple(args, "y*y*y*np", &indptr, &indices, &values, &width, &with_runs)) return NULL;
    size_t rows = indptr.len / sizeof(int64_t) - 1;
    Layout *layout = layout_pack(rows, width, indptr.buf, indices.buf, values.buf, with_runs);
    PyBuffer_Release(&indptr);
    PyBuffer_Release(&indices);
    PyBuffer_Release(&values);
    if (!layout) return PyErr_NoMemory();
    size_t bytes = layout->slice_count * sizeof(Slice) + layout->word_count * sizeof(int32_t) +
                   layout->table_count * LANES * sizeof(double);
    return Py_BuildValue("Nnnn", PyCapsule_New(layout, CAPSULE, release), (Py_ssize_t)layout->load_terms,
                         (Py_ssize_t)layout->gather_terms, (Py_ssize_t)bytes);
}

typedef struct {
    unsigned long long start, wait;
    Py_buffer requests; /* addresses of persistent requests: a row for each work vector */
    Py_buffer indices, outbox;
} Halo;

/* Dense blocks, with their rows in an order of their own. */
typedef struct {
    const Layout *layout; /* NULL if there are none */
    Py_buffer rows, product;
} Blocks;

static void add_blocks(const Blocks *blocks, Sweep *sweep, double weight, const double *x, double *out) {
    const int32_t *rows = blocks->rows.buf;
    double *product = blocks->product.buf;
    sweep(blocks->layout, 0, blocks->layout->slice_count, (Recurrence){.product = weight}, x, product);
    for (size_t i = 0; i < blocks->rows.len / sizeof(int32_t); i++) out[rows[i]] += product[i];
}

static int run(const Layout *layout, Sweep *sweep, const double *steps, size_t degree, double *work,
               size_t stride, const Halo *halo, const Blocks *blocks) {
    size_t requests = halo->requests.len / sizeof(void *) / 2, sent = halo->indices.len / sizeof(int32_t);
    const int32_t *indices = halo->indices.buf;
    double *outbox = halo->outbox.buf;
    long status[32]; /* larger than any library's MPI_Status */
    int failed = 0;
    for (size_t k = 0; k < degree && !failed; k++) {
        double *x = work + k % 2 * stride + LANES, *out = work + (k + 1) % 2 * stride + LANES;
        const double *given = steps + k * STEP_COEFFICIENTS;
        Recurrence step = {given[0], given[1], given[2], given[3], (ptrdiff_t)((2 - k % 2) * stride)};
        void **request = (void **)halo->requests.buf + k % 2 * requests;
        for (size_t i = 0; i < sent; i++) outbox[i] = x[indices[i]];
        for (size_t i = 0; i < requests; i++) failed |= ((MpiStart *)halo->start)(request[i]);
        sweep(layout, 0, layout->interior_count, step, x, out);
        for (size_t i = 0; i < requests; i++) failed |= ((MpiWait *)halo->wait)(request[i], status);
        sweep(layout, layout->interior_count, layout->slice_count, step, x, out);
        if (blocks->layout) add_blocks(blocks, sweep, step.product, x, out);
    }
    return failed;
}

static PyObject *recur(PyObject *self, PyObject *args) {
    PyObject *capsule, *of_blocks;
    const char *name;
    Py_buffer steps, work;
    Halo halo;
    Blocks blocks;
    if (!PyArg_ParseTuple(args, "Osy*w*KKy*y*w*Oy*w*", &capsule, &name, &steps, &work, &halo.start, &halo.wait,
                          &halo.requests, &halo.indices, &halo.outbox, &of_blocks, &blocks.rows, &blocks.product))
        return NULL;
    const Layout *layout = PyCapsule_GetPointer(capsule, CAPSULE);
    blocks.layout = of_blocks == Py_None ? NULL : PyCapsule_GetPointer(of_blocks, CAPSULE);
    Sweep *sweep = sweep_named(name);
    size_t stride = work.len / sizeof(double) / 3;
    if (!layout || !sweep || stride < layout->width + 2 * LANES)
        PyErr_SetString(PyExc_ValueError, "the layout, instruction set and work vectors do not fit together");
    else if (run(layout, sweep, steps.buf, steps.len / sizeof(double) / STEP_COEFFICIENTS, work.buf, stride, &halo,
                 &blocks))
        PyErr_SetString(PyExc_RuntimeError, "MPI failed in the halo exchange");
    Py_buffer *buffers[] = {&steps, &work, &halo.requests, &halo.indices, &halo.outbox, &blocks.rows, &blocks.product};
    for (size_t i = 0; i < sizeof buffers / sizeof *buffers; i++) PyBuffer_Release(buffers[i]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

enum { MOST_BUFFERS = 6 };

/* A converter for PyArg_ParseTuple, from a tuple of contiguous arrays. The caller keeps them alive. */
static int buffers_in(PyObject *tuple, void *buffers) {
    const Py_ssize_t count = PyTuple_Size(tuple);
    for (Py_ssize_t i = 0; i < count && i < MOST_BUFFERS; i++) {
        Py_buffer view;
        if (PyObject_GetBuffer(PyTuple_GetItem(tuple, i), &view, PyBUF_SIMPLE)) return 0;
        ((Py_buffer *)buffers)[i] = view;
        PyBuffer_Release(&view);
    }
    return count >= 0;
}

static Supernodes supernodes_in(const Py_buffer *b, size_t n) {
    const size_t count = b[0].len / sizeof(int32_t), eliminated = b[4].len / sizeof(int32_t);
    return (Supernodes){count, n, eliminated, b[0].buf, b[1].buf, b[2].buf, b[3].buf, b[4].buf, b[5].buf};
}

static Compressed compressed_in(const Py_buffer *b) {
    return (Compressed){b[0].len ? b[0].buf : NULL, b[1].buf, b[2].buf};
}

/* Through a Python function of a writable buffer. Once that has raised, it is not called again. */
static void sum_in_python(void *function, double *numbers, size_t count) {
    if (PyErr_Occurred()) return;
    PyObject *view = PyMemoryView_FromMemory((char *)numbers, (Py_ssize_t)(count * sizeof(double)), PyBUF_WRITE);
    if (view) Py_XDECREF(PyObject_CallOneArg(function, view));
    Py_XDECREF(view);
}

static int function_in(PyObject *capsule, void *function) {
    return (*(void **)function = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))) != NULL;
}

static PyObject *factor(PyObject *self, PyObject *args) {
    Py_buffer pattern[MOST_BUFFERS], parts[MOST_BUFFERS], given[MOST_BUFFERS], out[MOST_BUFFERS];
    Py_ssize_t n;
    double shift;
    Blas blas;
    Team team = {.sum = sum_in_python};
    if (!PyArg_ParseTuple(args, "O&nO&dO&(O&O&)(nnO)O&", buffers_in, pattern, &n, buffers_in, parts, &shift, buffers_in,
                          given, function_in, &blas.dsyrk, function_in, &blas.dgemm, &team.rank, &team.size,
                          &team.context, buffers_in, out))
        return NULL;
    const Supernodes nodes = supernodes_in(pattern, n);
    const Shifted matrix = {compressed_in(parts), compressed_in(parts + 3), shift};
    const size_t count = given[0].len / sizeof(int32_t);
    const Imports imports = {count, given[0].buf, given[1].buf, given[2].buf, given[3].buf, given[4].buf};
    const ptrdiff_t negative = eliminate(&nodes, &matrix, &imports, &blas, &team, out[0].buf, out[1].buf, out[2].buf,
                                         out[2].len / sizeof(double));
    return PyErr_Occurred() ? NULL : PyLong_FromSsize_t(negative);
}

static PyObject *size_of_workspace(PyObject *self, PyObject *args) {
    Py_buffer pattern[MOST_BUFFERS];
    if (!PyArg_ParseTuple(args, "O&", buffers_in, pattern)) return NULL;
    const Supernodes nodes = supernodes_in(pattern, 0);
    return PyLong_FromSize_t(workspace_size(&nodes));
}

static PyObject *store(PyObject *self, PyObject *args) {
    Py_buffer pattern[MOST_BUFFERS], b[MOST_BUFFERS];
    if (!PyArg_ParseTuple(args, "O&O&", buffers_in, pattern, buffers_in, b)) return NULL;
    const Supernodes nodes = supernodes_in(pattern, 0);
    store_factor(&nodes, b[0].buf, b[1].buf);
    Py_RETURN_NONE;
}

static PyObject *solve(PyObject *self, PyObject *args) {
    Py_buffer b[MOST_BUFFERS];
    int forwards, is_block;
    if (!PyArg_ParseTuple(args, "O&pp", buffers_in, b, &forwards, &is_block)) return NULL;
    const Schedule schedule = {b[0].len / sizeof(Panel), b[2].len / sizeof(double), b[0].buf, b[1].buf};
    (is_block ? substitute_block : substitute)(&schedule, b[1].len / sizeof(int32_t) - TILE, b[2].buf, forwards, b[3].buf);
    Py_RETURN_NONE;
}

/* A converter for PyArg_ParseTuple, from an array with a vector in each row. The caller keeps the array alive. */
static int vectors_in(PyObject *array, void *vectors) {
    Py_buffer b;
    if (PyObject_GetBuffer(array, &b, PyBUF_STRIDES)) return 0;
    const int fits = b.ndim == 2 && b.itemsize == sizeof(double) && b.strides[0] >= 0 &&
                     (b.strides[1] == sizeof(double) || b.shape[1] < 2);
    if (fits) *(Vectors *)vectors = (Vectors){b.buf, b.shape[0], b.shape[1], b.strides[0] / sizeof(double)};
    else PyErr_SetString(PyExc_ValueError, "each vector must be a contiguous row of doubles");
    PyBuffer_Release(&b);
    return fits;
}

static PyObject *with_pair(PyObject *self, PyObject *args) {
    Vectors block, pair, products;
    int subtracts;
    if (!PyArg_ParseTuple(args, "O&O&O&p", vectors_in, &block, vectors_in, &pair, vectors_in, &products, &subtracts))
        return NULL;
    if (pair.count != 2 || pair.length != block.length || products.count != block.count || products.stride != 2)
        return PyErr_Format(PyExc_ValueError, "the block, the pair and their products do not fit together");
    if (subtracts) pair_subtract(block, pair, products.first);
    else pair_products(block, pair, products.first);
    Py_RETURN_NONE;
}

static PyObject *declare(PyObject *self, PyObject *args) {
    unsigned long long get, restore, dot;
    Vectors vectors;
    if (!PyArg_ParseTuple(args, "KKKO&", &get, &restore, &dot, vectors_in, &vectors)) return NULL;
    declare_orthogonal((Petsc){(void *)get, (void *)restore, (void *)dot}, vectors);
    return PyLong_FromVoidPtr(dot_unless_orthogonal);
}

/* The same for an array with a vector in each column, or None. */
static int block_in(PyObject *array, void *block) {
    Py_buffer b;
    *(Block *)block = (Block){0};
    if (array == Py_None) return 1;
    if (PyObject_GetBuffer(array, &b, PyBUF_STRIDES)) return 0;
    const int fits = b.ndim == 2 && (!b.len || (b.strides[0] >= 0 && b.strides[1] == b.itemsize));
    if (fits) *(Block *)block = (Block){b.buf, b.shape[0], b.shape[1], b.strides[0] / b.itemsize, b.itemsize};
    else PyErr_SetString(PyExc_ValueError, "each row of a block must be contiguous");
    PyBuffer_Release(&b);
    return fits;
}

static int is_like(Block block, Block out, size_t rows) {
    return block.rows == rows && block.width == out.width && block.item == out.item;
}

static PyObject *multiply_block(PyObject *self, PyObject *args) {
    Py_buffer b[3];
    Py_ssize_t side, own;
    Terms t;
    if (!PyArg_ParseTuple(args, "y*y*y*nnO&O&O&O&O&O&d", b, b + 1, b + 2, &side, &own, block_in, &t.x, block_in,
                          &t.ghosts, block_in, &t.out, block_in, &t.addend, block_in, &t.weights, block_in, &t.carried,
                          &t.product))
        return NULL;
    const Tiles matrix = {b[0].len / sizeof(int64_t) - 1, side, own, b[0].buf, b[1].buf, b[2].buf};
    const int fits = t.out.rows == matrix.rows * side && t.out.width * t.out.item % 32 == 0 &&
                     (size_t)b[2].len == b[1].len / sizeof(int32_t) * side * side * t.out.item &&
                     is_like(t.x, t.out, own * side) && is_like(t.weights, t.out, 1) &&
                     (!t.addend.first || is_like(t.addend, t.out, t.out.rows)) &&
                     (!t.carried.first || is_like(t.carried, t.out, t.out.rows));
    if (fits) block_product(&matrix, &t);
    for (int i = 0; i < 3; i++) PyBuffer_Release(b + i);
    return fits ? Py_NewRef(Py_None) : PyErr_Format(PyExc_ValueError, "the matrix and the blocks do not fit together");
}

/* The same for a tuple of such arrays. */
static int tall_in(PyObject *tuple, void *address) {
    Tall *tall = address;
    *tall = (Tall){.count = PyTuple_Size(tuple)};
    int fits = tall->count > 0 && tall->count <= MOST_BLOCKS;
    for (size_t i = 0; fits && i < tall->count; i++) {
        Block *block = tall->blocks + i;
        if (!block_in(PyTuple_GetItem(tuple, i), block)) return 0;
        tall->rows = block->rows, tall->width += block->width;
        fits = block->item == sizeof(double) && block->width % 8 == 0 && block->rows == tall->blocks[0].rows;
    }
    if (!fits) PyErr_SetString(PyExc_ValueError, "the blocks must be doubles of one height, in multiples of 8 columns");
    return fits;
}

static int joins(const Tall *one, const Tall *other, Py_buffer *small) {
    const int fits = one->rows == other->rows && (size_t)small->len == one->width * other->width * sizeof(double);
    PyBuffer_Release(small);
    if (!fits) PyErr_SetString(PyExc_ValueError, "the blocks and the small matrix do not fit together");
    return fits;
}

static PyObject *inner_of_tall(PyObject *self, PyObject *args) {
    Tall left, right;
    Py_buffer b;
    if (!PyArg_ParseTuple(args, "O&O&w*", tall_in, &left, tall_in, &right, &b) || !joins(&left, &right, &b)) return NULL;
    tall_inner(&left, &right, b.buf);
    Py_RETURN_NONE;
}

static PyObject *combine_tall(PyObject *self, PyObject *args) {
    Tall source, target;
    Py_buffer b;
    if (!PyArg_ParseTuple(args, "O&y*O&", tall_in, &source, &b, tall_in, &target) || !joins(&source, &target, &b))
        return NULL;
    return tall_combine(&source, b.buf, &target) ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

/* The same for a tuple of the blocks in Iterates. */
static int iterates_in(PyObject *tuple, void *address) {
    Iterates *it = address;
    if (!PyArg_ParseTuple(tuple, "O&O&O&O&O&O&", block_in, &it->residual, block_in, &it->search, block_in,
                          &it->search_image, block_in, &it->direction, block_in, &it->direction_image, block_in,
                          &it->solution))
        return 0;
    const Block others[] = {it->search, it->search_image, it->direction, it->direction_image, it->solution};
    int fits = it->residual.item == sizeof(float) && it->residual.width % 8 == 0;
    for (size_t i = 0; i < sizeof others / sizeof *others; i++) fits &= is_like(others[i], it->residual, it->residual.rows);
    if (!fits) PyErr_SetString(PyExc_ValueError, "the blocks must be floats of one shape, in multiples of 8 columns");
    return fits;
}

static int has_rows(Block small, size_t rows, size_t item, const Iterates *it) {
    const int fits = small.rows == rows && small.item == item && small.width == it->residual.width && small.stride == small.width;
    if (!fits) PyErr_SetString(PyExc_ValueError, "the blocks and the small matrix do not fit together");
    return fits;
}

static PyObject *dots_of_step(PyObject *self, PyObject *args) {
    Iterates it;
    Block dots;
    if (!PyArg_ParseTuple(args, "O&O&", iterates_in, &it, block_in, &dots) || !has_rows(dots, STEP_DOTS, sizeof(double), &it))
        return NULL;
    step_dots(&it, dots.first);
    Py_RETURN_NONE;
}

static PyObject *step(PyObject *self, PyObject *args) {
    Iterates it;
    Block weights;
    if (!PyArg_ParseTuple(args, "O&O&", iterates_in, &it, block_in, &weights) || !has_rows(weights, 2, sizeof(float), &it))
        return NULL;
    take_step(&it, weights.first, (float *)weights.first + weights.width);
    Py_RETURN_NONE;
}

static PyObject *gap_to_mirror(PyObject *self, PyObject *args) {
    Py_buffer b[4];
    Py_ssize_t first;
    int averages;
    if (!PyArg_ParseTuple(args, "y*y*w*ny*p", b, b + 1, b + 2, &first, b + 3, &averages)) return NULL;
    const Square matrix = {b[0].len / sizeof(int32_t) - 1, first, b[0].buf, b[1].buf, b[2].buf};
    const double gap = mirror_gap(&matrix, b[3].buf, averages);
    for (int i = 0; i < 4; i++) PyBuffer_Release(b + i);
    return PyFloat_FromDouble(gap);
}

static PyObject *supports(PyObject *self, PyObject *args) {
    const char *name;
    return PyArg_ParseTuple(args, "s", &name) ? PyBool_FromLong(sweep_named(name) != NULL) : NULL;
}

static PyMethodDef methods[] = {
    {"pack", pack, METH_VARARGS, "Pack compressed rows; returns (layout, loads, gathers, bytes)."},
    {"recur", recur, METH_VARARGS, "Run a three-term recurrence on two work vectors; a third holds its source. Collective."},
    {"eliminate", factor, METH_VARARGS, "Factorize, given the arrays of supernodes.h in its order."},
    {"workspace_size", size_of_workspace, METH_VARARGS, "As in supernodes.h."},
    {"store", store, METH_VARARGS, "Store a factor's plain rows, given the arrays of supernodes.h in its order."},
    {"substitute", solve, METH_VARARGS, "Solve, given the arrays of supernodes.h in its order."},
    {"with_pair", with_pair, METH_VARARGS, "Form a block's products with two vectors, or subtract it from them."},
    {"declare_orthogonal", declare, METH_VARARGS, "As in lanczos.h; returns the address of the dot product that obeys."},
    {"block_product", multiply_block, METH_VARARGS, "Multiply a block, given the fields of block_product.h in its order."},
    {"tall_inner", inner_of_tall, METH_VARARGS, "As in tall.h."},
    {"tall_combine", combine_tall, METH_VARARGS, "As in tall.h."},
    {"step_dots", dots_of_step, METH_VARARGS, "As in conjugate_residuals.h."},
    {"take_step", step, METH_VARARGS, "As in conjugate_residuals.h, with the two rows of weights in one array."},
    {"mirror_gap", gap_to_mirror, METH_VARARGS, "As in mirror.h."},
    {"supports", supports, METH_VARARGS, "Whether this processor runs the named instruction set."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&module); }
