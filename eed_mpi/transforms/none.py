"""f(A) = A: the paper to the letter."""

from typing import Any

from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.problem import Problem
from eed_mpi.transforms.base import Transform


class Identity(Transform):
    name = "none"
    patience = 50_000

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._problem.multiply(x, out)

    def value(self, eigenvalues: Any) -> Any:
        return eigenvalues

    def shifts(self, eigenvalues: Floats, mu: float) -> Floats:
        return mu - eigenvalues

    def tolerance(self, residual: float, lower: float, upper: float) -> float:
        return 0.9 * residual  # the rest is for what locking and rounding add
