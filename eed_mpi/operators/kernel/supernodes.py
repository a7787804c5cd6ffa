"""Makes an LDLᵀ factor in PETSc's layout, and solves with one, on the kernel (see supernodes.h)."""

from collections.abc import Callable

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.operators.kernel import _native


def _narrow(indices: Indices) -> Indices:
    return indices.astype(np.int32)


class Supernodes:
    def __init__(self, widths: Indices, tail_lengths: Indices, tails: Indices, order: Indices) -> None:
        """The factor's row k is row `order[k]` of the matrix."""
        self._pattern = (_narrow(widths), _narrow(tail_lengths), _narrow(tails), _narrow(order))
        fronts = widths.astype(np.int64) + tail_lengths
        self._entries = int(fronts @ widths - (fronts - tail_lengths - 1) @ widths // 2)
        self._work = np.empty(len(order) + int(fronts.max()))

    @classmethod
    def of_rows(cls, pointers: Indices, columns: Indices, order: Indices) -> "Supernodes":
        """From a factor's compressed rows, each with its diagonal last."""
        lengths = np.diff(pointers)
        continued = (lengths[:-1] == lengths[1:] + 1) & (columns[pointers[:-2]] == np.arange(1, len(order)))
        lasts = np.flatnonzero(np.r_[~continued, True])
        tails = lengths[lasts] - 1
        return cls(np.diff(lasts, prepend=-1), tails, columns[runs(pointers[lasts], tails)], order)

    def factor(self, pointers: Indices, columns: Indices, entries: Floats, shift: float) -> tuple[int, Floats] | None:
        """Of these compressed rows less the shift: the negative pivots and the values. None if a pivot is null."""
        values = np.empty(self._entries)
        negative = _native.eliminate(*self._pattern, pointers, columns, entries, shift, values)
        return None if negative < 0 else (negative, values)

    def solver(self, values: Floats, scaling: Floats) -> Callable[[Floats, Floats], None]:
        """For a matrix that was scaled on both sides. It writes the solution for its first argument into the second."""
        arrays = *self._pattern, scaling[self._pattern[-1]], values
        return lambda x, out: _native.substitute(*arrays, x, out, self._work)


def runs(starts: Indices, lengths: Indices) -> Indices:
    """The indices of these runs, one after another."""
    offsets = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return offsets + np.arange(len(offsets))
