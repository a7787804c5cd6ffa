"""Follows modes from one problem to the next by their overlaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.problems.problem import Problem

_LEAST_OVERLAP = 0.5
_CHUNK = 24  # vectors


@dataclass(frozen=True)
class Weighed:
    """This rank's rows of MV. Single precision halves their memory, and gives overlaps to seven digits."""

    vectors: Any
    scale: float

    def overlaps(self, others: Any) -> Any:
        """This rank's share of them."""
        parts = [
            self.vectors[first : first + _CHUNK].conj() @ others.T for first in range(0, len(self.vectors), _CHUNK)
        ]
        return self.scale * np.concatenate([np.empty((0, len(others))), *parts])


def weighed_by(problem: Problem, vectors: Any) -> Weighed | None:
    """For the user's vectors. None without a mass matrix. Collective."""
    if problem.given.mass is None:
        return None
    users, scale = problem.users, 1 / (problem.rows.maximum(np.abs(vectors[:1])) or 1.0)
    weighed = np.empty(vectors.shape, np.complex64 if problem.is_complex else np.float32)
    for first in range(0, len(vectors), _CHUNK):
        ours = users.from_the_user(vectors[first : first + _CHUNK])
        products = users.for_the_user(
            np.array(list(problem.space.weigh_each(ours))).reshape(ours.shape), are_loads=True
        )
        np.divide(products, scale, out=weighed[first : first + _CHUNK], casting="same_kind")
    return Weighed(weighed, scale)


def _are_copies(values: Floats, radii: Floats) -> Any:
    return 1.0 * (np.abs(values[:, None] - values) <= radii[:, None] + radii)


def continuations(overlaps: Any, new: tuple[Floats, Floats], old: tuple[Floats, Floats]) -> tuple[Indices, Floats]:
    """From the overlap of each new vector with each old one, and the values and radii of both.

    Any mixture of a repeated eigenvalue's vectors is as good as another, so there the whole eigenspace counts.
    """
    from scipy.optimize import linear_sum_assignment

    squares = np.abs(overlaps) ** 2
    shared = np.maximum(_are_copies(*new) @ squares, squares @ _are_copies(*old))
    is_clear = shared >= _LEAST_OVERLAP**2
    rows, columns = linear_sum_assignment((shared + 1e-3 * squares) * is_clear, maximize=True)
    rows, columns = (places[is_clear[rows, columns]] for places in (rows, columns))
    indices, sizes = np.full(len(squares), -1), np.zeros(len(squares))
    indices[rows], sizes[rows] = columns, np.sqrt(shared[rows, columns])
    return indices, sizes
