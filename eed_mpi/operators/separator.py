"""A guess at the fill of a factorization, for a few products and no analysis."""

import numpy as np

from eed_mpi.operators.products import Operator

_MOST_LEVELS = 40


def separator_size(operator: Operator) -> int:
    """The rows in the breadth-first level that splits the graph in half; 0 if it lies far out. Collective.

    On a mesh, a factor holds a dense block of nearly this order. On a tree it need not, so this is a
    guess, and may only ever cost the proof that a count would have given.
    """
    rows = operator.rows
    weights, product = rows.random(0), np.empty(rows.size)  # random, so that entries do not cancel
    seen = level = np.arange(rows.start, rows.stop) == rows.n // 2
    for _ in range(_MOST_LEVELS):
        operator.multiply(weights * level, product)
        level = (product != 0) & ~seen
        seen = seen | level
        size, reached = rows.sum(np.array([level.sum(), seen.sum()])).tolist()
        if not size or reached >= rows.n / 2:
            return min(size, rows.n - reached)
    return 0
