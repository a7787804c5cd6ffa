"""The paper's EIGSOL: the lowest pairs of the deflated operator, measured against A."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from eed_mpi.certificate.probe import Probe, digits_to_clear
from eed_mpi.deflation.coordinator import Coordinator, Step
from eed_mpi.deflation.next_vectors import NextVectors
from eed_mpi.deflation.pairs import Candidates
from eed_mpi.deflation.refinement import measure_staged, refinements, smooth
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.eigensolvers.convergence import ConvergenceTest
from eed_mpi.eigensolvers.krylov_schur import Callbacks, KrylovSchur, RestartPolicy, RitzPairs, Stop
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import EPSILON
from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import USUAL_TOL
from eed_mpi.planning.methods import Budget
from eed_mpi.planning.outcomes import Ending
from eed_mpi.planning.surveying import next_look
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.runtime.agreement import on_root

RootJudge = Callable[[RitzPairs, Ending | None], Stop | None]

_PROBE_START = 8  # steps
_LONGEST_PLAIN_PROBE = 1500  # steps; each look solves their tridiagonal matrix
_SHORT_STRIDE = 0.4  # where a look costs next to nothing: products are counted, or the basis stays small
_SOLVE_ERROR = 0.01  # of the residual aimed at: more than an inexact inverse moves a Ritz value
_OVERLAP = 0.01  # of the tolerance: what partial reorthogonalization may leave between Lanczos vectors
_ORTHOGONALIZE_ONCE_TOL = 1e-9  # below this, every step orthogonalizes twice


class Eigensolver:
    def __init__(
        self,
        krylov: KrylovSchur,
        coordinator: Coordinator,
        budget: Budget,
        hints: list[Floats],
        fresh_starts: Iterator[Floats],
        heartbeat: Callable[[], None],
    ) -> None:
        """`hints` are start vectors to use before any of the `fresh_starts`, which are random."""
        self._krylov, self._coordinator, self._budget = krylov, coordinator, budget
        self._hints, self._fresh_starts, self._heartbeat = hints, fresh_starts, heartbeat
        self._carried: Floats | None = None
        self._tolerance_factor = 1.0  # shrinks Krylov-Schur's tolerance once its pairs have failed ours
        self._last_yield = math.inf
        self._in_sight = 8  # pairs that the last run or probe suggests are still there

    def _run(self, operator: DeflatedOperator, start: Floats, policy: RestartPolicy, judge: RootJudge) -> Stop:
        comm, deadline = operator.rows.comm, operator.applications + self._budget.most_steps

        def shared_judge(ritz: RitzPairs) -> Stop | None:
            cut_short = Ending.STALLED if operator.applications > deadline else None
            self._heartbeat()
            cut_short = Ending.INTERRUPTED if operator.problem.monitor.must_stop(operator.applications) else cut_short
            if comm.allreduce(operator.transform.overflowed, MPI.LOR):
                return Stop(Ending.MISFIT, np.empty(0, int), np.empty(0, int))
            return on_root(comm, lambda: judge(ritz, cut_short))

        policy = replace(policy, overlap=self._overlap(operator))
        callbacks = Callbacks(shared_judge, operator.basis.stage, self._heartbeat)
        stop, self._carried = self._krylov.run(start, self._budget.basis, policy, callbacks)
        self._in_sight = 2 * len(stop.carry) + 4
        return stop

    def _overlap(self, operator: DeflatedOperator) -> float:
        """That Lanczos vectors may have. There is none in the paper's own method, or once a pair has failed."""
        is_free = operator.transform.rate is not None or self._budget.counts_products
        goes_well = is_free and self._tolerance_factor == 1
        return _OVERLAP * min(self._coordinator.target.accuracy.tol, USUAL_TOL) if goes_well else 0.0

    def _probe(self, operator: DeflatedOperator, thresholds: tuple[float, float], tol: float) -> Ending:
        """One end of f(A)'s spectrum at a time. Collective."""
        transform, target = operator.transform, self._coordinator.target
        if self._budget.probes_plainly and (verdict := self._plain_probe(operator, thresholds[0])):
            return verdict
        first_look = _PROBE_START if transform.rate or self._budget.counts_products else None
        for threshold, low, high in ((thresholds[0], 1, 0), (-thresholds[1], 0, 1))[: 1 + transform.two_sided]:
            # SLEPc must not lock a pair at the usual tolerance: a missing neighbour could hide in its error.
            policy = RestartPolicy(self._budget.basis, tol * EPSILON, low=low, high=high, first_look=first_look)
            judge = Probe(threshold, operator.rows.n, transform.stall_steps)
            if transform.rate and math.isinf(target.lower) and not (transform.two_sided or target.accuracy.graded):
                return self._probe_low_end(operator, policy, judge, NextVectors(operator, threshold))
            if (ending := self._run(operator, next(self._fresh_starts), policy, judge).ending) is not Ending.CLEAR:
                break
        return ending

    def _plain_probe(self, operator: DeflatedOperator, threshold: float) -> Ending | None:
        """With no basis, and so with no dense work and no restart. None if Krylov-Schur must look. Collective."""
        problem, steps, before = operator.problem, _PROBE_START, (0, 0.0)
        lanczos = Lanczos(
            problem.rows, operator.apply, next(self._fresh_starts), 1, problem.epsilon, problem.space.metric
        )
        self._budget = replace(self._budget, probes_plainly=False)  # where one pair was missing, more will be
        while steps <= _LONGEST_PLAIN_PROBE:
            values, _, residuals = lanczos.run_to(steps)
            self._heartbeat()
            if values[0] <= threshold:
                return None
            if (digits := digits_to_clear(values, residuals[0], threshold, problem.rows.n)) <= 0:
                return Ending.CLEAR
            if problem.monitor.must_stop(operator.applications):
                return Ending.INTERRUPTED
            steps, before = next_look(steps, (before[1], digits), before[0] and steps - before[0]), (steps, digits)
        return None

    def _probe_low_end(
        self, operator: DeflatedOperator, policy: RestartPolicy, judge: RootJudge, beyond: NextVectors
    ) -> Ending:
        """With the help of an earlier probe's lowest Ritz vectors, and leaving its own. Collective."""
        values = np.empty(0)

        def taking_the_lowest(ritz: RitzPairs, cut_short: Ending | None) -> Stop | None:
            nonlocal values
            if (stop := judge(ritz, cut_short)) is None or stop.ending is not Ending.CLEAR:
                return stop
            lowest = np.sort(np.argsort(ritz.values, kind="stable")[: beyond.count])
            values = ritz.values[lowest]
            return replace(stop, take=lowest)

        with beyond.taken_away() as is_shortened:
            policy = replace(policy, stride=_SHORT_STRIDE) if is_shortened else policy
            before = operator.applications
            stop = self._run(operator, next(self._fresh_starts), policy, taking_the_lowest)
        if stop.ending is Ending.CLEAR:
            beyond.keep(operator.basis.stage(len(stop.take)), values, operator.applications - before)
        return stop.ending

    def _search(
        self, operator: DeflatedOperator, thresholds: tuple[float, float], tol: float, start: Floats, hinted: bool
    ) -> Stop:
        """Share what is missing evenly among as few runs as the basis allows. A `hinted` start is partly converged."""
        coordinator, transform, budget = self._coordinator, operator.transform, self._budget
        basis, rate = min(budget.basis, operator.problem.dimension, self._krylov.largest_basis), transform.rate
        likely, most = coordinator.missing, budget.batch or basis
        if coordinator.target.expected is None:
            likely = min(likely, max(budget.estimate - coordinator.found, self._in_sight))
        runs = (rate or costs.PLAIN).runs(likely, basis)
        share = min(most, likely / runs)
        goal = int(max(1, min(most, coordinator.missing, 0.85 * (share if runs > 1 else basis))))
        if rate is None:
            length, goal = basis, min(goal, max(1, basis // 3))
            first_look = costs.PLAIN_START.first_look(share) if budget.counts_products else None
        else:
            share = min(share, 3 * self._last_yield + 8) if runs == 1 else share
            length, first_look = rate.run_length(share), rate.first_look(share)
        if hinted and rate is not None and first_look is not None:
            first_look = min(first_look, math.ceil(rate.per_pair * share) + _PROBE_START)
        goes_well = rate is not None and not transform.has_pole and self._tolerance_factor == 1
        users_tol = coordinator.target.accuracy.tol
        once = goes_well and users_tol >= _ORTHOGONALIZE_ONCE_TOL and operator.problem.epsilon == EPSILON
        threshold, stride = thresholds[0], 1.0 if rate else _SHORT_STRIDE
        high = -threshold / thresholds[1] if transform.two_sided else 0.0
        policy = RestartPolicy(length, tol, threshold, goal, once, high=high, first_look=first_look, stride=stride)
        in_order = hinted or (transform.two_sided and math.isinf(coordinator.target.lower))
        test = ConvergenceTest(threshold, tol, self._is_lenient(), goal, most, transform.stall_steps, in_order)
        if rate is None and budget.counts_products and coordinator.has_many_copies():
            test.wait_for_copies(basis)
        return self._run(operator, start, policy, test)

    def _residual_to_aim_for(self) -> float:
        """However loose the tolerance, pairs must not blur together."""
        target = self._coordinator.target
        spacing = target.accuracy.detail / max(1, target.expected or self._budget.estimate)
        return min(target.accuracy.residual, max(0.7 * spacing, USUAL_TOL * target.accuracy.scale))

    def lowest(self, operator: DeflatedOperator) -> Candidates:
        """Stage and measure the next candidates, or report that a fresh start finds none. Collective."""
        coordinator, transform, target = self._coordinator, operator.transform, self._coordinator.target
        if operator.basis.count >= operator.problem.dimension:  # the operator may be zero, which SLEPc refuses
            return Candidates(ending=Ending.CLEAR)
        has_slack = target.expected is not None and self._is_lenient()
        slack = target.accuracy.rounding + _SOLVE_ERROR * self._residual_to_aim_for() if has_slack else 0.0
        thresholds = transform.thresholds(target.lower - slack, target.upper + slack)
        tol = self._tolerance_factor * transform.tolerance(self._residual_to_aim_for(), target.lower, target.upper)
        start = self._hints.pop(0) if (hinted := bool(self._hints)) else None
        tol *= transform.slack_if_smooth if hinted else 1.0
        if start is None and self._carried is None and self._is_time_to_probe():
            if not (self._budget.probes or target.expected):
                return Candidates(ending=Ending.CLEAR)
            before, ending = operator.problem.work_done, self._probe(operator, thresholds, tol)
            self._krylov.probe_products += operator.problem.work_done - before
            if ending is not Ending.CONVERGED:
                return Candidates(ending=ending)
            start = self._carried
        elif start is None and self._budget.warm_start:
            start = self._carried
        stop = self._search(operator, thresholds, tol, next(self._fresh_starts) if start is None else start, hinted)
        self._last_yield = len(stop.take) + len(stop.carry)
        if target.accuracy.graded:
            smooth(operator.problem, operator.apply_all, operator.basis.stage(len(stop.take)))
        pairs = measure_staged(operator, coordinator, len(stop.take))
        if not on_root(operator.rows.comm, lambda: transform.fits(pairs.values)):
            self._carried = None
            return replace(pairs, ending=Ending.MISFIT, gram=np.zeros_like(pairs.gram))
        return replace(pairs, ending=stop.ending)

    def second_attempt(self, operator: DeflatedOperator, step: Step) -> Step:
        """Refine candidates of which some failed, and converge further from now on. Collective."""
        ending = step.pairs.ending
        if ending is Ending.MISFIT:
            return step
        self._tolerance_factor = max(0.3 * self._tolerance_factor, 1e-3)
        attempts = refinements(operator, self._coordinator, step.pairs)
        for step in attempts:
            if not len(step.rejected):
                break
        return replace(step, pairs=replace(step.pairs, ending=ending))

    def _is_lenient(self) -> bool:
        """Whether to take pairs from just beyond the ends, where a huge cluster may lie.

        With a count, that is worth the risk only once a run has come back empty.
        """
        return self._coordinator.target.expected is None or self._last_yield == 0

    def _is_time_to_probe(self) -> bool:
        may_end = self._budget.probes or self._budget.is_met or math.isfinite(self._last_yield)
        return self._last_yield == 0 or (
            self._coordinator.target.expected is None and self._coordinator.found > 0 and may_end
        )
