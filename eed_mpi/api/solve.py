"""`solve`: from any matrix to a certified result."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from eed_mpi.api.answer import answer
from eed_mpi.api.structures import as_a_structure, fixed_row_warning, refuse_placeholders
from eed_mpi.api.summary import conclude
from eed_mpi.deflation.start import Start
from eed_mpi.errors import IncompleteWarning, OptionError, StorageError
from eed_mpi.matrices.pencils import communicator_of_both, obtain_both
from eed_mpi.options import Completeness, FactorLayout, Options, TransformName, keywords_among
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.starting import may_correct
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.routes import problem_of
from eed_mpi.results.earlier import check_apart, fits_in_place, open_start
from eed_mpi.results.fingerprint import fingerprint_of
from eed_mpi.results.folder import STOP, Folder
from eed_mpi.results.matching import weighed_by
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.result import Result
from eed_mpi.results.saved import SavedPairs
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.job import Job, start_job
from eed_mpi.runtime.monitor import Monitor, Progress
from eed_mpi.runtime.progress_bar import ProgressBar
from eed_mpi.search.findings import search
from eed_mpi.surveys.plain import lowest_eigenvalue
from eed_mpi.wording import for_the_caller

_GLANCE_SECONDS = 0.01  # modelled, for λ₁ when the interval lies elsewhere
_KEPT_SHARE = 1.5  # of its vectors' memory, that a result may spend on multigrid's levels unasked

# SLEPc's names for what the method sets itself.
_OWN_SETTINGS = {
    "eps_nev": "--count",
    "eps_ncv": "--ncv",
    "eps_mpd": "--ncv",
    "eps_tol": "--tol",
    "eps_max_it": "--max-seconds",
    "eps_interval": "--lower and --upper",
    "eps_target": "--near",
    "eps_largest": "--largest",
    "eps_conv_": "--tol",
}


def _spectrum_start(problem: Problem, options: Options, result: Result) -> float | None:
    """λ₁, where the windows did not reach it: in full beside an empty interval, and else if it comes cheaply.

    Collective.
    """
    if result.count:
        return lowest_eigenvalue(problem, _GLANCE_SECONDS)
    lowest = replace(options, upper=None, lower=None, count=1, mu=None, completeness="auto", groups=1)
    with problem.monitor.muted():
        values = conclude(search(problem, lowest, SavedPairs())).eigenvalues
    return float(values[0]) if len(values) else None


def _ignored_settings(options: Options) -> list[str]:
    return [
        f"-{name} is ignored, since the method sets it. Use {instead}."
        for name in options.petsc_options
        for start, instead in _OWN_SETTINGS.items()
        if name.startswith(start)
    ]


def _for_a_sequence(result: Result, problem: Problem, plan: Plan, start: Start) -> Result:
    """With what a later solve can start from, and what `match` needs. Collective."""
    options = plan.survey.options
    comm, vectors = problem.rows.comm, result.local_eigenvectors.T
    would_gain = result.count and (plan.method.preconditioner or (may_correct(plan) and problem.mass_matrix is None))
    allowed = math.inf if options.keep_setup else _KEPT_SHARE * comm.allreduce(vectors.nbytes)
    if would_gain and start.is_useful and fits_in_place(options.start, result._rows, problem.is_complex):
        result = replace(result, _before=options.start.local_eigenvectors.T)
    return replace(result, _setup=problem.given.setup.within(allowed, comm), _weighed=weighed_by(problem, vectors))


def _solve(job: Job, source: Any, options: Options, monitor: Monitor) -> tuple[Result, OutputWriter | None]:
    folder = None
    on_root(job.comm, lambda: check_apart(options.start, options.out))
    if options.out is not None:
        folder = job.own(Folder(options.out, job.comm, may_hold_result=options.resume or options.overwrite))
        monitor.requests.files.append(folder.path / STOP)
    matrix, mass = obtain_both(source, options, job.comm)
    start, started = open_start(options.start, matrix.rows, matrix.is_complex or bool(mass and mass.is_complex))
    mark = fingerprint_of(matrix, mass, options)
    read = monitor.seconds
    writer = OutputWriter(folder, matrix.rows, mark, options) if folder else None
    problem = problem_of(job, matrix, mass, options, monitor)
    with monitor.timing("checkpoint"):
        saved = writer.restore() if writer else SavedPairs()
    result, plan = answer(problem, options, saved, writer, start)
    try:
        refuse_placeholders(problem, result, options)
    except OptionError:
        if writer is not None:
            writer.abandon()
        raise
    with monitor.timing("certify"):
        if result.complete and result.summary["spectrum_start"] is None and options.buckling is None:
            result.summary["spectrum_start"] = _spectrum_start(problem, options, result)
        result.warnings.extend(fixed_row_warning(problem, result))
        result = as_a_structure(problem, result)
        if options.keep_setup is not False:
            result = _for_a_sequence(result, problem, plan, start)
    result.warnings.extend([*_ignored_settings(options), *(writer.notices if writer else [])])
    result.warnings[:] = map(for_the_caller, result.warnings)
    seconds = {"read": read, "solve": monitor.seconds - read, "total": monitor.seconds, **monitor.phases}
    result.summary.update(fingerprint=mark, seconds=seconds, started=started)
    summary, history = job.comm.bcast((result.summary, result.history))
    return replace(result, summary=summary, history=history), writer


def _store(result: Result, writer: OutputWriter) -> None:
    try:
        writer.store(result)
    except StorageError as error:
        error.result = result
        raise


def solve(
    A: Any,
    *,
    upper: float | None = None,
    lower: float | None = None,
    count: int | None = None,
    near: float | None = None,
    largest: bool = False,
    mass: Any = None,
    buckling: Any = None,
    drop_fixed: bool | None = None,
    hertz: bool = False,
    tol: float | None = None,
    laplacian: bool = False,
    normalized: bool = False,
    symmetrize: bool = False,
    preconditioner: Any = "auto",
    coordinates: Any = None,
    start: Any = None,
    keep_setup: bool | None = None,
    seed: int = 0,
    transform: TransformName = "auto",
    factor: FactorLayout = "auto",
    completeness: Completeness = "auto",
    mu: float | None = None,
    ncv: int | None = None,
    batch: int | None = None,
    warm_start: bool = True,
    groups: int | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_seconds: float | None = None,
    memory: int | str | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    comm: Any = None,
    progress: Callable[[Progress], object] | bool | None = None,
    **unknown: Any,
) -> Result:
    """Every eigenpair of the symmetric or Hermitian A between `lower` and `upper`, or `count` of them. Collective.

    A is a PETSc.Mat (a shell too), a SciPy sparse matrix or LinearOperator, an ndarray, a path or a
    generator string; it is never changed. So are `mass`, for K x = λ M x, and `buckling`, for (K + λG)x = 0.
    `start` takes an earlier result, its folder or an array, which may save time and never changes the answer.
    The keywords are named like the flags. `progress=True` draws a bar, and a function is called
    on each rank that passes one. A result that is not complete comes with an IncompleteWarning.
    """
    keywords = keywords_among(locals()) | unknown
    ranks = communicator_of_both(A, mass, comm, buckling)
    with start_job(ranks) as job:
        job.apply(options := checked_options(job, keywords))
        callback = progress_callback(job, progress)
        result, writer = _solve(job, A, options, Monitor(job.comm, options.max_seconds, callback))
        if isinstance(callback, ProgressBar) and result.complete:
            callback.finish(result.count)
        result = replace(result, _rows=result._rows.on(ranks))
        if writer is not None:
            _store(result, writer)
    if not result.complete:
        warnings.warn(f"The result is incomplete. {result.warnings[0]}", IncompleteWarning, stacklevel=2)
    return result


def checked_options(job: Job, keywords: dict[str, Any]) -> Options:
    """Collective."""
    with together(job.comm):
        chosen = Options.from_keywords(keywords)
    arrays: dict[str, Any] = {
        name: getattr(chosen, name) is not None or None for name in ("mass", "buckling", "coordinates", "start")
    }
    preconditioner = chosen.preconditioner if chosen.users_preconditioner is None else callable
    comparable = replace(chosen, out=chosen.out and "folder", preconditioner=preconditioner, **arrays)
    if len(set(job.comm.allgather(repr(comparable)))) > 1:
        raise OptionError("The ranks were given different options. Pass the same on each, or comm=MPI.COMM_SELF.")
    return chosen


def progress_callback(job: Job, progress: Any) -> Any:
    """Collective."""
    with together(job.comm):
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise OptionError(f"progress is {progress!r}, but it must be True, False or a function.")
    if progress is True:
        return job.own(ProgressBar(stays=True)) if job.comm.rank == 0 else None
    return None if progress is False else progress
