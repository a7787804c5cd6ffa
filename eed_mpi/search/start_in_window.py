"""Brings a start's vectors into one window: as candidates if they are good enough, and else as one start vector."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from eed_mpi.deflation.correction import SubspaceCorrection
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.deflation.start import Start
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import starting
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.windows import neighbourhood

_GUARD_SHARE, _LEAST_GUARD = 0.2, 4  # vectors above the wanted ones, which make those converge sooner
_LEAST_LEFT = 0.25  # of the sum's squared length, once the deflated vectors are taken out of it


class StartInWindow:
    """Collective throughout."""

    def __init__(self, start: Start, operator: DeflatedOperator, plan: Plan, window: Window) -> None:
        self._start, self._operator, self._plan, self._window = start, operator, plan, window
        self._problem = problem = operator.problem
        lower, upper = neighbourhood(plan, window, for_candidates=True)
        # The end of a count's first window is only a guess. But on a graded matrix it also sets the scale of errors.
        counts_up = lower == -math.inf and math.isfinite(window.enough) and not plan.spectrum.graded
        self._numbers = start.take(problem.sign, lower, math.inf if counts_up else upper)
        self.count = int(min(len(self._numbers), window.enough if counts_up else math.inf))
        self._numbers = self._numbers[: self.count + int(_LEAST_GUARD + _GUARD_SHARE * self.count)]

    def __bool__(self) -> bool:
        return bool(self.count)

    def candidates(self, must_stop: Callable[[], bool]) -> Iterator[Floats]:
        """In blocks, those that may pass the coordinator's test."""
        problem, start, plan, numbers = self._problem, self._start, self._plan, self._numbers
        accuracy, misfits = plan.method.accuracy, start.misfits[numbers[: self.count]]
        is_possible = (
            problem.mass_matrix is None and not self._operator.basis.count and misfits.max() > accuracy.tol / 3
        )
        if is_possible and starting.correction_pays(
            plan, self._window, problem.sign * start.values[numbers], start.share_outside * misfits
        ):
            correction = SubspaceCorrection(problem, len(numbers), float(np.ptp(plan.spectrum.enclosure)), must_stop)
            staged, first = self._operator.basis.stage(len(numbers)), 0
            for block in start.blocks(problem, numbers):
                staged[first : (first := first + len(block))] = block
            values = problem.sign * start.values[numbers]
            yield correction.improve(staged, values, self.count, 0.9 * accuracy.residual)[: self.count]
        else:
            nearly_converged = numbers[: self.count][misfits <= starting.NEARLY_CONVERGED * accuracy.tol]
            yield from start.blocks(problem, nearly_converged)

    def hint(self) -> list[Floats]:
        """The sum of what has not been accepted, unless the window's transform shows it to be no use."""
        problem, transform, deflated = self._problem, self._operator.transform, self._operator.basis.vectors
        numbers, space = self._numbers[: self.count], problem.space
        weights = np.random.default_rng(0).uniform(1, 2, len(numbers))  # so that no two cancel
        mixing = np.array([weights, weights * transform.value(problem.sign * self._start.values[numbers])])
        sums = self._start.sums(problem, numbers, mixing)
        sums -= space.combine(space.inner(deflated, sums).T, deflated)
        transform.apply(sums[0], image := np.empty(problem.rows.size))
        left, expected, error = problem.rows.agreed(space.norms(np.array([*sums, image - sums[1]])))
        if left**2 < _LEAST_LEFT or not error <= starting.WORST_HINT * expected:
            return []
        return [image if transform.slack_if_smooth > 1 else sums[0]]
