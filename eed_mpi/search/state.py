"""What a search holds between the planner's questions, and the steps that the driver takes. Collective throughout."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

from eed_mpi.deflation.memory import check_solve_fits, new_basis, plan_within_memory
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.eigensolvers.krylov_schur import KrylovSchur
from eed_mpi.options import Options
from eed_mpi.planning.choice import Survey
from eed_mpi.planning.interval import Interval, next_interval, plan_for
from eed_mpi.planning.outcomes import Ending, Failure, History, Outcome, Rounds, Window
from eed_mpi.planning.plan import check_resolvable, fallback, make_plan
from eed_mpi.planning.starting import interval_from_start
from eed_mpi.planning.surveying import needs_inverse_view
from eed_mpi.planning.windows import Counts, uncounted_ends, windows_for
from eed_mpi.problems.problem import Problem
from eed_mpi.results.journal import Journal, finished_earlier
from eed_mpi.results.slices import SliceStore
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.turns import cached_property
from eed_mpi.search.groups import RankGroup
from eed_mpi.search.sealing import Sealer, request_mark
from eed_mpi.search.share import Share
from eed_mpi.search.task import Equipment
from eed_mpi.search.window_solver import WindowSolver
from eed_mpi.surveys.inverse import inverse_view, view_from_above
from eed_mpi.surveys.survey import SurveyWork


def require_room(problem: Problem, options: Options, store: SliceStore, count: float) -> None:
    """For at least so many pairs, in memory or on the folder's disk."""
    check_solve_fits(problem, 0 if store.sheds else count, options.ncv or 0, "distributed")
    if store.folder:
        store.folder.require_room(int(count))


class Search:
    def __init__(self, problem: Problem, survey: Survey, start: SurveyWork, store: SliceStore) -> None:
        self.plan, self.store, self._saved, self._start = plan_within_memory(problem, survey), store, store.saved, start
        self.sealed = [pair for pair in store.sealed if pair[0].request == request_mark(problem, survey)]
        self.history = History(tuple(each.outcome for each, _ in self.sealed))
        self.group = RankGroup(problem, 1, Counts())
        self.warnings: list[str] = []
        self._earlier = finished_earlier(store.saved, self.group.counts, problem)
        self._tasks = 1 + max((each.task for each, _ in self.sealed), default=-1)  # so far

    @property
    def _has_begun(self) -> bool:
        return "solver" in vars(self)

    @cached_property
    def solver(self) -> WindowSolver:
        """This group's. From here on the groups are fixed, and the folder's last checkpoint is given up."""
        group, plan, options, work = self.group, self.plan, self.plan.survey.options, self._start
        problem, groups = group.problem, len(group.sizes)
        room = (plan.held, options.factor)
        if groups > 1:  # where all pairs stay in memory, a group holds its share, and as much again for their copy
            held = group.own(plan).held
            room = (held if held < plan.pairs else 2 * plan.pairs / groups, "distributed")
        with together(group.whole.rows.comm), problem.job.team.guard():
            operator = DeflatedOperator(problem, new_basis(problem, group.own(plan), *room))
            (krylov := problem.job.own(KrylovSchur(problem, operator.apply))).read_options()
        with group.whole.monitor.timing("checkpoint"):
            self._saved.locate(group.whole)
        self.journal = journal = Journal(group.whole, self.store.folder.begin if self.store.folder else None)
        if groups > 1:
            rows, whole = problem.given.matrix.rows, self.journal.checkpoint
            journal = Journal(problem, partial(whole.for_group, group.number, groups, rows) if whole else None)
        work.given.move_to(problem.given.matrix.rows)
        equipment = Equipment(operator, krylov, self._saved, work.given, block_solver=work.block_solver)
        equipment.reseed(options.seed)
        if groups == 1:
            is_wanted = work.vector is not None and options.transform == "auto" and options.warm_start
            equipment.hints, equipment.lanczos = [work.vector] if is_wanted else [], work.lanczos  # type: ignore[list-item]
            equipment.catch = work.catch
        work.block_solver = work.lanczos = work.catch = None
        operator.basis.stamp["task"] = self._tasks
        sealer = Sealer(problem, self.store, journal, [each for each, _ in self.sealed], options.seed)
        return WindowSolver(equipment, journal, sealer)

    def fall_back(self, failure: Failure) -> bool:
        """To another plan, if there is one."""
        if (plan := fallback(self.plan, failure)) is None:
            return False
        if not (plan.method is self.plan.method or failure.ending is Ending.CROWDED):
            slices = self.solver.sealer.slices if self._has_begun else [each for each, _ in self.sealed]
            self.history = History(tuple(replace(each.outcome, is_resumed=True) for each in slices))
        self.plan = plan
        return True

    def next_interval(self) -> Interval | None:
        """With a plan for it. A count needs the view through the inverse first, to guess at its interval."""
        with self.group.whole.monitor.timing("prepare"):
            check_resolvable(self.plan)
            count, given, interval = self.plan.request.count, self._start.given, None
            if count and not (self._has_begun or self._saved.count or self.sealed):
                interval = interval_from_start(self.plan, given.earlier, given.values, self._count_below)
            if guesses := count and not interval:
                self._look_closer(None)
            if interval := interval or next_interval(self.plan, self.history, self._count_below):
                self.plan = plan_for(self.plan, interval, self.history)
                if interval.count and not (count or self._has_begun):
                    require_room(self.group.whole, self.plan.survey.options, self.store, interval.count)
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
        view = (
            view_from_above(problem, plan, interval, start)
            if interval and not (self._saved.count or self.sealed)
            else None
        )
        if view or needs_inverse_view(plan.method, plan.request, plan.cuts[0]):
            start.vector = None
            view = view or inverse_view(problem, plan, start)
            seen = replace(plan, method=replace(plan.method, spectrum=view))
            ends, total = ((interval.lower, interval.upper), interval.count) if interval else (None, None)
            self.plan = make_plan(replace(plan.survey, spectrum=view), ends, total, seen)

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

    def share(
        self, interval: Interval, windows: list[Window], solve: Callable[[Share, Window, list[Window]], None]
    ) -> list[Outcome]:
        """The groups take the next windows as they come free, the fullest first. Then all learn what came of it."""
        group, solver, groups, first = self.group, self.solver, len(self.group.sizes), self._tasks
        batch = sorted(self._at_once(windows), key=lambda window: -window.estimate)
        share, dispenser = Share(group, solver, self.plan, interval, self.history), group.dispenser(len(batch))
        solver.reporter.chore, plan, sealed = dispenser.serve, share.plan, len(solver.sealer.own)
        methods = [plan.method]

        def work() -> None:
            for number in dispenser:
                if groups > 1:
                    share.plan = plan
                    solver.begin_task(plan.survey.options.seed, first + number, range(first, first + number))
                solve(share, batch[number], batch[number + groups :: groups] + windows[len(batch) :])
                methods.insert(0, share.plan.method)

        failure = group.apart(work, dispenser.close)
        reports = group.from_each((failure, share.outcomes, [share.plan.method, *methods], solver.sealer.own[sealed:]))
        failures, outcomes, used, slices = (list(each) for each in zip(*reports, strict=True))
        del slices[group.number]
        solver.sealer.slices += chain(*slices)
        outcomes = sorted(chain(*outcomes), key=lambda each: each.window.lower) if groups > 1 else outcomes[0]
        self.history, self._tasks = History((*self.history.outcomes, *outcomes)), first + len(batch)
        self.plan = replace(self.plan, method=max(chain(*used), key=lambda method: method.accuracy.tol))
        if failure := next(filter(None, failures), None):
            raise failure
        return outcomes
