"""Polynomial filters: one Chebyshev polynomial at the low end, and a sum of them for a band inside."""

import itertools
import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.special import i0

from eed_mpi.kernels.products import clenshaw_steps
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.filters import BandFilter, EdgeFilter, angle_of
from eed_mpi.problems.problem import Problem, Variable
from eed_mpi.transforms.base import Transform

_OVERFLOW = 1e3  # times the filter's largest value on the estimated spectrum
_BISECTIONS = 12
_SAMPLES = 17
_LEAST_EDGE = 0.25  # of the spike's height, times I₀(β); the designs reach about 0.45 to 2
_OFF_CENTRE = 0.0043  # of the band's width, or a symmetric spectrum would map in pairs to equal values
_SIDE_LOBES = 0.3  # of the band filter's value at the ends of its band


class _Polynomial(Transform):
    name = "chebyshev"
    stall_steps = 5_000

    def __init__(self, problem: Problem, variable: Variable, width: float) -> None:
        """`width` is that of A's spectrum."""
        self._problem, self._variable, self._width = problem, variable, width

    def _use(self, steps: Floats, largest: float) -> None:
        self._steps, self._largest, self.degree = steps, _OVERFLOW * largest, len(steps)

    @abstractmethod
    def _polynomial(self, points: Any) -> Any:
        """f, as a function of the variable."""

    def value(self, eigenvalues: Any) -> Any:
        return self._polynomial(self._variable.of(eigenvalues))

    def _relative_tolerance(self, residual: float) -> float:
        return min(1e-5, 0.25 * residual / self._width)

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        with np.errstate(over="ignore", invalid="ignore"):
            self._variable.recur(self._steps, x, out)
            if not self._problem.space.least_square(out) <= self._largest**2 * max(
                1.0, self._problem.space.least_square(x)
            ):
                self.overflowed = True
                self._problem.forget()
                out[:] = x


class EdgeChebyshev(_Polynomial):
    """f = −T_d on an interval above the wanted one, scaled so that f(limit) = −1.

    The degree is even, so an eigenvalue above the assumed top of the spectrum comes out lowest of all,
    is found at once, and gives the underestimate away.
    """

    def __init__(self, problem: Problem, variable: Variable, width: float, design: EdgeFilter) -> None:
        super().__init__(problem, variable, width)
        self._design, self.rate = design, design.rate
        self._centre, self._radius = (design.top + design.cut) / 2, (design.top - design.cut) / 2
        self._height = float(self._chebyshev(design.limit))
        steps = np.tile([2 / self._radius, -2 * self._centre / self._radius, -1.0, 0.0], (design.degree, 1))
        steps[0] *= [0.5, 0.5, 0.0, 0.0]
        steps[-1] /= -self._height
        self._use(steps, -float(self._polynomial(design.bottom)))

    def _chebyshev(self, points: Any) -> Any:
        with np.errstate(over="ignore"):
            distance = np.abs(self._centre - points) / self._radius
            inside, outside = np.arccos(np.minimum(distance, 1)), np.arccosh(np.maximum(distance, 1))
            return np.cos(self._design.degree * inside) * np.cosh(self._design.degree * outside)

    def _polynomial(self, points: Any) -> Any:
        return -self._chebyshev(points) / self._height

    def tolerance(self, residual: float, lower: float, upper: float) -> float:
        gap = -float(self.value(upper)) - 1 / self._height
        return gap * self._relative_tolerance(residual)

    def fits(self, eigenvalues: Floats) -> bool:
        too_high = self._variable.of(eigenvalues) > self._design.top
        return not (too_high.any() or (self.value(eigenvalues) < -self._largest / 30).any())


class BandChebyshev(_Polynomial):
    """f = −Σ gₖ Tₖ(centre) Tₖ, a smoothed spike that is −1 at the ends of its band.

    As in Li, Xi, Vecharynski, Yang and Saad, SIAM J. Sci. Comput. 38(4), 2016, but damped by Kaiser's window,
    whose β trades the degree against the Lanczos steps. Clenshaw's recurrence sums the series.
    """

    def __init__(self, problem: Problem, variable: Variable, width: float, design: BandFilter) -> None:
        super().__init__(problem, variable, width)
        self._design, self.rate, self._orders = design, design.rate, np.arange(design.degree + 1)
        band = np.linspace(design.lower, design.upper, _SAMPLES)
        # Near an end of the spectrum the spike meets its own mirror image, and may need to be blunter.
        for beta in itertools.count(design.beta):
            self._coefficients = series = self._balanced(beta)
            if (heights := self._polynomial(band)).min() > _LEAST_EDGE * heights.max() / i0(beta):
                break
        series /= -heights.min()
        self._use(clenshaw_steps(series, design.bottom, design.top), float(np.abs(series).sum()))

    def _balanced(self, beta: float) -> Floats:
        """Coefficients whose spike is about equally high at both ends of the band."""
        design, orders = self._design, self._orders
        damping = i0(beta * np.sqrt(1 - (orders / (design.degree + 0.5)) ** 2))
        damping[0] /= 2
        first, last = (angle_of(end, design.bottom, design.top) for end in (design.lower, design.upper))
        tilt, left, right = damping * (np.cos(orders * last) - np.cos(orders * first)), first, last
        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            left, right = (left, middle) if tilt @ np.cos(orders * middle) > 0 else (middle, right)
        return damping * np.cos(orders * (middle + _OFF_CENTRE * (last - first)))

    def _polynomial(self, points: Any) -> Any:
        angles = [angle_of(point, self._design.bottom, self._design.top) for point in np.ravel(points)]
        return np.reshape(np.cos(np.outer(angles, self._orders)) @ self._coefficients, np.shape(points))

    def thresholds(self, lower: float, upper: float) -> tuple[float, float]:
        return float(self.value(np.linspace(lower, upper, _SAMPLES)).max()), math.inf

    def tolerance(self, residual: float, lower: float, upper: float) -> float:
        gap = -self.thresholds(lower, upper)[0] - _SIDE_LOBES
        return max(gap, _SIDE_LOBES) * self._relative_tolerance(residual)

    def fits(self, eigenvalues: Floats) -> bool:
        slack = 1e3 * self._problem.epsilon * max(-self._design.bottom, self._design.top)
        points = self._variable.of(eigenvalues)
        return bool(((points >= self._design.bottom - slack) & (points <= self._design.top + slack)).all())
