"""f = −T_d on an interval above the wanted one, scaled so that f(limit) = −1.

The degree is even, so an eigenvalue above the assumed top of the spectrum comes out lowest of all,
is found at once, and gives the underestimate away.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.products import Operator
from eed_mpi.options import EPSILON
from eed_mpi.planning import costs

_LEAST_GROWTH = 4.0
_HIGHEST_DEGREE = 600


@dataclass(frozen=True)
class Design:
    degree: int
    growth: float
    bottom: float
    limit: float
    cut: float  # the damped interval runs from here to `top`
    top: float
    cost: float  # modelled seconds for the whole solve


def safe_ratio(tol: float) -> float:
    """The largest f(λ₁)/f(limit) whose rounding errors leave the top of the interval within `tol`."""
    return min(1e6, max(3.0, tol / (100 * EPSILON)))


def design(bottom: float, limit: float, top: float, count: float, ratio: float, operator: Operator) -> Design:
    """Balance the products, which grow with the degree, against the dense work, which shrinks with it.

    T_d grows like cosh(d·angle), so `growth` below is d·angle at λ₁ and `lead` is the same at the limit.
    """
    top = max(top, limit + (limit - bottom) / 2)
    width = max(limit - bottom, (top - limit) * (_LEAST_GROWTH / (2 * _HIGHEST_DEGREE)) ** 2)
    angle = 2 * math.asinh(math.sqrt(width / (top - limit)))
    least = _LEAST_GROWTH * (1 + min(1.0, count / 150))  # many pairs must not outgrow the basis
    dense = costs.dense_step(int(operator.rows.counts.max()), count, 2 * least)
    best = math.sqrt(5.4 * dense * angle / operator.cost)
    # With the lead below, f(λ₁)/f(limit) is about e^(0.82·growth).
    growth = min(max(best, least), math.log(ratio) / 0.82, _HIGHEST_DEGREE * angle)
    degree = 2 * max(1, int(growth / angle / 2))
    lead = max(1.2, 0.2 * degree * angle)
    cut = limit + (top - limit) * math.tanh(lead / degree / 2) ** 2
    growth = min(degree * angle, 20.0)
    cost = costs.steps(count, growth) * (degree * operator.cost + dense)
    return Design(degree, growth, limit - width, limit, cut, top, cost)


class Chebyshev:
    name = "chebyshev"
    patience = 5_000

    def __init__(self, operator: Operator, plan: Design) -> None:
        self._operator, self.plan, self.degree, self.growth = operator, plan, plan.degree, plan.growth
        self._centre, self._radius = (plan.top + plan.cut) / 2, (plan.top - plan.cut) / 2
        self._height = float(self._polynomial(plan.limit))
        self._steps = np.tile([2 / self._radius, -2 * self._centre / self._radius, -1.0], (plan.degree, 1))
        self._steps[0] *= [0.5, 0.5, 0.0]
        self._steps[-1] /= -self._height
        self.ratio = -float(self.value(plan.bottom))
        self._largest = 1e3 * self.ratio
        self.reach = plan.limit + (plan.cut - plan.limit) / 2
        self.overflowed = False

    def _polynomial(self, eigenvalues: Any) -> Any:
        with np.errstate(over="ignore"):
            distance = np.abs(self._centre - eigenvalues) / self._radius
            inside, outside = np.arccos(np.minimum(distance, 1)), np.arccosh(np.maximum(distance, 1))
            return np.cos(self.degree * inside) * np.cosh(self.degree * outside)

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        with np.errstate(over="ignore", invalid="ignore"):
            self._operator.recur(self._steps, x, out)
            if not out @ out < self._largest**2:
                self.overflowed = True
                self._operator.forget()
                out[:] = x

    def value(self, eigenvalues: Any) -> Any:
        return -self._polynomial(eigenvalues) / self._height

    def shifts(self, eigenvalues: Floats, mu: float) -> Floats:
        """The paper's μ = f(λ₁) + ‖f(A)‖ is 0, in the middle of the damped values."""
        return -self.value(eigenvalues)

    def tolerance(self, residual: float, limit: float) -> float:
        gap = -float(self.value(limit)) - 1 / self._height
        return gap * min(1e-5, 0.25 * residual / (self.plan.top - self.plan.bottom))

    def fits(self, eigenvalues: Floats) -> bool:
        too_high = eigenvalues > self.plan.top
        return not (too_high.any() or (self.value(eigenvalues) < -self._largest / 30).any())

    def close(self) -> None:
        """Nothing is held."""
