"""Turns entries into rows that are known to be finite and symmetric."""

from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.kernels._native import lib
from eed_mpi.kernels.native import pointer
from eed_mpi.matrices import precision
from eed_mpi.matrices.asymmetry import below_and_above, refusal
from eed_mpi.matrices.entries import Entries, Triangle, deliver, exchange, with_values
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.rows import Floats, Mask, Rows
from eed_mpi.options import EPSILON
from eed_mpi.runtime.agreement import together

# Of the largest entry in the two rows. Leaves room for text files written with 14 digits.
_ROUNDING_ASYMMETRY = 512 * EPSILON
_ROUNDINGS = 8  # units in the last place of a coarser input: a scaling by D on both sides rounds a few times
_CANCELLED = (1e-10, 1e-6)  # of a row: the gap that cancellation explains, and the same where small entries show it
_SHARE_ROUNDED = 0.2
_SHORT_ROW = 16  # entries
_SAFE_MAGNITUDES = (1e-120, 1e120)  # squares of residuals must neither overflow nor vanish


def check_numbers(dtype: Any) -> None:
    if np.dtype(dtype).kind not in "biufc":
        raise MatrixError(f"The matrix holds {np.dtype(dtype)}, not numbers. Give an array of real or complex numbers.")


def _position(entries: Entries, where: Mask) -> str:
    first = np.argmax(where)
    return f"({entries.rows[first] + 1}, {entries.columns[first] + 1})"


def _check_values(entries: Entries, comm: MPI.Comm) -> None:
    with together(comm):
        if (bad := ~np.isfinite(entries.values)).any():
            value = "NaN" if np.isnan(entries.values[bad][0]) else "infinite"
            raise MatrixError(f"Entry {_position(entries, bad)} is {value}. Every entry must be a finite number.")
    largest = comm.allreduce(np.abs(entries.values).max(initial=0.0), MPI.MAX)
    if largest and not _SAFE_MAGNITUDES[0] < largest < _SAFE_MAGNITUDES[1]:
        raise MatrixError(f"The largest entry is {largest:.1e}. Scale the matrix to between 1e-120 and 1e120.")


def _mirror(stored: Any, mirrored: Any, layout: Rows) -> Any:
    mirrored.data[mirrored.indices == Entries.of_block(mirrored, layout.start).rows] = 0
    mirrored.eliminate_zeros()
    with together(layout.comm):
        twice = Entries.of_block((stored != 0).multiply(mirrored != 0), layout.start)
        if twice.values.any():
            raise MatrixError(
                f"The file says it is symmetric, yet it holds both triangles: entry "
                f"{_position(twice, twice.values != 0)} and its mirror image. They could be copies or parts of a sum. "
                "Keep one triangle, or declare the matrix 'general'."
            )
    return stored + mirrored


def _is_one_triangle(stored: Any, mirrored: Any, layout: Rows, entries: Entries) -> bool:
    """For a file that does not say. Collective."""
    if entries.triangle is Triangle.BOTH or not any(sides := below_and_above(stored, layout)):
        return False
    if entries.triangle is Triangle.IF_UNMIRRORED:
        sides = below_and_above((stored != 0).multiply(mirrored != 0), layout)
    if not all(sides) and entries.triangle is not Triangle.USUALLY_ONE:
        entries.notices.append("The file holds one triangle, and the other is taken as its mirror image.")
    return not all(sides)


def _is_cancellation(stored: Any, difference: Entries, row_scale: Floats, layout: Rows) -> bool:
    """Whether the `difference` is what rounding leaves in TᵀKT: slight, and in a large share of its entries.

    Those are far smaller than the terms of their sums, so the small ones are as far off as the large ones, and a
    rigid-body mode's row is nothing but rounding. Collective.
    """
    comm, gaps, scales = layout.comm, np.abs(difference.values), row_scale[difference.rows]
    if comm.allreduce(len(gaps)) < max(_SHARE_ROUNDED * comm.allreduce(stored.nnz), 3):
        return False
    typical = comm.allreduce(float(np.median(scales)) if len(gaps) else 0.0, MPI.MAX)
    worst = layout.maximum(gaps / np.maximum(scales, typical))
    entries = np.abs(np.ravel(stored[difference.rows, difference.columns])) if len(gaps) else gaps
    spares_none = comm.allreduce(bool((gaps > 100 * worst * entries).any()), MPI.LOR)
    return worst <= _CANCELLED[spares_none]


def _average(stored: Any, mirrored: Any, layout: Rows, symmetrize: bool, entries: Entries) -> Any:
    difference = Entries.of_block(stored - mirrored)
    gaps = np.abs(difference.values)
    if not layout.comm.allreduce(bool(gaps.any()), MPI.LOR):
        return stored
    # Each gap is seen from both of its rows, so it must be small beside both. One huge entry, such as
    # a penalty term, then cannot hide a real asymmetry elsewhere.
    row_scale = np.maximum(row_maxima(abs(stored)), row_maxima(abs(mirrored)))
    noticeable = gaps > _ROUNDING_ASYMMETRY * row_scale[difference.rows]
    if not layout.comm.allreduce(bool(noticeable.any()), MPI.LOR):  # as any assembly in double precision leaves it
        return (stored + mirrored) * 0.5
    given = entries.precision or precision.of_text(entries.values.view(float), layout.comm)
    if given == precision.DOUBLE:
        given = precision.of_doubles(stored.multiply(stored != mirrored).data.view(float), layout.comm)
    serious = noticeable & (gaps > _ROUNDINGS * given.epsilon * row_scale[difference.rows])
    worst = (False, 0.0, "")
    if gaps.any():
        at = np.argmax(gaps * serious if serious.any() else gaps)
        row, column = int(difference.rows[at]), int(difference.columns[at])
        i, j = row + layout.start + 1, column + 1
        entry = (
            f"entry ({i}, {j}) is {stored[row, column]:.17g} and ({j}, {i}) is {np.conj(mirrored[row, column]):.17g}"
        )
        worst = (bool(serious.any()), float(gaps[at]), entry)
    is_serious, gap, entry = max(layout.comm.allgather(worst))
    kind, mean = ("Hermitian", "(A + Aᴴ)/2") if np.iscomplexobj(entries.values) else ("symmetric", "(A + Aᵀ)/2")
    cause = f"was {kind} only up to rounding in {given.name}"
    if is_serious and _is_cancellation(stored, difference, row_scale, layout):
        cause = f"was {kind} only up to rounding, as a reduced model is"
    elif is_serious and symmetrize:
        cause = f"was not {kind}"
    elif is_serious:
        raise refusal(stored, mirrored, layout, entry, gap)
    entries.notices.append(f"The matrix {cause} (largest difference {gap:.1e}), so {mean} is used.")
    return (stored + mirrored) * 0.5


def beside_the_diagonal(block: Any, layout: Rows) -> Floats:
    """The size of each row's largest entry there."""
    is_off = block.indices != np.repeat(np.arange(layout.start, layout.stop), np.diff(block.indptr))
    return row_maxima(with_values(block, np.abs(block.data) * is_off))


def without_couplings(block: Any, layout: Rows, chosen: Mask) -> Any:
    """With nothing beside the diagonal in these rows and in their columns. Collective."""
    ghosts, rows = Ghosts(layout, block), np.repeat(np.arange(layout.size), np.diff(block.indptr))
    is_cut = (chosen[rows] | ghosts.at_columns(chosen)) & (block.indices != layout.start + rows)
    cut = type(block)((block.data * ~is_cut, block.indices, block.indptr), block.shape, copy=True)
    cut.eliminate_zeros()
    return cut


def _average_of_the_rest(stored: Any, mirrored: Any, layout: Rows, entries: Entries) -> Any:
    """Without the rows that were emptied but for their diagonal while their columns were not, or the reverse.

    None unless those are the whole fault. They are added to `entries.one_sided`. Collective.
    """
    is_bare, column_is_bare = (beside_the_diagonal(block, layout) == 0 for block in (stored, mirrored))
    for one_sided in (is_bare & ~column_is_bare, column_is_bare & ~is_bare):
        if layout.first(one_sided) is None:
            continue
        rest = [without_couplings(block, layout, one_sided) for block in (stored, mirrored)]
        if layout.first(beside_the_diagonal(rest[0], layout) > 0) is not None:
            with suppress(MatrixError):
                block = _average(rest[0], rest[1], layout, False, entries)
                entries.one_sided.extend(
                    chain(*layout.comm.allgather((layout.start + np.flatnonzero(one_sided)).tolist()))
                )
                return block
    return None


def row_maxima(block: Any) -> Floats:
    """The size of each row's largest entry."""
    maxima, filled = np.zeros(block.shape[0]), np.diff(block.indptr) > 0
    if block.nnz:
        values, starts = block.data[: block.nnz], block.indptr[:-1][filled]
        if np.iscomplexobj(values) or block.nnz < _SHORT_ROW * len(starts):  # or a second pass costs more than a copy
            maxima[filled] = np.maximum.reduceat(np.abs(values), starts)
        else:
            maxima[filled] = np.maximum(np.maximum.reduceat(values, starts), -np.minimum.reduceat(values, starts))
    return maxima


def make_symmetric(block: Any, layout: Rows) -> bool:
    """In place, if these real rows have a symmetric pattern and differ from their mirror images only by rounding.

    That is the usual case, and takes a tenth of the time of `symmetric_rows`. Otherwise nothing changes. Collective.
    """
    comm = layout.comm
    is_plain = block.dtype == float and block.indices.dtype == np.int32 and block.has_canonical_format
    if not comm.allreduce(bool(is_plain and block.data.flags.c_contiguous), MPI.LAND):
        return False
    scale = row_maxima(block)
    if not _SAFE_MAGNITUDES[0] < layout.maximum(np.nan_to_num(scale, nan=np.inf)) < _SAFE_MAGNITUDES[1]:
        return False
    square = [(layout.size, layout.start, *map(pointer, (block.indptr, block.indices, block.data)))], pointer(scale)
    gap, places, images = lib.mirror_gap(*square, False), np.empty(0, int), np.empty(0)
    if comm.size > 1:
        places = np.flatnonzero((block.indices < layout.start) | (block.indices >= layout.stop))
        rows, columns = np.searchsorted(block.indptr, places, "right") - 1, block.indices[places]
        *where, images = exchange(comm, layout.owners(columns), columns, rows + layout.start, block.data[places])
        order = np.lexsort(where[::-1])
        matches = np.array_equal(where[0][order], rows + layout.start) and np.array_equal(where[1][order], columns)
        gaps = np.abs(block.data[places] - (images := images[order])) if matches else None
        gap = np.inf if gaps is None else np.max(gaps / np.maximum(scale[rows], 1e-300), initial=gap)
    if comm.allreduce(float(gap), MPI.MAX) > _ROUNDING_ASYMMETRY:
        return False
    if gap:
        lib.mirror_gap(*square, True)
        block.data[places] = (block.data[places] + images) * 0.5
    block.eliminate_zeros()
    return True


def symmetric_rows(entries: Entries, layout: Rows, symmetrize: bool) -> Any:
    """This rank's rows of the whole symmetric or Hermitian matrix. Adds to `entries.notices`. Collective."""
    _check_values(entries, layout.comm)
    is_complex = layout.comm.allreduce(bool(np.iscomplexobj(entries.values) and entries.values.imag.any()), MPI.LOR)
    entries = replace(
        entries, values=entries.values.astype(complex) if is_complex else np.ascontiguousarray(entries.values.real)
    )
    stored = deliver(entries, layout)
    if entries.triangle not in (Triangle.ONE, Triangle.ONE_CONJUGATED) and make_symmetric(stored, layout):
        return stored
    mirrored = deliver(entries.transposed(), layout)
    if entries.triangle in (Triangle.ONE, Triangle.ONE_CONJUGATED) or _is_one_triangle(
        stored, mirrored, layout, entries
    ):
        conjugated = is_complex and entries.triangle is not Triangle.ONE
        stored = _mirror(stored, mirrored.conj() if conjugated else mirrored, layout)
        if not is_complex:
            return stored
        mirrored = deliver(Entries.of_block(stored, layout.start).transposed(), layout)  # to judge the diagonal too
    mirrored = mirrored.conj() if is_complex else mirrored
    try:
        block = _average(stored, mirrored, layout, symmetrize, entries)
    except MatrixError:
        if (block := _average_of_the_rest(stored, mirrored, layout, entries)) is None:
            raise
    is_real_after_all = is_complex and not layout.comm.allreduce(bool(block.data.imag.any()), MPI.LOR)
    return block.real if is_real_after_all else block


def diagonal_block(values: Any, layout: Rows) -> Any:
    """This rank's rows of a diagonal matrix, with zeros stored too."""
    columns = np.arange(layout.start, layout.stop)
    return scipy.sparse.csr_matrix((values, columns, np.arange(layout.size + 1)), (layout.size, layout.n))
