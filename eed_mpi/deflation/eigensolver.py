"""The paper's EIGSOL: the lowest pairs of the deflated operator, measured against A."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from eed_mpi.deflation.coordinator import Coordinator
from eed_mpi.deflation.harvest import Harvest
from eed_mpi.deflation.krylov_schur import KrylovSchur, Pace, Ritz, Verdict
from eed_mpi.deflation.pairs import Ending, Pairs
from eed_mpi.deflation.refinement import measure, refine
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.products import Operator
from eed_mpi.options import EPSILON, Options
from eed_mpi.planning import costs
from eed_mpi.runtime.agreement import on_root

RootJudge = Callable[[Ritz, Ending | None], Verdict | None]

_PROBE_LENGTH = 16
_ORTHOGONALIZE_ONCE_TOL = 1e-9  # below this, every step orthogonalizes twice


class Eigensolver:
    def __init__(
        self,
        matrix: Operator,
        krylov: KrylovSchur,
        coordinator: Coordinator,
        options: Options,
        new_probe: Callable[[float, int, int], RootJudge],
        interrupted: Callable[[], bool],
    ) -> None:
        self._matrix, self._krylov, self._coordinator, self._options = matrix, krylov, coordinator, options
        self._new_probe, self._interrupted = new_probe, interrupted
        self.hints: list[Floats] = []  # start vectors to use before random ones
        self.budget = math.inf  # of steps in one run
        self._carried: Floats | None = None
        self.estimate = 0.0  # of the eigenvalues below the limit
        self.coarsest = math.inf  # residual to aim for, however loose the tolerance: beyond it pairs blur together
        self._draws = 0
        self._tolerance_factor = 1.0  # shrinks Krylov-Schur's tolerance once its pairs have failed ours
        self._last_yield = math.inf
        self._in_sight = 8  # pairs that the last run or probe suggests are still there

    def _random(self) -> Floats:
        self._draws += 1
        return self._matrix.rows.random(self._options.seed, self._draws)

    def _run(self, operator: DeflatedOperator, start: Floats, pace: Pace, judge: RootJudge) -> Verdict:
        comm, deadline = operator.rows.comm, operator.applications + self.budget

        def shared_judge(ritz: Ritz) -> Verdict | None:
            cut_short = Ending.STALLED if operator.applications > deadline else None
            cut_short = Ending.INTERRUPTED if self._interrupted() else cut_short
            if comm.allreduce(operator.transform.overflowed, MPI.LOR):
                return Verdict(Ending.MISFIT, np.empty(0, int), np.empty(0, int))
            return on_root(comm, lambda: judge(ritz, cut_short))

        verdict, self._carried = self._krylov.run(start, pace, shared_judge)
        self._in_sight = 2 * len(verdict.carry) + 4
        return verdict

    def _probe(self, operator: DeflatedOperator, threshold: float, tol: float) -> Ending:
        transform = operator.transform
        length = self._krylov.basis if transform.name == "none" else _PROBE_LENGTH
        judge = self._new_probe(threshold, operator.rows.n, transform.patience)
        # SLEPc must not lock a pair at the usual tolerance: a missing neighbour could hide in its error.
        return self._run(operator, self._random(), Pace(length, tol * EPSILON), judge).ending

    def _search(self, operator: DeflatedOperator, threshold: float, tol: float, start: Floats) -> Verdict:
        """Share what is missing evenly among as few runs as the basis allows."""
        coordinator, transform, basis = self._coordinator, operator.transform, self._krylov.basis
        likely, most = coordinator.missing, self._options.batch or basis
        if coordinator.target.expected is None:
            likely = min(likely, max(self.estimate - coordinator.found, self._in_sight))
        runs = costs.runs(likely, basis)
        share = min(most, likely / runs)
        goal = int(max(1, min(most, coordinator.missing, 0.85 * (share if runs > 1 else basis))))
        if not transform.growth:
            length, goal = basis, min(goal, max(1, basis // 3))
        elif self._last_yield < math.inf and runs == 1:
            length = costs.run_length(min(share, 3 * self._last_yield + 8), transform.growth)
        else:
            length = costs.run_length(share, transform.growth)
        orthogonalize_once = (
            transform.growth > 0 and self._tolerance_factor == 1 and coordinator.tol >= _ORTHOGONALIZE_ONCE_TOL
        )
        judge = Harvest(threshold, tol, goal, most, transform.patience)
        return self._run(operator, start, Pace(length, tol, threshold, goal, orthogonalize_once), judge)

    def lowest(self, operator: DeflatedOperator) -> Pairs:
        """Stage and measure the next candidates, or report that a fresh start finds none. Collective."""
        coordinator, transform = self._coordinator, operator.transform
        limit, residual = coordinator.target.limit, min(self.coarsest, coordinator.tol * coordinator.anorm)
        threshold, tol = float(transform.value(limit)), self._tolerance_factor * transform.tolerance(residual, limit)
        start = self.hints.pop(0) if self.hints else None
        if start is None and self._carried is None and self._is_time_to_probe():
            if (ending := self._probe(operator, threshold, tol)) is not Ending.CONVERGED:
                return Pairs(ending=ending)
            start = self._carried
        elif start is None and self._options.warm_start:
            start = self._carried
        verdict = self._search(operator, threshold, tol, self._random() if start is None else start)
        self._last_yield = len(verdict.take) + len(verdict.carry)
        pairs = measure(self._matrix, operator, len(verdict.take))
        if not on_root(operator.rows.comm, lambda: transform.fits(pairs.values)):
            self._carried = None
            return replace(pairs, ending=Ending.MISFIT, gram=np.zeros_like(pairs.gram))
        if len(coordinator.passing(pairs).accepted) < len(pairs.values):
            self._tolerance_factor = max(0.3 * self._tolerance_factor, 1e-3)
            pairs = refine(self._matrix, operator, pairs, coordinator)
        return replace(pairs, ending=verdict.ending)

    def _is_time_to_probe(self) -> bool:
        if self._last_yield == 0:
            return True
        return self._coordinator.target.expected is None and len(self._coordinator.ledger) > 0
