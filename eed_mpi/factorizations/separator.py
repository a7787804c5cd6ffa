"""A guess at the fill of a factorization, for a few products and no analysis."""

import numpy as np

from eed_mpi.kernels.products import Operator
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Mask

_MOST_LEVELS = 40
_HUB = 10  # times the entries of an average row. A few such rows bring a whole mesh within a few levels


def separator_size(matrix: Matrix, operator: Operator) -> int:
    """About the order of the largest dense block in a factor. A wrong guess costs time or a proof. Collective."""
    hubs = np.diff(matrix.block.indptr) > _HUB * matrix.nnz / matrix.n
    return min(matrix.rows.comm.allreduce(int(hubs.sum())) + _middle_level(operator, hubs), _cycles(matrix) + 1)


def _cycles(matrix: Matrix) -> int:
    """The edges beyond a spanning tree's. Take out a row at each, and one more row splits the rest. Collective."""
    on_diagonal = matrix.rows.comm.allreduce(int(np.count_nonzero(matrix.diagonal())))
    return max(0, (matrix.nnz - on_diagonal) // 2 - (matrix.n - 1))


def _middle_level(operator: Operator, left_out: Mask) -> int:
    """The rows in the breadth-first level that splits the graph in half; 0 if it lies far out. Collective."""
    rows = operator.rows
    weights, product = rows.random(0), np.empty(rows.size)  # random, so that entries do not cancel
    level = np.arange(rows.start, rows.stop) == rows.n // 2
    seen = level | left_out
    for _ in range(_MOST_LEVELS):
        operator.multiply(weights * level, product)
        level = (product != 0) & ~seen
        seen = seen | level
        size, reached = rows.sum(np.array([level.sum(), seen.sum()])).tolist()
        if not size or reached >= rows.n / 2:
            return min(size, rows.n - reached)
    return 0
