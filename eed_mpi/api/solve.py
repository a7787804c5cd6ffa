"""`solve`: from any matrix to a certified result."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

from eed_mpi.api.answer import answer
from eed_mpi.api.conclusion import conclude
from eed_mpi.api.structures import as_a_structure, fixed_row_warning, refuse_placeholders
from eed_mpi.api.summary import Summary, as_result
from eed_mpi.deflation.start import Start
from eed_mpi.errors import IncompleteWarning, OptionError, StorageError
from eed_mpi.matrices.chosen_rows import chosen_rows
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.pencils import communicator_of_both, obtain_both
from eed_mpi.matrices.rows import Rows
from eed_mpi.options import Completeness, FactorLayout, Options, TransformName, keywords_among
from eed_mpi.planning import costs
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.starting import may_correct
from eed_mpi.problems.gauges import Gauges
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.routes import problem_of
from eed_mpi.results.checkpoint import DamagedVector
from eed_mpi.results.earlier import check_apart, fits_in_place, open_start
from eed_mpi.results.fingerprint import fingerprint_of
from eed_mpi.results.folder import STOP, Folder
from eed_mpi.results.matching import weighed_by
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.result import Result
from eed_mpi.results.slices import SliceStore
from eed_mpi.results.vectors import Vectors
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.job import Job, start_job
from eed_mpi.runtime.monitor import Monitor, Progress
from eed_mpi.runtime.progress_bar import ProgressBar
from eed_mpi.search.findings import search
from eed_mpi.surveys.plain import lowest_eigenvalue

_GLANCE_SECONDS, _GLANCE_SHARE = 0.01, 0.1  # for λ₁: modelled, and of an operator's products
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


def _spectrum_start(problem: Problem, options: Options, summary: Summary) -> float | None:
    """λ₁, where the windows did not reach it, for a share of what the answer has cost. Collective.

    It is worth more to a user whose interval lies below the whole spectrum.
    """
    is_too_low = not summary.count and summary.below == 0
    if not (is_too_low and summary.work["factorizations"]):
        in_a_glance = _GLANCE_SECONDS / costs.lanczos_step(problem.rows.size, problem.product_cost)
        steps = in_a_glance if problem.stored else _GLANCE_SHARE * summary.work["matvecs"]
        return lowest_eigenvalue(problem, math.inf if is_too_low else steps)
    lowest = replace(options, upper=None, lower=None, count=1, mu=None, completeness="auto", groups=1)
    with problem.monitor.muted():
        values = conclude(search(problem, lowest)).values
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
    comm, vectors = problem.rows.comm, getattr(result._whole_vectors, "held", None)
    if vectors is None:
        return replace(result, _setup=problem.given.setup.within(math.inf if options.keep_setup else 0, comm))
    would_gain = result.count and (plan.method.preconditioner or (may_correct(plan) and problem.mass_matrix is None))
    allowed = math.inf if options.keep_setup else _KEPT_SHARE * comm.allreduce(vectors.nbytes)
    if would_gain and start.is_useful and fits_in_place(options.start, result._rows, problem.is_complex):
        result = replace(result, _before=options.start.local_eigenvectors.T)
    return replace(result, _setup=problem.given.setup.within(allowed, comm), _weighed=weighed_by(problem, vectors))


def _result(problem: Problem, options: Options, store: SliceStore, start: Start, read: float, **known: Any) -> Result:
    """With only what is to be kept of the vectors. Reading the matrix has taken `read` seconds. Collective."""
    summary, monitor, kept = answer(problem, options, store, start), problem.monitor, store.kept_rows
    with monitor.timing("certify"):
        readings = summary.read_by(gauges := Gauges(problem, kept))
        try:
            refuse_placeholders(gauges, readings, options)
        except OptionError:
            if store.folder:
                store.folder.abandon()
            raise
        if summary.complete and options.is_checked and summary.spectrum_start is None and options.buckling is None:
            summary = replace(summary, spectrum_start=_spectrum_start(problem, options, summary))
        structure = as_a_structure(problem, gauges, readings)
    notes = [*fixed_row_warning(summary.values, readings), *structure.warnings, *_ignored_settings(options)]
    summary = summary.with_warnings([*notes, *(store.folder.notices if store.folder else [])])
    nodes, numbering = structure.nodes if store.keeps_vectors else Nodes(), problem.given.matrix.numbering
    if kept is not None:
        rows, numbering = Rows.even(problem.rows.comm, len(kept)), numbering.of_rows(kept)
        summary = replace(summary, vectors=Vectors.in_memory(rows, readings["rows"][:, rows.own].copy()))
    elif not store.keeps_vectors:
        summary = replace(summary, vectors=None)
    seconds = {"read": read, "solve": monitor.seconds - read, "total": monitor.seconds, **monitor.phases}
    known |= {"effective_mass": structure.effective_mass, "axes": nodes.axes and list(nodes.axes), "seconds": seconds}
    result = as_result(summary, problem, options, rows=None if kept is None else kept.tolist(), **known)
    result = replace(result, _nodes=nodes, _numbering=numbering)
    return result if options.keep_setup is False else _for_a_sequence(result, problem, summary.plan, start)


def _stored(writer: OutputWriter, find: Callable[[SliceStore], Result], ranks: MPI.Comm) -> Result:
    """Collective."""
    result = find(writer.restore())
    try:
        return writer.store(result)
    except StorageError as error:
        error.result = result._on(ranks)
        raise


def _solve(job: Job, source: Any, options: Options, monitor: Monitor, ranks: MPI.Comm) -> Result:
    folder = None
    on_root(job.comm, lambda: check_apart(options.start, options.out))
    if options.out is not None:
        folder = job.own(Folder(options.out, job.comm, may_hold_result=options.resume or options.overwrite))
        monitor.requests.files.append(folder.path / STOP)
        monitor.saves = True
    matrix, mass = obtain_both(source, options, job.comm)
    start, started = open_start(options.start, matrix.rows, matrix.is_complex or bool(mass and mass.is_complex))
    kept = None if options.rows is None else on_root(job.comm, lambda: chosen_rows(options.rows, matrix))
    store = SliceStore(keeps_vectors=options.vectors and kept is None, kept_rows=kept)
    mark, read = fingerprint_of(matrix, mass, options), monitor.seconds
    writer = OutputWriter(folder, matrix.rows, mark, options, store) if folder else None
    problem = problem_of(job, matrix, mass, options, monitor)
    find = partial(_result, problem, options, start=start, read=read, fingerprint=mark, started=started)
    if writer is None:
        return find(store)
    with suppress(DamagedVector):
        return _stored(writer, find, ranks)
    writer.distrust()  # a sealed vector is not read before the end
    return _stored(writer, find, ranks)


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
    threads: int | None = None,
    out: str | os.PathLike[str] | None = None,
    vectors: bool = True,
    rows: Any = None,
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
    on each rank that passes one. A result that is incomplete comes with an IncompleteWarning.
    """
    keywords = keywords_among(locals()) | unknown
    ranks = communicator_of_both(A, mass, comm, buckling)
    with start_job(ranks) as job:
        job.apply(options := checked_options(job, keywords))
        callback = progress_callback(job, progress)
        result = _solve(job, A, options, Monitor(job.comm, options.max_seconds, callback), ranks)._on(ranks)
        if isinstance(callback, ProgressBar) and result.is_finished:
            callback.finish(result.count)
    if not result.is_finished:
        warnings.warn(f"The result is incomplete. {result.warnings[0]}", IncompleteWarning, stacklevel=2)
    return result


def checked_options(job: Job, keywords: dict[str, Any]) -> Options:
    """Collective."""
    with together(job.comm):
        chosen = Options.from_keywords(keywords)
    arrays: dict[str, Any] = {
        name: getattr(chosen, name) is not None or None for name in ("mass", "buckling", "coordinates", "start", "rows")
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
