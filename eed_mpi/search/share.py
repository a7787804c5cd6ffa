"""What one group does in one round of windows."""

import itertools
from collections.abc import Callable
from dataclasses import replace

from eed_mpi.planning.interval import Interval
from eed_mpi.planning.methods import for_the_next_window, with_view
from eed_mpi.planning.outcomes import History, Outcome, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.surveying import needs_inverse_view
from eed_mpi.planning.sweep import Sweep
from eed_mpi.search.groups import RankGroup
from eed_mpi.search.window_solver import WindowSolver
from eed_mpi.surveys.inverse import inverse_view


class Share:
    """Collective over the group throughout."""

    def __init__(self, group: RankGroup, solver: WindowSolver, plan: Plan, interval: Interval, before: History) -> None:
        self.group, self.solver, self.interval, self.plan = group, solver, interval, group.own(plan)
        self.outcomes: list[Outcome] = []
        self._is_alone, self._monitor = len(group.sizes) == 1, group.problem.monitor
        self._total = (plan.request.count or interval.count) if self._is_alone else None
        self._before = before.outcomes if self._is_alone else ()

    def next_slice(self, sweep: Sweep) -> Window:
        """Counted by the factor that will solve it."""
        known, cuts = self.solver.known_values(), itertools.count(1)
        cut: float | None = sweep.next_cut(known)
        while cut is not None:
            nudge = self.plan.nudge_in(sweep.lower, cut)
            ends = [(sweep.lower, -nudge), (cut, nudge)]
            counted = self.group.recounted(self.plan, Window(sweep.lower, cut, sweep.pairs, below=0), ends)
            cut = sweep.nearer_cut(counted, known, next(cuts))
        return sweep.slice_of(counted, known)

    def surveyed_for(self, plan: Plan, window: Window) -> Plan:
        """With a view through the inverse, for a method that was chosen late."""
        if not needs_inverse_view(plan.method, plan.request, window.lower):
            return plan
        has_pairs = bool(self.solver.basis.total or self.solver.sealer.slices)
        return with_view(plan, inverse_view(self.solver.problem, plan), has_pairs)

    def _keeps_to_itself(self, outcome: Outcome, asked: Window) -> bool:
        """Whether no other group's window can hold one of its pairs."""
        window, values = outcome.window, outcome.values[outcome.is_inside]
        margin = 2 * self.plan.accuracy_in(window.lower, window.upper).margin if window.below is None else 0.0
        is_clear = ((values > asked.lower + margin) & (values <= asked.upper - margin)).all()
        return self._is_alone or bool(is_clear and (window.lower, window.upper) == (asked.lower, asked.upper))

    def solve(
        self, window: Window, pending: list[Window], method: Callable[["Share", Window], tuple[Plan, Outcome]]
    ) -> Outcome:
        """And note what came of it. The `pending` windows are likely to follow."""
        solver, first, started = self.solver, self.plan.method, self._monitor.seconds
        solver.reporter.begin_window(History((*self._before, *self.outcomes)).settled, [window, *pending], self._total)
        plan, outcome = method(self, window)
        self.outcomes.append(outcome := replace(outcome, seconds=self._monitor.seconds - started))
        self.plan = plan if plan.method is first else replace(plan, method=for_the_next_window(first, plan.method))
        if outcome.covers and plan.survey.options.is_checked and (pending or window.ahead or not self._is_alone):
            solver.journal.add_window(outcome, self.interval.stops_short)
        solver.to_seal = outcome if outcome.covers and self._keeps_to_itself(outcome, window) else None
        return outcome
