"""From a problem and options to a finished search: the checks before it, and its parts in turn."""

from dataclasses import replace

from eed_mpi.certificate import inertia
from eed_mpi.deflation.start import Start
from eed_mpi.errors import OptionError
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.options import Options, check_groups
from eed_mpi.planning.request import Request
from eed_mpi.preconditioners.users import check_preconditioner
from eed_mpi.problems.problem import Problem
from eed_mpi.results.slices import SliceStore
from eed_mpi.search.driver import run
from eed_mpi.search.joining import Findings, joined
from eed_mpi.search.state import Search, require_room
from eed_mpi.surveys.survey import survey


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


def search(
    problem: Problem,
    options: Options,
    request: Request | None = None,
    store: SliceStore | None = None,
    given: Start | None = None,
) -> Findings:
    """For the `request`, or else for that of the options. Collective."""
    request, store = request or Request.of(options), store or SliceStore()
    problem.prepare_for(request)
    _check(problem, options, request.count)
    require_room(problem, options, store, request.count or 0)
    with problem.monitor.timing("prepare"):
        problem, seen, start = survey(
            problem, request, options, given, is_fresh=store.saved.count < 2 and not store.sealed
        )
        require_room(problem, options, store, seen.spectrum.fewest_pairs(seen.request))  # before any factorization
        searching = Search(problem, replace(seen, sheds=store.sheds), start, store)
    with problem.monitor.timing("deflate"):
        return joined(searching, run(searching))
