"""Lets the block solver fill a window at the low end. Its pairs are candidates, like any others."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from eed_mpi.certificate.block_probe import BlockProbe
from eed_mpi.deflation.coordinator import Coordinator
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.kernels.block_matrix import WIDTH_STEP
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.planning.methods import BlockBudget
from eed_mpi.planning.outcomes import Ending
from eed_mpi.planning.preconditioning import block_width

_SETTLED = 0.05  # of a Ritz value's distance above the window, that it may still fall in a step
_LEAST_PROGRESS, _USUAL_PROGRESS = (2, 30), (4, 8)  # a factor by which residuals fall, and in how many steps
_IF_SLOW = 6  # times its steps so far, that a slow solve is likely to need
_LEAST_SAMPLE = 4  # pairs, that show the slack in the bounds on residuals
_TRUSTED, _MOST_SLACK = 0.85, 3.0  # the share of that slack which is taken up, and the most that is
_MOST_REFUSALS = 3  # of candidates or of probes, in a row


class BlockSearch:
    """For one window. Collective throughout."""

    def __init__(
        self,
        solver: Lobpcg,
        operator: DeflatedOperator,
        coordinator: Coordinator,
        budget: BlockBudget,
        normals: Iterator[Floats],
    ) -> None:
        self._solver, self._operator, self._coordinator = solver, operator, coordinator
        self._budget, self._normals, self._monitor = budget, normals, operator.problem.monitor
        self._residual, self._refusals, self._is_calibrated = budget.residual, 0, False
        self._progress: list[float] = []  # the logarithm of the leading residuals, since the last pairs came
        self.probe_products = 0
        self.ending: Ending | None = None  # STALLED if it has taken too long, and MISFIT if it has got nowhere

    def _inside(self) -> Indices:
        """The columns whose pairs belong to the window, or may."""
        solver = self._solver
        slack = np.where(solver.residuals <= self._residual, solver.residuals, 0)
        return np.flatnonzero(solver.values - slack <= self._coordinator.target.upper)

    def _wanted(self) -> float:
        coordinator, solver, inside = self._coordinator, self._solver, len(self._inside())
        if coordinator.target.expected is not None:
            return coordinator.missing
        if np.isfinite(solver.values).sum() > inside + 1:
            return min(coordinator.missing, inside + 1)
        return min(coordinator.missing, max(self._budget.estimate - coordinator.found, 2 * inside + 1))

    def _ready(self) -> Indices:
        """The converged columns at the low end, once they are enough to narrow the block or to end the window."""
        inside, values, is_converged = self._inside(), self._solver.values, self._solver.residuals <= self._residual
        first_open = values[~is_converged].min(initial=math.inf)
        ready = inside[(is_converged & (values <= first_open + self._residual))[inside]]
        is_enough = len(ready) >= min(WIDTH_STEP, len(inside), self._coordinator.missing)
        return ready[: self._budget.batch or None] if is_enough else ready[:0]

    def _hand_in(self, columns: Indices) -> Iterator[Floats]:
        solver, before = self._solver, self._operator.basis.count
        bounds, vectors = solver.residuals[columns], solver.take(columns)
        yield vectors
        self._refusals = self._refusals + 1 if self._operator.basis.count == before else 0
        if self._operator.basis.count - before < len(columns):
            self._residual, self._is_calibrated = self._residual / 3, True
            solver.restart()
            solver.offer(solver.form.from_problem(vectors.T).T)
        elif len(columns) >= _LEAST_SAMPLE and not self._is_calibrated:
            # With a mass matrix the solver only bounds its residuals. The coordinator has shown how far too high.
            measured = np.maximum(np.sort(self._operator.basis.records["residual"][before:]), 1e-300)
            self._residual *= float(np.clip(_TRUSTED * np.min(np.sort(bounds) / measured), 1, _MOST_SLACK))
            self._is_calibrated = True

    def _is_time_to_probe(self) -> bool:
        """Whether the next Ritz value has settled above the window."""
        solver, upper = self._solver, self._coordinator.target.upper
        first = int(np.argmin(solver.values))
        is_full = self._operator.basis.count >= self._operator.problem.dimension
        has_settled = solver.descents[first] <= _SETTLED * (solver.values[first] - upper) < math.inf
        return bool(is_full or (has_settled and not solver.has_offers))

    def _probe(self, must_stop: Callable[[], bool]) -> Ending:
        if not self._budget.probes:
            self._coordinator.take_as_clear()
            return Ending.CLEAR
        solver, basis, problem = self._solver, self._operator.basis, self._operator.problem
        probe = BlockProbe(solver, basis.vectors, basis.records["value"], self._coordinator.target.upper)
        normals, before = np.transpose([next(self._normals) for _ in range(WIDTH_STEP)]), problem.work_done
        probed = probe.run(solver.form.from_problem(normals), must_stop)
        self.probe_products += problem.work_done - before
        if probed.directions is not None:
            solver.offer(probed.directions)
        if probed.ending is Ending.CLEAR:
            self._coordinator.take_as_clear()
        return probed.ending

    def stands_at_a_gap(self) -> bool:
        """Whether the next Ritz value lies clearly above the last pair that was found."""
        solver, last = self._solver, self._coordinator.deflated.values.max(initial=-math.inf)
        first = int(np.argmin(solver.values))
        margin = self._coordinator.target.accuracy.margin
        return bool(solver.descents[first] + margin <= _SETTLED * (solver.values[first] - last) < math.inf)

    def _step(self) -> None:
        solver = self._solver
        solver.step(self._operator.basis.vectors, block_width(self._wanted()))
        leading = solver.residuals[solver.residuals > self._residual][: max(1, min(WIDTH_STEP, len(self._inside())))]
        self._progress.append(float(np.log(leading).mean()) if len(leading) else -math.inf)

    def _has_fallen(self, times: float, steps: int) -> bool:
        """Whether the leading residuals have fallen so far within these steps, or there were not so many."""
        return len(self._progress) <= steps or min(self._progress[-3:]) < max(self._progress[-steps:]) - math.log(times)

    def candidates(self, heartbeat: Callable[[], None]) -> Iterator[Floats]:
        """Until the coordinator is done, or there is an `ending`."""
        solver, coordinator = self._solver, self._coordinator

        def must_stop() -> bool:
            heartbeat()
            return self._monitor.must_stop(solver.columns_done)

        while not (coordinator.done or self.ending):
            if self._refusals >= _MOST_REFUSALS or not self._has_fallen(*_LEAST_PROGRESS):
                self.ending = Ending.MISFIT
            elif len(ready := self._ready()):
                yield from self._hand_in(ready)
                self._progress.clear()
            elif not len(self._inside()) and self._is_time_to_probe():
                ending, self._refusals, self._progress = self._probe(must_stop), self._refusals + 1, []
                if ending is not Ending.CONVERGED and not coordinator.done:
                    self.ending = ending if ending is Ending.INTERRUPTED else Ending.MISFIT
            elif must_stop():
                self.ending = Ending.INTERRUPTED
            elif (
                solver.columns_done * (1 if self._has_fallen(*_USUAL_PROGRESS) else _IF_SLOW)
                > self._budget.most_columns
            ):
                self.ending = Ending.STALLED
            else:
                self._step()
