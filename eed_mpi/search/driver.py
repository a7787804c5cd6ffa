"""From a problem and a request to all the pairs: survey, plan, work through the windows, and join them."""

import math
from collections import Counter as Tally
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from eed_mpi.certificate import inertia
from eed_mpi.certificate.stitching import stitch
from eed_mpi.deflation.factor import Factor
from eed_mpi.deflation.pairs import Ledger
from eed_mpi.errors import IncompleteError, OptionError, TooManyError
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.operators.problem import Problem
from eed_mpi.operators.survey import prices_of, survey
from eed_mpi.options import Options, check_groups
from eed_mpi.planning import costs
from eed_mpi.planning.plan import Ending, Outcome, Plan, Setting, Window
from eed_mpi.planning.request import Request
from eed_mpi.planning.revision import joined, widen
from eed_mpi.planning.windows import after_earlier_job, make_plan, stretched
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.saved import Record, Saved
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.monitor import OutOfTime, Progress
from eed_mpi.runtime.stopping import STOP_FILE
from eed_mpi.search.crew import Crew, finished_earlier, with_inverse_view
from eed_mpi.search.groups import Group
from eed_mpi.search.memory import check_solve_fits, vectors_that_fit
from eed_mpi.search.workshop import counted


@dataclass(frozen=True)
class Findings:
    problem: Problem  # mirrored, if the search was
    plan: Plan
    factor: Factor
    ledger: Ledger  # in the factor's order
    steps: list[Record]
    work: dict[str, int]
    warnings: list[str]


def _check(problem: Problem, options: Options, count: int | None) -> None:
    given, n = problem.given, problem.dimension
    check_groups(groups := options.groups or 1, problem.rows.comm.size)
    if groups > 1 and any(isinstance(part, MatrixFree) and part.on_rows is None for part in (given.matrix, given.mass)):
        raise OptionError(
            "--groups gives each group a copy of the matrix, and a PETSc shell cannot be copied. Drop it."
        )
    if count is not None and count > n:
        held = f"the matrix has {n} rows" if problem.has_norm else f"only {n} eigenvalues are finite"
        raise TooManyError(f"--count is {count}, but {held}. Ask for fewer.")
    if not problem.has_norm and options.transform not in ("auto", "invert"):
        raise OptionError(f"--transform {options.transform} needs M⁻¹, and the mass matrix is singular. Use auto.")
    if options.tol is not None and options.tol < problem.epsilon:
        raise OptionError(
            f"--tol is {options.tol:g}, below the rounding of the operator's product, {problem.epsilon:.1e}. "
            "Drop it, or compute the product in double precision."
        )
    if options.transform == "invert" and not problem.stored:
        raise OptionError(
            "--transform invert needs the entries, and this matrix is an operator, which has only a product. Use auto."
        )
    if options.completeness == "inertia":
        inertia.require_counter(problem)


def _survey(problem: Problem, options: Options, request: Request) -> tuple[Problem, Setting]:
    """Collective."""
    may_invert = problem.stored and options.transform in ("auto", "invert")
    problem, request, spectrum = survey(problem, request, options.seed, may_invert)
    # Before any factorization is paid for; with half the estimate, since that is rough.
    if spectrum.resolved or request.count:
        least = request.count or spectrum.count_between(*spectrum.interval_for(request)) / 2
        check_solve_fits(problem.matrix, least, options.ncv or 0, "distributed")
    prices = prices_of(problem, spectrum, request, options.groups or 1)
    prices = replace(prices, spare_ranks=problem.rows.comm.size) if options.groups is None else prices
    return problem, Setting(request, options, spectrum, prices, vectors_that_fit(problem.matrix))


def _first_plan(problem: Problem, setting: Setting, counter: inertia.Counter) -> Plan:
    """With the exact count of an interval, where that is to be had. Collective."""
    plan = make_plan(setting)
    try:
        if plan.counting and plan.next_window and setting.request.count is None:
            whole = counted(
                counter, plan, replace(plan.pending[0], lower=plan.ends[0], upper=plan.ends[1], span=plan.ends)
            )
            if whole is not None:
                plan = make_plan(setting, (whole.window.lower, whole.window.upper), whole.expected, paid=plan)
        if plan.needs_inverse_view and plan.total != 0:
            plan = replace(with_inverse_view(problem, plan, may_replan=True), message=plan.message)
        if setting.request.count and (window := plan.next_window) and len(plan.pending) == 1:
            count = counted(counter, plan, window) if window.counted and math.isinf(window.lower) else None
            plan = plan if count is None else stretched(plan, count)
    except OutOfTime:
        return replace(plan, failed=Outcome(plan.pending[0], Ending.INTERRUPTED))
    return plan


def _new_factor(problem: Problem, plan: Plan, layout: str, share: float = 1.0) -> Factor:
    """Refuses what cannot fit. Collective."""
    count = plan.setting.request.count or sum(window.estimate for window in plan.pending)
    basis = plan.setting.basis_within_memory(min(costs.LARGEST_BASIS, round(3 * count + 60)), count)
    room = check_solve_fits(problem.matrix, share * count, basis, layout)
    return Factor(problem.rows, layout, share * count, room, problem.users_rows)


def _work_of(crew: Crew) -> dict[str, int]:
    shop = crew.workshop
    return {
        "matvecs": shop.problem.work_done,
        "resumed": shop.resumed,
        "applications": shop.operator.applications,
        "probe_matvecs": shop.krylov.probe_products,
        "restarts": shop.krylov.restarts,
        "factor_vectors_read": shop.operator.vectors_read,
        "basis_vectors_read": shop.krylov.gram_schmidt.vectors_read,
    }


def _join(problem: Problem, plan: Plan, factor: Factor, windows: list[Window], steps: list[Record]) -> Ledger:
    """Collective."""
    monitor = problem.monitor
    with monitor.timing("certify"), monitor.uninterrupted():
        return stitch(
            problem,
            plan,
            factor,
            windows,
            lambda: steps.append({"matvecs": steps[-1]["matvecs"], "seconds": monitor.seconds}),
        )


def _with_groups(plan: Plan, groups: int) -> Plan:
    options, prices = replace(plan.setting.options, groups=groups), replace(plan.setting.prices, spare_ranks=1)
    return replace(plan, setting=replace(plan.setting, options=options, prices=prices))


def _leave_if_asked(problem: Problem, plan: Plan, writer: OutputWriter | None) -> None:
    """A stop file warns of a time limit, which joining the windows and writing a result could outlast."""
    if writer is not None and not plan.complete and problem.monitor.reason == STOP_FILE:
        raise IncompleteError(f"Stopped by {STOP_FILE}. The checkpoint holds every pair that has converged.")


def _alone(
    problem: Problem, plan: Plan, counter: inertia.Counter, saved: Saved, writer: OutputWriter | None
) -> Findings:
    """All ranks work on each window. Collective."""
    plan = _with_groups(plan, 1)
    options = plan.setting.options
    factor = _new_factor(problem, plan, options.factor)
    crew = Crew(
        problem,
        factor,
        counter,
        saved,
        (options.seed,),
        partial(writer.checkpoint_for, 0, problem.given.matrix.rows) if writer else None,
    )
    while plan.next_window:
        plan = widen(crew.work_through(plan))
    _leave_if_asked(problem, plan, writer)
    shop, work = crew.workshop, _work_of(crew)
    ledger = _join(problem, plan, factor, shop.windows, crew.steps) if shop.has_set_aside else shop.ledger
    return Findings(problem, plan, factor, ledger, crew.steps, work, crew.warnings)


def _in_groups(
    problem: Problem, plan: Plan, counter: inertia.Counter, saved: Saved, writer: OutputWriter | None
) -> Findings:
    """Collective."""
    options, world = plan.setting.options, problem.rows.comm
    factor = _new_factor(problem, plan, options.factor)
    if "factorization" in vars(problem):
        problem.factorization.close()
    group = Group(problem, plan.setting.groups, counter)
    part = group.problem
    with together(world), part.job.team.guard():
        own = _new_factor(part, plan, "distributed", 2 / plan.setting.groups)  # its pairs, and as much for their copy
        opener = partial(writer.checkpoint_for, group.number, part.given.matrix.rows) if writer else None
        crew = Crew(part, own, group.counter, saved, (options.seed, group.number), opener)
    while plan.next_window:
        share = replace(group.share_of(plan), message=plan.message)
        with together(world), part.job.team.guard():
            share = crew.work_through(share)
        plan = widen(joined(replace(plan, message=""), group.from_each(replace(share, setting=None))))  # type: ignore[arg-type]
    records: list[Any] = []
    windows: list[Window] = []
    steps: list[Record] = []
    warnings: list[str] = []
    work = Tally(matvecs=problem.work_done)
    report = (own.all_records, crew.workshop.windows, crew.steps, _work_of(crew), crew.warnings, part.monitor.reason)
    for own_records, own_windows, own_steps, own_work, own_warnings, reason in group.from_each(report):
        records.append(own_records.copy())
        records[-1]["serial"] += sum(map(len, records[:-1]))
        records[-1]["step"] += len(steps)
        records[-1]["window"] += len(windows)
        windows, steps, warnings = windows + own_windows, steps + own_steps, warnings + own_warnings
        work.update(own_work)
        problem.monitor.reason = problem.monitor.reason or reason
    _leave_if_asked(problem, plan, writer)
    group.hand_in(own, records, factor, problem)
    own.clear()
    whole = max(factor.total, plan.total or 0)  # each group has reported only on itself
    problem.monitor.report(Progress(factor.total, whole, plan.complete, len(steps), work["matvecs"]))
    factor.steps = len(steps)
    return Findings(problem, plan, factor, _join(problem, plan, factor, windows, steps), steps, dict(work), warnings)


def search(
    problem: Problem, options: Options, saved: Saved, writer: OutputWriter | None = None, request: Request | None = None
) -> Findings:
    """For the `request`, or else for that of the options. Collective."""
    request = request or Request.of(options)
    _check(problem, options, request.count)
    with problem.monitor.timing("prepare"):
        problem, setting = _survey(problem, options, request)
        counter = inertia.Counter(problem)
        earlier = finished_earlier(saved, counter, problem.sign)
        plan = after_earlier_job(_first_plan(problem, setting, counter), earlier)
    with problem.monitor.timing("checkpoint"):
        saved.locate(problem)
        if writer is not None:
            writer.clear()
    if saved.count:
        plan = replace(plan, message=f"{plan.message} Resuming from {saved.count} saved vectors.")
    with problem.monitor.timing("deflate"):
        plan = _with_groups(plan, options.groups or plan.groups)
        side_by_side = plan.setting.groups > 1 and len(plan.pending) > 1
        return (_in_groups if side_by_side else _alone)(problem, plan, counter, saved, writer)
