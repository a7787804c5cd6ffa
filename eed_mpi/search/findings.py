"""From a problem and options to a finished search: the checks before it, and the joining of its pairs after."""

from collections import Counter as Tally
from dataclasses import dataclass
from typing import Any

from eed_mpi.certificate import inertia
from eed_mpi.certificate.bounds import Pairs
from eed_mpi.certificate.stitching import stitch
from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.memory import check_solve_fits, new_basis
from eed_mpi.deflation.start import Start
from eed_mpi.errors import IncompleteError, OptionError
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.options import Options, check_groups
from eed_mpi.planning.outcomes import Failure, History, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.preconditioners.users import check_preconditioner
from eed_mpi.problems.problem import Problem
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.saved import Record, SavedPairs
from eed_mpi.runtime.monitor import Progress
from eed_mpi.runtime.stopping import STOP_FILE
from eed_mpi.search.driver import run
from eed_mpi.search.state import Search
from eed_mpi.surveys.survey import survey


@dataclass(frozen=True)
class Findings:
    problem: Problem  # mirrored, if the search was
    plan: Plan  # the last one
    history: History
    failure: Failure | None
    basis: DeflationBasis
    deflated: Pairs  # in the basis's order
    steps: list[Record]
    work: dict[str, int]
    groups: int
    warnings: list[str]


def _check(problem: Problem, options: Options, count: int | None) -> None:
    given, n = problem.given, problem.dimension
    check_groups(groups := options.groups or 1, problem.rows.comm.size)
    if groups > 1 and any(isinstance(part, MatrixFree) and part.on_rows is None for part in (given.matrix, given.mass)):
        raise OptionError(
            "--groups gives each group a copy of the matrix, and a PETSc shell cannot be copied. Drop it."
        )
    if count is not None and count > n:
        held = f"the matrix has {n} rows" if n == given.matrix.rows.n else f"only {n} eigenvalues are finite"
        raise OptionError(f"--count is {count}, but {held}. Ask for fewer.")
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
    if options.users_preconditioner is not None:
        check_preconditioner(options.users_preconditioner, given.matrix.rows)
    if options.completeness == "inertia":
        inertia.require_counter(problem)


def _findings(done: Search, failure: Failure | None) -> Findings:
    """Brings the groups' pairs together, and makes those of different windows orthogonal. Collective."""
    group, solver, problem, plan = done.group, done.solver, done.group.whole, done.plan
    solver.block_solver = None
    own, journal, monitor = solver.basis, solver.journal, problem.monitor
    records, spans, steps, warnings, work = list[Any](), list[Window](), list[Record](), done.warnings, Tally[str]()
    report = (own.all_records, solver.spans, journal.steps, journal.warnings, solver.work, group.problem.monitor.reason)
    for own_records, own_spans, own_steps, own_warnings, own_work, reason in group.from_each(report):
        records.append(own_records.copy())
        for name, before in (
            ("order_found", sum(map(len, records[:-1]))),
            ("step", len(steps)),
            ("window", len(spans)),
        ):
            records[-1][name] += before
        spans, steps, warnings = spans + own_spans, steps + own_steps, warnings + own_warnings
        work.update(own_work)
        monitor.reason = monitor.reason or reason
    if failure and done.writer and monitor.reason == STOP_FILE:  # a time limit is near, which the rest could outlast
        raise IncompleteError(f"Stopped by {STOP_FILE}. The checkpoint holds every pair that has converged.")
    basis = own
    deflated: Pairs = solver.deflated
    if len(group.sizes) > 1:
        basis = new_basis(problem, plan, sum(map(len, records)), plan.survey.options.factor)
        group.hand_in(own, records, basis)
        basis.steps, work["matvecs"] = len(steps), work["matvecs"] + problem.work_done
        work["factorizations"] += monitor.factorizations
        monitor.report(Progress(basis.total, basis.total, not failure, len(steps), work["matvecs"]))
    if basis is not own or solver.has_set_aside:
        with monitor.timing("certify"), monitor.uninterrupted():
            deflated, added = stitch(problem, plan, basis, spans)
        steps += [{**last, "seconds": monitor.seconds} for last in steps[-1:] * added]
    return Findings(
        problem, plan, done.history, failure, basis, deflated, steps, dict(work), len(group.sizes), warnings
    )


def search(
    problem: Problem,
    options: Options,
    saved: SavedPairs,
    writer: OutputWriter | None = None,
    request: Request | None = None,
    given: Start | None = None,
) -> Findings:
    """For the `request`, or else for that of the options. Collective."""
    request = request or Request.of(options)
    _check(problem, options, request.count)
    check_solve_fits(problem.matrix, request.count or 0, options.ncv or 0, "distributed")
    with problem.monitor.timing("prepare"):
        problem, seen, start = survey(problem, request, options, given)
        # Before any factorization is paid for.
        check_solve_fits(problem.matrix, seen.spectrum.fewest_pairs(seen.request), options.ncv or 0, "distributed")
        searching = Search(problem, seen, start, saved, writer)
    with problem.monitor.timing("deflate"):
        return _findings(searching, run(searching))
