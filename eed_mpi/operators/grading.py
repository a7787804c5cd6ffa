"""The size of each row's entries, which tells a graded matrix from one that is merely stiff."""

from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Rows

_EXPONENTS = 2200  # more than a double has


def row_maxima(block: Any, values: Floats) -> Floats:
    """Of nonnegative `values`, one for each entry of `block`."""
    maxima, filled = np.zeros(block.shape[0]), np.diff(block.indptr) > 0
    maxima[filled] = np.maximum.reduceat(values, block.indptr[:-1][filled]) if len(values) else 0
    return maxima


def row_sizes(matrix: Matrix) -> Floats:
    """Sizes w with |aᵢⱼ| ≤ √(wᵢwⱼ): the diagonal of a definite matrix, and the largest entry beside a zero one.

    A row's largest entry would not do, since in D·B·D it grows with the row's neighbours. Collective.
    """
    ghosts, diagonal = Ghosts(matrix.rows, matrix.block), np.abs(matrix.diagonal())
    entries, opposite = np.abs(ghosts.block.data), ghosts.fetch(diagonal)[ghosts.block.indices]
    ratios = entries / np.maximum(np.maximum(opposite, entries), np.finfo(float).tiny)
    return np.maximum(diagonal, row_maxima(ghosts.block, entries * ratios))


def quantiles(rows: Rows, sizes: Floats) -> tuple[float, float, float]:
    """Of the nonzero sizes: the least, and to a factor of two the first percentile and quartile. Collective."""
    sizes = sizes[sizes > 0]
    counts = np.cumsum(rows.sum(np.bincount(np.frexp(sizes)[1] + _EXPONENTS // 2, minlength=_EXPONENTS)))
    if not counts[-1]:
        return 0.0, 0.0, 0.0
    finest = rows.comm.allreduce(float(sizes.min(initial=np.inf)), MPI.MIN)
    small, typical = np.ldexp(1.0, np.searchsorted(counts, counts[-1] * np.array([0.01, 0.25])) - _EXPONENTS // 2)
    return finest, float(small), float(typical)
