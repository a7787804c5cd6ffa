"""A guess at the fill of a factorization, for less than one pass over the matrix."""

import numpy as np

from eed_mpi.matrices.entries import exchange
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Mask, Rows

_MOST_LEVELS = 40
_HUB = 10  # times the entries of an average row. A few such rows bring a whole mesh within a few levels


def separator_size(matrix: Matrix, node_size: int) -> int:
    """About the order of the largest dense block in a factor. A wrong guess costs time or a proof. Collective."""
    hubs = np.diff(matrix.block.indptr) > _HUB * matrix.nnz / matrix.n
    return min(
        matrix.rows.comm.allreduce(int(hubs.sum())) + _middle_level(matrix, node_size, hubs), _cycles(matrix) + 1
    )


def _cycles(matrix: Matrix) -> int:
    """The edges beyond a spanning tree's. Take out a row at each, and one more row splits the rest. Collective."""
    on_diagonal = matrix.rows.comm.allreduce(int(np.count_nonzero(matrix.diagonal())))
    return max(0, (matrix.nnz - on_diagonal) // 2 - (matrix.n - 1))


def _middle_level(matrix: Matrix, size: int, left_out: Mask) -> int:
    """The rows in the breadth-first level that splits the graph in half; 0 if it lies far out. Collective."""
    comm, nodes = matrix.rows.comm, Rows(matrix.rows.comm, matrix.rows.offsets // size)
    level = np.arange(nodes.start, nodes.stop) == nodes.n // 2
    seen = level | left_out[::size]
    for _ in range(_MOST_LEVELS):
        neighbours = matrix.block[size * np.flatnonzero(level)].indices // size
        is_own = (neighbours >= nodes.start) & (neighbours < nodes.stop)
        foreign = np.unique(neighbours[~is_own]).astype(np.int64)
        level = np.zeros(nodes.size, bool)
        level[np.r_[neighbours[is_own], exchange(comm, nodes.owners(foreign), foreign)[0]] - nodes.start] = True
        level &= ~seen
        seen |= level
        count, reached = nodes.sum(np.array([level.sum(), seen.sum()])).tolist()
        if not count or reached >= nodes.n / 2:
            return size * min(count, nodes.n - reached)
    return 0
