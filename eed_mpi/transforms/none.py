"""f(A) = A: the paper to the letter."""

import math
from typing import Any

from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.products import Operator


class Identity:
    name = "none"
    reach = math.inf
    overflowed = False
    ratio = 1.0
    growth = 0.0
    patience = 50_000

    def __init__(self, operator: Operator) -> None:
        self.apply = operator.multiply

    def value(self, eigenvalues: Any) -> Any:
        return eigenvalues

    def shifts(self, eigenvalues: Floats, mu: float) -> Floats:
        return mu - eigenvalues

    def tolerance(self, residual: float, limit: float) -> float:
        return 0.9 * residual  # the rest is for what locking and rounding add

    def fits(self, eigenvalues: Floats) -> bool:
        return True

    def close(self) -> None:
        """Nothing is held."""
