"""Solves with a Cholesky factor in PETSc's layout, on the kernel (see substitute.h)."""

from collections.abc import Callable

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.operators.kernel import _native


class Supernodes:
    def __init__(self, pointers: Indices, columns: Indices, order: Indices, scaling: Floats) -> None:
        """From the factor's pattern. Its row k is row `order[k]` of a matrix that was scaled on both sides."""
        lengths, n = np.diff(pointers), len(order)
        continued = (lengths[:-1] == lengths[1:] + 1) & (columns[pointers[:-2]] == np.arange(1, n))
        lasts = np.flatnonzero(np.r_[~continued, True])
        self._widths = np.diff(lasts, prepend=-1).astype(np.int32)
        self._tail_lengths = tails = (lengths[lasts] - 1).astype(np.int32)
        starts = np.repeat(pointers[lasts] - (np.cumsum(tails) - tails), tails)
        self._tails = columns[starts + np.arange(len(starts))].astype(np.int32)
        self._order, self._scaling = order.astype(np.int32), scaling[order]
        self._work = np.empty(n + int(lengths.max()))

    def solver(self, values: Floats) -> Callable[[Floats, Floats], None]:
        """For a factor with these values. It writes the solution for its first argument into the second."""
        arrays = self._widths, self._tail_lengths, self._tails, self._order, self._scaling, values
        return lambda x, out: _native.substitute(*arrays, x, out, self._work)
