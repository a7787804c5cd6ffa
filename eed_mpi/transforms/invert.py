"""f(A) = −(A − sI)⁻¹, scaled to about ∓1 at the window's ends.

The shift s lies below λ₁, or inside the window, where both sides converge at once.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.problem import Problem
from eed_mpi.operators.survey import CLEARANCE, factor_below, is_near_enough
from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.plan import Plan, Window
from eed_mpi.planning.shifts import LowEnd, inner_shifts
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.transforms.base import Transform

_STEEPEST = 3e3  # half the window's width over the distance to the nearest eigenvalue
_POWER_STEPS = 3
_ERROR_SHARE = 1e-3  # of the tolerance, that the solves' backward error may use up
_ACCURATE_SOLVE = 4e-15


class Invert(Transform):
    name = "invert"
    patience = 3_000

    def __init__(
        self, problem: Problem, spectrum: Spectrum, reach: float, *, inside: bool, floor: float = -math.inf
    ) -> None:
        """Uses the factorization as it stands. `reach` is the distance from its shift to the window's far end.

        A window with no lower end needs a `floor` under all eigenvalues, if the shift is inside it.
        """
        self._floor = floor
        self._problem, self.spectrum, self.shift, self.reach = problem, spectrum, problem.factorization.shift, reach
        self.two_sided = inside
        self.rate = (
            (costs.INVERT_INSIDE if math.isinf(floor) else costs.INVERT_LOWEST) if inside else costs.INVERT_BELOW
        )

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._problem.invert(x, out)
        out *= -self.reach

    def value(self, eigenvalues: Any) -> Any:
        distances = eigenvalues - self.shift
        return -self.reach / np.copysign(
            np.maximum(np.abs(distances), 1e-16 * self.reach), distances if self.two_sided else 1
        )

    def still_serves(self, upper: float) -> bool:
        """A count may have used the factorization since, or narrowed the window to below an inner shift."""
        return self.shift == self._problem.factorization.shift and not (self.two_sided and upper <= self.shift)

    def thresholds(self, lower: float, upper: float) -> tuple[float, float]:
        return float(self.value(upper)), float(self.value(max(lower, self._floor))) if self.two_sided else math.inf

    def tolerance(self, residual: float, lower: float, upper: float) -> float:
        spectrum = self.spectrum
        farthest = (
            self.reach
            if spectrum.graded
            else max(self.reach, abs(spectrum.top - self.shift), spectrum.scale + self.shift * self.two_sided)
        )
        relative = min(1e-5, (0.1 if spectrum.graded else 0.5) * residual / farthest)
        return max(relative, 1e-14)

    def steepness(self) -> float:
        """About the largest |f| beside that at the window's far end. Collective."""
        vector, length = self._problem.random(0, 0, 0, 4), 0.0
        for _ in range(_POWER_STEPS):
            self.apply(vector.copy(), vector)
            vector /= (length := math.sqrt(self._problem.dot(vector, vector)))
        return self._problem.rows.agreed(length)


def _factor(problem: Problem, shift: float, accuracy: Accuracy, serial: bool) -> bool:
    error = max(_ACCURATE_SOLVE, _ERROR_SHARE * accuracy.tol * (1e-3 if accuracy.graded else 1))
    return problem.factorization.invert_at(shift, serial, error, checked=accuracy.graded)


def invert_below(
    problem: Problem, spectrum: Spectrum, accuracy: Accuracy, upper: float, pairs: float, serial: bool
) -> Invert | None:
    """None if the factorization fails. Collective."""
    anchor, factorization = min(upper, spectrum.bottom), problem.factorization
    distance = max(CLEARANCE * abs(upper - spectrum.bottom) + spectrum.bottom_error, 32 * accuracy.rounding)
    shift = factorization.definite_shift
    still_serves = is_near_enough(anchor - shift, distance, pairs) and factorization.is_definite(shift, serial)
    if not (still_serves or factor_below(problem, spectrum, anchor, distance, serial)):
        return None
    if not _factor(problem, factorization.shift, accuracy, serial):
        return None
    return Invert(problem, spectrum, max(upper, spectrum.bottom) - factorization.shift, inside=False)


def invert_inside(
    problem: Problem,
    spectrum: Spectrum,
    accuracy: Accuracy,
    span: tuple[float, float],
    known: Floats,
    ratio: float,
    serial: bool,
) -> Invert | None:
    """Place the shift near the middle, clear of the `known` eigenvalues and then of the others. Collective."""
    lower, upper = span
    steepness: dict[float, float] = {}

    def at(shift: float) -> Invert | None:
        found = _factor(problem, shift, accuracy, serial)
        return Invert(problem, spectrum, max(upper - shift, shift - lower), inside=True) if found else None

    for shift in inner_shifts(spectrum, span, known):
        if (inverse := at(shift)) is not None:
            steepness[shift] = inverse.steepness()
            if steepness[shift] <= min(_STEEPEST, max(ratio, 200 * len(steepness))):
                return inverse
    return at(min(steepness, key=steepness.__getitem__)) if steepness else None


def invert_low_end(problem: Problem, plan: Plan, window: Window, known: Floats, ratio: float) -> Invert | None:
    """From below λ₁, or from among the pairs, where they take up to half the steps. Collective."""
    spectrum, accuracy, serial = plan.setting.spectrum, plan.accuracy_in(window), plan.serial_factor
    low, factorization = LowEnd.of(plan, window), problem.factorization
    from_below = partial(invert_below, problem, spectrum, accuracy, low.upper, low.pairs, serial)
    if not (plan.counting and factorization.price(serial).repays_a_shift(low.pairs) and low.has_room):
        return from_below()
    if (under_all := low.near_floor(factorization.definite_shift)) is None:
        if from_below() is None:
            return None
        under_all = factorization.definite_shift
    if low.is_served_from(under_all):
        return from_below()
    if (inside := invert_inside(problem, spectrum, accuracy, low.span, known, ratio, serial)) is None:
        return from_below()
    # So low a floor also ranks the pairs under the shift before those at the upper end.
    floor = under_all - (window.span[1] - low.bottom)
    return Invert(problem, spectrum, max(inside.reach, low.upper - inside.shift), inside=True, floor=floor)
