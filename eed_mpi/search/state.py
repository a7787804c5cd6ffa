"""What a search holds between the planner's questions, and the steps that the driver takes. Collective throughout."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from eed_mpi.deflation.memory import new_basis, plan_within_memory
from eed_mpi.planning.choice import Survey
from eed_mpi.planning.interval import Interval, next_interval, plan_for
from eed_mpi.planning.methods import for_the_next_window, with_view
from eed_mpi.planning.outcomes import Ending, Failure, History, Outcome, Rounds, Window
from eed_mpi.planning.plan import Plan, check_resolvable, fallback, make_plan
from eed_mpi.planning.starting import interval_from_start
from eed_mpi.planning.surveying import needs_inverse_view
from eed_mpi.planning.sweep import Sweep
from eed_mpi.planning.windows import Counts, share_out, uncounted_ends, windows_for
from eed_mpi.problems.problem import Problem
from eed_mpi.results.journal import Journal, finished_earlier
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.saved import SavedPairs
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.turns import cached_property
from eed_mpi.search.groups import RankGroup
from eed_mpi.search.window_solver import WindowSolver
from eed_mpi.surveys.inverse import inverse_view, view_from_above
from eed_mpi.surveys.survey import SurveyWork


class Search:
    def __init__(
        self, problem: Problem, survey: Survey, start: SurveyWork, saved: SavedPairs, writer: OutputWriter | None
    ) -> None:
        self.plan = plan_within_memory(problem, survey)
        self.history, self.group = History(), RankGroup(problem, 1, Counts())
        self.writer, self._saved, self._start = writer, saved, start
        self.warnings: list[str] = []
        self._earlier = finished_earlier(saved, self.group.counts, problem)

    @property
    def _has_begun(self) -> bool:
        return "solver" in vars(self)

    @cached_property
    def solver(self) -> WindowSolver:
        """This group's. From here on the groups are fixed, and the folder's last checkpoint is given up."""
        group, plan, options, writer = self.group, self.plan, self.plan.survey.options, self.writer
        problem, groups = group.problem, len(group.sizes)
        # A group holds its share of the pairs, and as much again for their copy.
        room = (plan.pairs, options.factor) if groups == 1 else (2 * plan.pairs / groups, "distributed")
        with together(group.whole.rows.comm), problem.job.team.guard():
            basis = new_basis(problem, plan, *room)
        with group.whole.monitor.timing("checkpoint"):
            self._saved.locate(group.whole)
            if writer is not None:
                writer.clear()
        self._start.given.move_to(problem.given.matrix.rows)
        opener = partial(writer.checkpoint_for, group.number, problem.given.matrix.rows) if writer else None
        seed = (options.seed, group.number)[: 1 + (groups > 1)]
        with together(group.whole.rows.comm), problem.job.team.guard():
            solver = WindowSolver(problem, basis, self._saved, self._start.given, Journal(problem, opener), seed)
        is_wanted = options.transform == "auto" and options.warm_start and groups == 1
        solver.starts = [self._start.vector] if self._start.vector is not None and is_wanted else []
        solver.block_solver, self._start.block_solver = self._start.block_solver, None
        solver.lanczos, self._start.lanczos = self._start.lanczos if groups == 1 else None, None
        return solver

    def fall_back(self, failure: Failure) -> bool:
        """To another plan, if there is one."""
        if (plan := fallback(self.plan, failure)) is not None:
            still_holds = plan.method is self.plan.method or failure.ending is Ending.CROWDED
            self.history, self.plan = self.history if still_holds else History(), plan
        return plan is not None

    def next_interval(self) -> Interval | None:
        """With a plan for it. A count needs the view through the inverse first, to guess at its interval."""
        with self.group.whole.monitor.timing("prepare"):
            check_resolvable(self.plan)
            count, given, interval = self.plan.request.count, self._start.given, None
            if count and not (self._has_begun or self._saved.count):
                interval = interval_from_start(self.plan, given.earlier, given.values, self._count_below)
            if guesses := count and not interval:
                self._look_closer(None)
            if interval := interval or next_interval(self.plan, self.history, self._count_below):
                self.plan = plan_for(self.plan, interval, self.history)
                if interval.count != 0 and not guesses:
                    self._look_closer(interval)
        return interval

    def _count_below(self, points: list[tuple[float, float]]) -> list[tuple[float, int]]:
        return self.group.count_below(self.plan, points)

    def _look_closer(self, interval: Interval | None) -> None:
        """If the method needs that, and if it is still early enough to plan anew by what it shows."""
        plan, problem, start = self.plan, self.group.whole, self._start
        if self._has_begun:
            return
        view = view_from_above(problem, plan, interval, start) if interval and not self._saved.count else None
        if view or needs_inverse_view(plan.method, plan.request, plan.cuts[0]):
            start.vector = None
            view = view or inverse_view(problem, plan, start)
            seen = replace(plan, method=replace(plan.method, spectrum=view))
            ends, total = ((interval.lower, interval.upper), interval.count) if interval else (None, None)
            self.plan = make_plan(replace(plan.survey, spectrum=view), ends, total, seen)

    def surveyed_for(self, plan: Plan, window: Window) -> Plan:
        """The same for a method that was chosen late. Collective over this group only."""
        if not needs_inverse_view(plan.method, plan.request, window.lower):
            return plan
        return with_view(plan, inverse_view(self.solver.problem, plan), bool(self.solver.basis.total))

    def _at_once(self, windows: list[Window]) -> list[Window]:
        """Groups must know all that they will share."""
        return windows if len(self.group.sizes) > 1 else windows[:1]

    def _form_groups(self) -> None:
        """Unless the plan needs a factor that only all ranks together can hold."""
        group = RankGroup(self.group.whole, self.plan.groups, self.group.counts)
        if self.plan.factorizes and not group.can_factorize():
            self.warnings.append("The ranks work as one group, since a factor does not fit in the memory of fewer.")
        else:
            self.group = group

    def next_windows(self, interval: Interval) -> list[Window]:
        """All that are left. Those that will be solved next have their counts, and groups to solve them."""
        rounds = Rounds()
        while True:
            windows = windows_for(self.plan, interval, self.group.counts, self.history, self._earlier)
            if len(windows) > 1 and not (self._has_begun or self.warnings) and len(self.group.sizes) < self.plan.groups:
                self._form_groups()
            if not (ends := uncounted_ends(self.plan, self._at_once(windows), self.group.counts)):
                return windows
            rounds.require_new(tuple(ends))
            self.group.count_below(self.plan, ends)

    def _next_slice(self, plan: Plan, sweep: Sweep) -> Window:
        """Counted by the factor that will solve it. Collective over this group only."""
        known, cuts = self.solver.known_values(), itertools.count(1)
        cut: float | None = sweep.next_cut(known)
        while cut is not None:
            nudge = plan.nudge_in(sweep.lower, cut)
            ends = [(sweep.lower, -nudge), (cut, nudge)]
            counted = self.group.recounted(plan, Window(sweep.lower, cut, sweep.pairs, below=0), ends)
            cut = sweep.nearer_cut(counted, known, next(cuts))
        return sweep.slice_of(counted, known)

    def share(
        self, interval: Interval, windows: list[Window], solve: Callable[[Plan, Window], tuple[Plan, Outcome]]
    ) -> list[Outcome]:
        """Each group solves its share of the next windows, and then all learn what came of it."""
        group, journal, batch, outcomes = self.group, self.solver.journal, self._at_once(windows), list[Outcome]()
        share, later = share_out(batch, self._earlier, group.sizes)[group.number], windows[len(batch) :]
        plan, is_alone = group.own(self.plan), len(group.sizes) == 1
        total, before = (plan.request.count or interval.count, self.history.outcomes) if is_alone else (None, ())

        def solve_one(window: Window, pending: list[Window]) -> Outcome:
            nonlocal plan
            self.solver.reporter.begin_window(History((*before, *outcomes)).settled, [window, *pending], total)
            started, first = group.problem.monitor.seconds, plan.method
            plan, outcome = solve(plan, window)
            outcomes.append(replace(outcome, seconds=group.problem.monitor.seconds - started))
            plan = plan if plan.method is first else replace(plan, method=for_the_next_window(first, plan.method))
            if outcome.covers and (later or window.ahead or not is_alone) and outcome.window not in self._earlier:
                journal.add_window(outcome, interval.stops_short)
            return outcome

        def work() -> None:
            for place, window in enumerate(share, 1):
                if not (sweep := Sweep(plan, window)).is_worthwhile:
                    solve_one(window, share[place:] + later)
                    continue
                while not sweep.is_over:
                    part = self._next_slice(plan, sweep)
                    outcome = solve_one(part, sweep.after(part) + share[place:] + later)
                    if not (outcome.covers and plan.slice_pairs):
                        raise Failure(Ending.CROWDED)
                    sweep.move_past(outcome.window)
                self.solver.spare_blocks.clear()
                if sweep.lower < window.upper:
                    outcomes[-1] = replace(outcomes[-1], ending=Ending.ENOUGH)

        failures, reports, methods = zip(*group.from_each((group.apart(work), outcomes, plan.method)), strict=True)
        outcomes = [outcome for report in reports for outcome in report]
        self.history = History((*self.history.outcomes, *outcomes))
        self.plan = replace(self.plan, method=max(methods, key=lambda method: method.accuracy.tol))
        if failure := next(filter(None, failures), None):
            raise failure
        return outcomes
