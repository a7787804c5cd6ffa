"""Turns entries into rows that are known to be finite and symmetric."""

from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices import precision
from eed_mpi.matrices.entries import Entries, Triangle, deliver
from eed_mpi.matrices.rows import Mask, Rows
from eed_mpi.options import EPSILON
from eed_mpi.runtime.agreement import together

# Of the largest entry in the two rows. Leaves room for text files written with 14 digits.
_ROUNDING_ASYMMETRY = 512 * EPSILON
_ROUNDINGS = 8  # units in the last place of a coarser input: a scaling by D on both sides rounds a few times
_SAFE_MAGNITUDES = (1e-120, 1e120)  # squares of residuals must neither overflow nor vanish


def refuse_complex(what: str) -> MatrixError:
    return MatrixError(
        f"{what} is complex, and eed-mpi takes real symmetric matrices only. For a Hermitian X + iY, "
        "the real matrix [[X, -Y], [Y, X]] has the same eigenvalues, each twice."
    )


def check_real(dtype: Any) -> None:
    kind = np.dtype(dtype).kind
    if kind == "c":
        raise refuse_complex("The matrix")
    if kind not in "biuf":
        raise MatrixError(f"The matrix holds {np.dtype(dtype)}, not numbers. Give an array of real numbers.")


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


def _below_and_above(block: Any, layout: Rows) -> list[int]:
    loose = Entries.of_block(block, layout.start)
    return layout.sum(np.array([(loose.rows > loose.columns).sum(), (loose.rows < loose.columns).sum()])).tolist()


def _is_one_triangle(stored: Any, mirrored: Any, layout: Rows, entries: Entries) -> bool:
    """For a file that does not say. Collective."""
    if entries.triangle is Triangle.BOTH or not any(sides := _below_and_above(stored, layout)):
        return False
    if entries.triangle is Triangle.IF_UNMIRRORED:
        sides = _below_and_above((stored != 0).multiply(mirrored != 0), layout)
    if not all(sides):
        entries.notices.append("The file holds one triangle, and the other is taken as its mirror image.")
    return not all(sides)


def _refuse_one_triangle(stored: Any, layout: Rows) -> None:
    below, above = _below_and_above(stored, layout)
    if not (below and above) and below + above > 1:
        raise MatrixError(
            f"The matrix is not symmetric: it holds only the {'lower' if below else 'upper'} triangle, yet is "
            "stored as general. If the other triangle mirrors it, declare the file 'symmetric' or add that "
            "triangle. (--symmetrize takes (A + Aᵀ)/2, which would halve these entries.)"
        )


def _average(stored: Any, mirrored: Any, layout: Rows, symmetrize: bool, entries: Entries) -> Any:
    difference = Entries.of_block(stored - mirrored)
    gaps = np.abs(difference.values)
    if not layout.comm.allreduce(bool(gaps.any()), MPI.LOR):
        return stored
    # Each gap is seen from both of its rows, so it must be small beside both. One huge entry, such as
    # a penalty term, then cannot hide a real asymmetry elsewhere.
    row_scale = abs(stored).maximum(abs(mirrored)).max(axis=1).toarray().ravel() if layout.size else gaps
    given = entries.precision or precision.of_text(entries.values, layout.comm)
    serious = gaps > max(_ROUNDING_ASYMMETRY, _ROUNDINGS * given.epsilon) * row_scale[difference.rows]
    worst = (False, 0.0, "")
    if gaps.any():
        at = np.argmax(gaps * serious if serious.any() else gaps)
        row, column = int(difference.rows[at]), int(difference.columns[at])
        i, j = row + layout.start + 1, column + 1
        entry = f"entry ({i}, {j}) is {stored[row, column]:.17g} and ({j}, {i}) is {mirrored[row, column]:.17g}"
        worst = (bool(serious.any()), float(gaps[at]), entry)
    is_serious, gap, entry = max(layout.comm.allgather(worst))
    if is_serious and not symmetrize:
        _refuse_one_triangle(stored, layout)
        raise MatrixError(f"The matrix is not symmetric: {entry}. To solve for (A + Aᵀ)/2, add --symmetrize.")
    cause = "was not symmetric" if is_serious else f"was symmetric only up to rounding in {given.name}"
    entries.notices.append(f"The matrix {cause} (largest difference {gap:.1e}), so (A + Aᵀ)/2 is used.")
    return (stored + mirrored) * 0.5


def symmetric_rows(entries: Entries, layout: Rows, symmetrize: bool) -> Any:
    """This rank's rows of the whole symmetric matrix. Adds to `entries.notices`. Collective."""
    _check_values(entries, layout.comm)
    stored, mirrored = deliver(entries, layout), deliver(entries.transposed(), layout)
    if entries.triangle is Triangle.ONE or _is_one_triangle(stored, mirrored, layout, entries):
        return _mirror(stored, mirrored, layout)
    return _average(stored, mirrored, layout, symmetrize, entries)


def diagonal_block(values: Any, layout: Rows) -> Any:
    """This rank's rows of a diagonal matrix, with zeros stored too."""
    columns = np.arange(layout.start, layout.stop)
    return scipy.sparse.csr_matrix((values, columns, np.arange(layout.size + 1)), (layout.size, layout.n))


def graph_laplacian(weights: Any, layout: Rows, notices: list[str]) -> Any:
    """D − W, in which loops cancel. Collective."""
    if layout.size:
        weights = weights - diagonal_block(weights.diagonal(layout.start), layout)
    if layout.comm.allreduce(bool((weights.data < 0).any()), MPI.LOR):
        notices.append("--laplacian met negative weights. If the matrix is a Laplacian already, drop the flag.")
    weights.sort_indices()
    return diagonal_block(np.asarray(weights.sum(axis=1)).ravel(), layout) - weights
