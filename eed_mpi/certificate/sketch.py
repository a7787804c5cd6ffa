"""The overlaps of many pairs, estimated at a cost for each that does not depend on the others.

For a matrix Ω of normal numbers with the variance 1/columns, ‖Ωᵀx‖² estimates ‖x‖². So the few random sums S = V̂Ω
stand in for all of V̂, in SᵀMv = Ωᵀ(V̂ᵀMv).
"""

import math
from dataclasses import dataclass

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.problems.problem import Problem

COLUMNS = 32  # an estimate of ω then has a standard deviation of an eighth at the most
_AT_ONCE = 96  # vectors


def sketched_overlaps(problem: Problem, vectors: Floats, seed: int, at_once: int = _AT_ONCE) -> Floats:
    """What each vector adds to ω². Those that are taken at once share their overlaps equally. Collective."""
    space, random = problem.space, np.random.default_rng([seed, at_once])
    squares, earlier = np.empty(len(vectors)), np.zeros((COLUMNS, problem.rows.size))
    for first in range(0, len(vectors), at_once):
        part = vectors[first : first + at_once]
        weights = random.standard_normal((len(part), COLUMNS)) / math.sqrt(COLUMNS)
        sums = space.weigh_all(weights.T @ part)
        seen = space.project(part, sums + earlier) - weights
        squares[first : first + at_once] = np.sum(np.abs(seen) ** 2, axis=1)
        earlier += math.sqrt(2) * sums  # such an overlap stands twice in the Gram matrix
    return problem.rows.agreed(squares)


@dataclass(frozen=True)
class SketchedPairs:
    """What the certificate needs of `AcceptedPairs`, without their square matrices."""

    values: Floats
    residuals: Floats
    squares: Floats  # that each pair adds to ω²

    def __len__(self) -> int:
        return len(self.values)

    def overlaps(self) -> Floats:
        return self.squares

    @property
    def omega(self) -> float:
        return math.sqrt(self.squares.sum())

    def subset(self, kept: Indices) -> "SketchedPairs":
        return SketchedPairs(self.values[kept], self.residuals[kept], self.squares[kept])

    def deflated_residuals(self, mu: float) -> Floats:
        """By the triangle inequality, and as if every overlap had the largest shift."""
        largest_shift = np.abs(mu - self.values).max(initial=0)
        return self.residuals + largest_shift * np.sqrt((1 + self.omega) * self.squares / 2)
