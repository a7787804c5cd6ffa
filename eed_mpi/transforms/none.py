"""f(A) = A: the paper to the letter."""

from typing import Any

from eed_mpi.matrices.rows import Floats
from eed_mpi.problems.problem import Problem
from eed_mpi.transforms.base import Transform


class Identity(Transform):
    name = "none"
    stall_steps = 50_000

    def __init__(self, problem: Problem, origin: float = 0.0) -> None:
        """With a mass matrix, SLEPc multiplies each start by f(A), so `origin` moves f's zero beyond the spectrum."""
        self._problem, self._origin = problem, origin

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._problem.multiply(x, out)
        if self._origin:
            out -= self._origin * x

    def value(self, eigenvalues: Any) -> Any:
        return eigenvalues - self._origin

    def shifts(self, eigenvalues: Floats, mu: float) -> Floats:
        return mu - eigenvalues

    def tolerance(self, residual: float, lower: float, upper: float) -> float:
        return 0.9 * residual  # the rest is for what locking and rounding add
