"""f(A) = −(A − sI)⁻¹, scaled to about ∓1 at the window's ends.

The shift s lies below λ₁, inside the window, where both sides converge at once, or at its upper end.
"""

import math
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.shifts import InverseDesign
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.problem import Problem
from eed_mpi.transforms.base import Transform

_POWER_STEPS = 3
_MOST_SLACK = 50
_NARROW = 0.05  # of the spectrum's width
_ERROR_SHARE = 1e-3  # of the tolerance, that the solves' backward error may use up
_SHARE_IN_A_SWEEP = 0.03  # whose pairs are made orthonormal whatever that error is
_ACCURATE_SOLVE = 4e-15


class Invert(Transform):
    name = "invert"
    stall_steps = 3_000
    has_pole = True

    def __init__(self, problem: Problem, spectrum: Spectrum, design: InverseDesign) -> None:
        """The factorization must stand at the design's shift."""
        problem.prepare_to_invert()
        self._problem, self.spectrum, self._floor = problem, spectrum, design.floor
        self.shift, self.reach, self.two_sided = design.shift, design.reach, design.inside
        if spectrum.through_inverse and not spectrum.graded:  # A then magnifies no Lanczos vector by its whole norm
            self.slack_if_smooth = float(np.clip(_NARROW * spectrum.scale / design.reach, 1, _MOST_SLACK))
        rate_inside = costs.INVERT_INSIDE if math.isinf(design.floor) else costs.INVERT_LOWEST
        self.rate = rate_inside if design.inside else costs.INVERT_BELOW

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._problem.invert(x, out)
        out *= -self.reach

    def apply_all(self, vectors: Floats) -> None:
        """Collective."""
        metric = self._problem.space.metric
        for vector in vectors:
            np.multiply(vector if metric is None else metric(vector), -self.reach, out=vector)
        self._problem.factorization.solve_all(vectors)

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
        to_the_bottom = spectrum.scale + self.shift if self.two_sided else spectrum.scale
        farthest = self.reach if spectrum.graded else max(self.reach, abs(spectrum.top - self.shift), to_the_bottom)
        relative = min(1e-5, (0.1 if spectrum.graded else 0.5) * residual / farthest)
        return max(relative, 1e-14)


class TrialShifts:
    """A problem's factorization, as the planner's `Shifter`. Collective throughout."""

    def __init__(self, problem: Problem, accuracy: Accuracy, without_pivoting: bool, *, sweeps: bool = False) -> None:
        self._share = _SHARE_IN_A_SWEEP if sweeps and not accuracy.graded else _ERROR_SHARE
        self._problem, self._factorization = problem, problem.factorization
        self._accuracy, self._without_pivoting = accuracy, without_pivoting

    @property
    def definite_shift(self) -> float:
        return self._factorization.definite_shift

    @property
    def shift(self) -> float:
        return self._factorization.shift

    def is_definite(self, shift: float) -> bool:
        if self._accuracy.graded:  # rounding may then pass for definiteness, so the inertia is checked
            return self._factorization.count_below(shift, self._without_pivoting, below_all=True) == 0
        return self._factorization.is_definite(shift, self._without_pivoting)

    def can_count(self, shift: float) -> bool:
        return self._factorization.count_below(shift, self._without_pivoting) is not None

    def can_invert(self, shift: float) -> bool:
        accuracy = self._accuracy
        error = max(_ACCURATE_SOLVE, self._share * accuracy.tol * (1e-3 if accuracy.graded else 1))
        return self._factorization.invert_at(shift, self._without_pivoting, error, checked=accuracy.graded)

    def inverse_norm(self) -> float:
        return inverse_norm(self._problem)


def inverse_norm(problem: Problem) -> float:
    """At the latest shift, roughly and from below. Collective."""
    vector, length = problem.random(0, 0, 0, 4), 0.0
    problem.prepare_to_invert()
    for _ in range(_POWER_STEPS):
        problem.invert(vector.copy(), vector)
        vector /= (length := math.sqrt(problem.space.dot(vector, vector)))
    return problem.rows.agreed(length)
