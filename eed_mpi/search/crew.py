"""One group of ranks working through its part of a plan, with progress reports and checkpoints."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from eed_mpi.certificate.inertia import Counter
from eed_mpi.deflation.factor import Factor
from eed_mpi.errors import StorageError
from eed_mpi.operators.problem import Problem
from eed_mpi.operators.survey import low_end_view, view_around
from eed_mpi.planning.plan import Ending, Outcome, Plan, Window
from eed_mpi.planning.revision import revise, with_spectrum
from eed_mpi.results.checkpoint import Checkpoint
from eed_mpi.results.saved import Record, Saved
from eed_mpi.runtime.monitor import OutOfTime, Progress
from eed_mpi.search.workshop import Workshop


def with_inverse_view(problem: Problem, plan: Plan, *, may_replan: bool) -> Plan:
    """Collective."""
    request, spectrum = plan.setting.request, plan.setting.spectrum
    if request.count and not request.from_the_bottom:
        view = view_around(problem, spectrum, request.near, plan.serial_factor)
    else:
        view = low_end_view(problem, spectrum, request, plan.serial_factor)
    return with_spectrum(plan, view, may_replan)


def window_record(outcome: Outcome, sign: int) -> Record:
    """What a later job needs in order to skip a finished window."""
    lower, upper = outcome.window.lower, outcome.window.upper
    counts = {"below": outcome.below, "count": len(outcome.inside), "inward": outcome.window.inward}
    return {"sign": sign, "lower": lower if math.isfinite(lower) else None, "upper": upper, **counts}


def finished_earlier(saved: Saved, counter: Counter, sign: int) -> list[Window]:
    """The windows of an earlier job. Their inertia counts go to the counter."""
    windows = []
    for record in (record for record in saved.windows if record["sign"] == sign and not record["inward"]):
        span = (-math.inf if record["lower"] is None else record["lower"], record["upper"])
        windows.append(Window(*span, "", span, max(1, record["count"]), probed=record["count"]))
        if record["below"] is not None:
            counter.known |= {
                end: (end, record["below"] + more) for end, more in zip(span, (0, record["count"]), strict=True)
            }
    return windows


class Crew:
    def __init__(
        self,
        problem: Problem,
        factor: Factor,
        counter: Counter,
        saved: Saved,
        seed: tuple[int, ...],
        open_checkpoint: Callable[[], Checkpoint] | None,
    ) -> None:
        """Collective."""
        self._problem, self._monitor = problem, problem.monitor
        self.workshop = problem.job.own(Workshop(problem, factor, counter, saved, seed, self.report))
        self.steps: list[Record] = []  # the work done by each step that brought pairs
        self.warnings: list[str] = []
        self._plan: Plan | None = None
        self._checkpoint: Checkpoint | None = None
        if open_checkpoint is not None:
            self._saving(lambda: setattr(self, "_checkpoint", open_checkpoint()))

    def _saving(self, action: Callable[[], Any]) -> None:
        try:
            with self._monitor.timing("checkpoint"):
                action()
        except StorageError as error:
            self._monitor.reason, self._checkpoint = "a checkpoint that failed", None
            self.warnings.append(f"The checkpoint ends at its last whole step. {error}")

    def report(self, message: str = "") -> None:
        """Collective."""
        plan, coordinator = self._plan, self.workshop.coordinator
        assert plan is not None
        finished = sum(len(outcome.inside) for outcome in plan.finished)
        found, counted = finished + (coordinator.found if coordinator else 0), plan.setting.request.count or plan.total
        expected = max(found, finished + round(sum(window.estimate for window in plan.pending)))
        windows = len(plan.finished) + len(plan.pending)
        place = (min(len(plan.finished) + 1, windows), windows)
        expected = expected if counted is None else counted
        work = (len(self.steps), self._problem.work_done, 0.0)
        self._monitor.report(Progress(min(found, expected), expected, counted is not None, *work, message, *place))

    def _record_step(self, earlier: Record | None) -> None:
        work = {"matvecs": self._problem.work_done, "seconds": self._monitor.seconds}
        self.steps.append({name: (earlier or work).get(name, value) for name, value in work.items()})
        factor, checkpoint = self.workshop.factor, self._checkpoint
        if earlier is None and checkpoint is not None:
            new = int((factor.records["step"] == factor.steps - 1).sum())
            self._saving(
                lambda: checkpoint.add_step(self._problem.for_the_user(factor.vectors[-new:]), {"pairs": new, **work})
            )
        self.report()

    def _deflate(self, plan: Plan, window: Window) -> Outcome:
        started, steps = self._monitor.seconds, self.workshop.deflate_window(plan, window)
        try:
            while True:
                self._record_step(next(steps))
        except StopIteration as stop:
            return replace(stop.value, seconds=self._monitor.seconds - started)

    def _after(self, plan: Plan, window: Window, unclaimed_seconds: float) -> tuple[Plan, float]:
        """The plan after one more go at its next window, and the time spent since a window was last finished."""
        outcome = self._deflate(plan, window)
        outcome = replace(outcome, seconds=outcome.seconds + unclaimed_seconds)
        revised, checkpoint = revise(plan, outcome), self._checkpoint
        if len(revised.finished) <= len(plan.finished):
            return revised, outcome.seconds
        if checkpoint is not None and window.probed is None and (revised.pending or plan.setting.groups > 1):
            self._saving(lambda: checkpoint.add_window(window_record(outcome, self._problem.sign)))
        if revised.pending and window.probed is None and len(outcome.inside) and self._monitor.must_stop():
            return replace(revised, failed=Outcome(revised.pending[0], Ending.INTERRUPTED)), 0.0
        return revised, 0.0

    def work_through(self, plan: Plan) -> Plan:
        """Until no window is left, or one fails. Collective."""
        seconds = 0.0
        while window := plan.next_window:
            self._plan = plan
            self.report(plan.message)
            try:
                if plan.needs_inverse_view:
                    plan = with_inverse_view(self._problem, plan, may_replan=plan.setting.groups == 1)
                else:
                    plan, seconds = self._after(plan, window, seconds)
            except OutOfTime:
                plan = replace(plan, failed=Outcome(window, Ending.INTERRUPTED))
        return plan
