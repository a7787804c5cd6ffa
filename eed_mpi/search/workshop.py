"""Runs the paper's loop in one window after another, on one group of ranks."""

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.certificate.inertia import Counter
from eed_mpi.certificate.probe import Probe
from eed_mpi.deflation.coordinator import Coordinator, Step, Target
from eed_mpi.deflation.eigensolver import Effort, Eigensolver
from eed_mpi.deflation.factor import Factor
from eed_mpi.deflation.krylov_schur import KrylovSchur
from eed_mpi.deflation.loop import deflate
from eed_mpi.deflation.measurement import ledger_of
from eed_mpi.deflation.pairs import Ledger
from eed_mpi.deflation.refinement import measure_staged, realign
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.operators.problem import Problem
from eed_mpi.planning import costs
from eed_mpi.planning.plan import Ending, Outcome, Plan, Window
from eed_mpi.planning.splitting import enough_in, must_split
from eed_mpi.results.saved import Saved
from eed_mpi.runtime.agreement import on_root
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.building import build_transform

# A step that brought pairs, with the record of the earlier job that found them, if one did.
Steps = Generator[dict[str, Any] | None, None, Outcome]

_NEIGHBOURHOOD = 0.02  # of a window's width: its neighbours' pairs this near are deflated too
_SAME_PAIR = 1e-4  # of ω², far more than converged vectors of different eigenvalues add
_ROOM_FOR_OTHERS, _LEAST_USE = 1.35, 0.55  # of a basis. The counts of like windows differ by about a fifth


class FactorizationFailed(Exception):
    """Raised on every rank, and turned into an outcome."""


def counted(counter: Counter, plan: Plan, window: Window) -> Outcome | None:
    """The window with its counts, as if it were full. None if an end cannot be counted. Collective."""
    if window.lower >= window.upper:
        return Outcome(window, Ending.COUNTED, 0, 0)
    nudge = plan.nudge_for(window)
    first = counter.below(window.lower, -nudge, plan.serial_factor)
    last = first and counter.below(window.upper, nudge, plan.serial_factor)
    if first is None or last is None:
        return None
    if last[0] - window.upper > 0.1 * abs(window.upper) or window.lower - first[0] > 0.1 * abs(window.lower):
        if plan.may_coarsen:  # the end lay in rounding noise
            return None
        window = replace(window, moves=max(1, window.moves))
    span = (min(window.span[0], first[0]), max(window.span[1], last[0]))
    return Outcome(
        replace(window, lower=first[0], upper=last[0], span=span), Ending.COUNTED, first[1], last[1] - first[1]
    )


class Workshop:
    """What outlives a window: the pairs found, the shell, SLEPc's solver and the counts."""

    def __init__(
        self,
        problem: Problem,
        factor: Factor,
        counter: Counter,
        saved: Saved,
        seed: tuple[int, ...],
        tick: Callable[[], None],
    ) -> None:
        """`tick` is called every few dozen products. Collective."""
        self.problem, self.factor, self._counter, self._saved, self._tick = problem, factor, counter, saved, tick
        self.operator = problem.job.own(DeflatedOperator(problem, factor))
        self.krylov = problem.job.own(KrylovSchur(self.operator, tick))
        self.krylov.read_options()
        # Saved vectors depend on the starts of earlier jobs, so a probe must never draw those again.
        self._starts = (problem.random(seed[0], draw, saved.digest, *seed[1:]) for draw in itertools.count(1))
        self.windows: list[Window] = []  # as the factor's records number them
        self.ledger = Ledger()  # of the factor's active pairs
        self.coordinator: Coordinator | None = None
        self.resumed = 0
        self.has_set_aside = False  # then some pairs were found without deflating others, and may overlap them
        self._transform: tuple[Any, Transform] | None = None

    def close(self) -> None:
        del self._tick  # it refers to our owner, and the cycle would hold V̂

    def _activate(self, chosen: Mask) -> None:
        """Two windows can both find a pair beyond their ends. It must be deflated, and counted, once. Collective."""
        factor = self.factor
        factor.activate(chosen)
        self.has_set_aside = True
        self.ledger = ledger_of(self.problem, factor)
        repeated = self.problem.rows.agreed(self.ledger.overlaps() > _SAME_PAIR)
        if repeated.any():
            factor.activate(np.append(np.zeros(factor.total - factor.count, bool), ~repeated))
            self.ledger = ledger_of(self.problem, factor)

    def _open(self, plan: Plan, window: Window) -> tuple[float, float]:
        """Deflate the pairs found so far in and beside the window. Returns the reach for saved ones. Collective."""
        lower, upper = window.span
        beside = _NEIGHBOURHOOD * (upper - plan.start_of(window)) + plan.accuracy_in(window).margin
        if not self.windows or self.windows[-1].span != window.span:
            values, radii = self.factor.all_records["value"], self.factor.all_records["radius"]
            near = (values + radii >= lower - beside) & (values - radii <= upper + beside)
            if near.sum() != self.factor.count or not near[self.factor.total - self.factor.count :].all():
                self._activate(near)
            self.factor.window = len(self.windows)
            self.windows.append(window)
        if plan.accuracy.graded:  # a much smaller saved pair must wait for its own window, and be tested on its scale
            return lower - min(beside, _NEIGHBOURHOOD * abs(lower)), upper + min(beside, _NEIGHBOURHOOD * abs(upper))
        return lower - beside, upper + beside

    def _use_transform(self, plan: Plan, window: Window, coordinator: Coordinator) -> Transform:
        """A filter stays while its window does, since the pairs found under it suit it best. Collective."""
        key = (window.transform, window.span, window.ratio, id(plan.setting.spectrum))
        if self._transform is None or self._transform[0] != key or not self._transform[1].still_serves(window.upper):
            records = self.factor.records
            transform = build_transform(
                self.problem, plan, window, records["value"], records["radius"] - records["rounding"]
            )
            if transform is None:
                raise FactorizationFailed
            self._transform = key, transform
        self.operator.use(self._transform[1], coordinator.mu)
        return self._transform[1]

    def _keep_saved(self, coordinator: Coordinator, step: Step, row: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Collective."""
        coordinator.take_in(step, searched=False)
        self.factor.keep(step.pairs, step.accepted)
        self.resumed += len(step.accepted)
        if len(step.accepted):
            yield row

    def _adopt(
        self, plan: Plan, window: Window, coordinator: Coordinator, reach: tuple[float, float]
    ) -> Generator[dict[str, Any] | None, None, list[Floats]]:
        """Put saved vectors to the acceptance test, as if just converged. Failures become starts. Collective."""
        hints = []
        for block, row in self._saved.take(self.problem, *reach):
            if plan.accuracy.graded:
                self._use_transform(plan, window, coordinator)
            self.factor.stage(len(block))[:] = block
            step = coordinator.test(measure_staged(self.operator, coordinator, len(block)))
            hints += [block[step.rejected].sum(axis=0)] if len(step.rejected) else []
            yield from self._keep_saved(coordinator, step, row)
            # Pairs from two groups of ranks were never made orthogonal to each other.
            overlapping = step.rejected[step.pairs.residuals[step.rejected] <= coordinator.target.accuracy.residual]
            if len(overlapping):
                self.factor.stage(len(overlapping))[:] = block[overlapping]
                pairs = realign(
                    self.operator, coordinator, measure_staged(self.operator, coordinator, len(overlapping))
                )
                yield from self._keep_saved(coordinator, coordinator.test(pairs), row)
        for hint in hints:
            hint -= self.problem.combine(self.problem.inner(self.factor.vectors, hint), self.factor.vectors)
        return [hint for hint in hints if self.problem.rows.agreed(self.problem.dot(hint, hint)) > 0.25]

    def _basis_for(self, plan: Plan, window: Window, wanted: int, pairs: float) -> int:
        """Each new size means a new allocation, so the first of several windows leaves room for a fuller one."""
        held = self.krylov.basis
        if _LEAST_USE * held <= wanted <= held:
            wanted = held
        elif window.transform == "invert" and len(plan.pending) > 1:
            wanted = min(costs.LARGEST_BASIS, round(_ROOM_FOR_OTHERS * wanted))
        basis = max(window.least_basis, plan.setting.basis_within_memory(wanted, self.factor.total + pairs))
        return min(basis, self.krylov.largest_basis)

    def _search(self, plan: Plan, window: Window, coordinator: Coordinator, hints: list[Floats]) -> Iterator[Step]:
        options, rate = plan.setting.options, self._use_transform(plan, window, coordinator).rate
        pairs = min(window.enough, coordinator.target.expected or 1.1 * window.estimate + 10)
        # The allowance above the estimate must not turn one long run into two short ones.
        roomy = max(rate.basis(pairs), rate.basis(min(pairs, window.estimate))) if rate else costs.PLAIN_BASIS
        if coordinator.target.expected is None and plan.setting.request.is_reached_by(coordinator.found):
            roomy = self.krylov.basis or roomy  # only the probe is left, which does not repay a new allocation
        basis = self._basis_for(plan, window, roomy, pairs)
        modelled = rate or costs.PLAIN
        budget = window.patience * modelled.steps(max(pairs, 10)) / modelled.runs(pairs)
        effort = Effort(basis, window.estimate, budget, options.batch, options.warm_start, options.transform == "auto")
        start, unsearched = plan.setting.spectrum.start, not self.operator.applications and not self.factor.total
        if (
            start is not None
            and unsearched
            and options.transform == "auto"
            and options.warm_start
            and plan.setting.groups == 1
        ):
            hints = [*hints, start]
        eigsol = Eigensolver(self.krylov, coordinator, effort, hints, self._starts, Probe, self._at_restart)
        yield from deflate(self.operator, eigsol, coordinator)

    def _at_restart(self) -> bool:
        self._tick()
        return self.problem.monitor.must_stop(self.operator.applications)

    def deflate_window(self, plan: Plan, window: Window) -> Steps:
        """Yield after each step with new pairs: the saved record of that step, or None if it is new. Collective."""
        outcome = counted(self._counter, plan, window) if window.counted else Outcome(window, Ending.CLEAR)
        if outcome is None:
            return Outcome(window, Ending.UNCOUNTABLE, cause=self.problem.factorization.failure)
        if must_split(plan, outcome.window, outcome.expected):
            return replace(outcome, ending=Ending.CROWDED)
        window = outcome.window if outcome.expected is None else replace(outcome.window, estimate=outcome.expected)
        reach, accuracy = self._open(plan, window), plan.accuracy_in(window)
        expected = (
            0 if window.lower >= window.upper else window.probed if outcome.expected is None else outcome.expected
        )
        if outcome.expected is not None:
            found = len(replace(outcome, values=self.ledger.values).inside)
            window = replace(window, enough=enough_in(plan, window, outcome.expected, found))
        target = Target(window.lower, window.upper, accuracy, expected, window.enough, plan.setting.request.mu)
        radii = self.factor.records["radius"].copy()
        self.coordinator = coordinator = Coordinator(
            target, self.ledger, radii, partial(on_root, self.problem.rows.comm)
        )
        try:
            hints = yield from self._adopt(plan, window, coordinator, reach)
            if window.probed is not None and outcome.expected is None and not coordinator.done:
                self.ledger = coordinator.ledger
                return (yield from self.deflate_window(plan, replace(window, probed=None)))
            for step in () if coordinator.done else self._search(plan, window, coordinator, hints):
                if len(step.accepted):
                    yield None
        except FactorizationFailed:
            return replace(outcome, ending=Ending.UNINVERTIBLE, cause="the factorization failed or was too inaccurate")
        finally:
            self.ledger, self.coordinator = coordinator.ledger, None
        assert coordinator.ending is not None
        return replace(
            outcome,
            window=window,
            ending=coordinator.ending,
            values=self.ledger.values,
            radii=coordinator.radii,
            rejected=coordinator.rejected,
            mu=coordinator.mu if math.isfinite(coordinator.mu) else -math.inf,
            basis=self.krylov.basis,
            degree=self.operator.transform.degree,
        )
