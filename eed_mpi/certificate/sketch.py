"""The overlaps of many pairs, estimated at a cost for each that does not depend on the others.

For a matrix Ω of normal numbers with the variance 1/columns, ‖Ωᵀx‖² estimates ‖x‖². So the few random sums S = V̂Ω
stand in for all of V̂, in SᵀMv = Ωᵀ(V̂ᵀMv).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.deflation.basis import Shelf, blocks_on
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.problems.problem import Problem

COLUMNS = 32  # an estimate of ω then has a standard deviation of an eighth at the most
_LEAST_SKETCHED = (200, 4e9)  # pairs, and the rows times their square, below which the Gram matrix costs little


def is_worth_sketching(n: int, pairs: float) -> bool:
    return pairs >= _LEAST_SKETCHED[0] and n * pairs**2 >= _LEAST_SKETCHED[1]


def random_sums(vectors: Floats, *seed: int) -> Floats:
    return _weights(len(vectors), *seed).T @ vectors


def _weights(count: int, *seed: int) -> Floats:
    return np.random.default_rng([0, *seed]).standard_normal((count, COLUMNS)) / math.sqrt(COLUMNS)


class Sketch:
    """Collective throughout."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._space, self._seed = problem.space, seed
        self.sums = np.zeros((COLUMNS, problem.rows.size))

    def _weights(self, records: Any) -> Floats:
        return _weights(len(records), self._seed, *records[["task", "order_found"]][0].tolist())

    def _squares(self, records: Any, vectors: Floats, times: float = 1.0) -> Floats:
        seen = times * self._space.inner(vectors, self.sums) - self._weights(records)
        return self._space.rows.agreed(np.sum(np.abs(seen) ** 2, axis=1))

    def add(self, shelf: Shelf, records: Any) -> None:
        """Note in each record what its pair adds to ω². Those of one block share their overlaps equally."""
        for part, vectors in blocks_on(shelf, records):
            # An overlap with an earlier vector stands twice in the Gram matrix, so the earlier sums count √2 times.
            weights = self._weights(part).T
            self._space.subtract(-weights / math.sqrt(2), vectors, self.sums)
            part["overlap"] = self._squares(part, vectors, math.sqrt(2))
            self._space.subtract(weights * (1 / math.sqrt(2) - 1), vectors, self.sums)

    def overlaps_with_all(self, shelf: Shelf, records: Any) -> Floats:
        """The squares for each of the pairs that it holds, which were added in one call."""
        return np.concatenate([self._squares(part, block) for part, block in blocks_on(shelf, records)])

    def join(self, sums: Floats) -> float:
        """Take in another sketch. Returns what the overlaps between the two add to ω²."""
        between = 2 * float(np.linalg.norm(self._space.inner(self.sums, sums))) ** 2
        self.sums += sums
        return self._space.rows.agreed(between)


@dataclass(frozen=True)
class SketchedPairs:
    """What the certificate needs of `AcceptedPairs`, without their square matrices."""

    values: Floats
    residuals: Floats
    squares: Floats  # that each pair adds to ω²

    @classmethod
    def of(cls, records: Any) -> "SketchedPairs":
        return cls(records["value"], records["residual"], records["overlap"])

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
