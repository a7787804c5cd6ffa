"""`solve`: from any matrix to a certified result. Progress, history and checkpoints consume the steps here."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from eed_mpi.api.search import Search
from eed_mpi.certificate.bounds import RunningStability
from eed_mpi.deflation.coordinator import Step
from eed_mpi.errors import IncompleteWarning, OptionError, StorageError
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.sources import communicator, obtain
from eed_mpi.options import Options
from eed_mpi.results.fingerprint import fingerprint
from eed_mpi.results.folder import Folder
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.result import Result
from eed_mpi.results.summary import conclude
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.job import Job, petsc_options, start_job
from eed_mpi.runtime.monitor import Monitor, Progress

# SLEPc's names for what the method sets itself.
_OWN_SETTINGS = {
    "eps_nev": "--count",
    "eps_ncv": "--ncv",
    "eps_mpd": "--ncv",
    "eps_tol": "--tol",
    "eps_max_it": "--max-seconds",
    "eps_interval": "--lower and --upper",
    "eps_target": "--upper",
    "eps_largest": "the negated matrix",
    "eps_conv_": "--tol",
}


class _Run:
    """One solve's bookkeeping around the search."""

    def __init__(
        self, job: Job, matrix: Matrix | MatrixFree, options: Options, monitor: Monitor, writer: OutputWriter | None
    ) -> None:
        self._monitor, self._writer = monitor, writer
        self.seconds = dict.fromkeys(("prepare", "deflate", "certify", "checkpoint"), 0.0)
        self.history: list[dict[str, Any]] = []
        self._stability = RunningStability()
        with self.timing("prepare"):
            self.search = Search(job, matrix, options, monitor)
        self.resumed = 0

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Adds to a phase the time not claimed by phases inside it."""
        started, claimed = time.perf_counter(), sum(self.seconds.values())
        yield
        self.seconds[phase] += time.perf_counter() - started - (sum(self.seconds.values()) - claimed)

    def _record(self, step: Step) -> None:
        coordinator = self.search.coordinator
        ledger = coordinator.ledger
        stability = self._stability.add(ledger, step.deflated_residuals, step.mu, coordinator.anorm, coordinator.tol)
        row = {"step": len(self.history) + 1, "pairs": len(step.values), "count": len(ledger)}
        work = {"matvecs": self.search.planner.products, "seconds": self._monitor.seconds}
        self.history.append({**row, "eigenvalue": float(step.values.max()), **work, "mu": step.mu, **asdict(stability)})

    def _restore(self, writer: OutputWriter) -> None:
        offered = 0
        for step, candidates in self.search.adopt(writer.saved_blocks()):
            offered += candidates
            if len(step.accepted):
                self._record(step)
        self.resumed = self.search.factor.count
        self.history = writer.saved_history(self.resumed) or self.history
        self.search.steps = len(self.history)
        writer.begin(self.search.factor.vectors, self.history, offered == writer.checkpointed)
        if offered:
            self.search.report(f"Resuming with {self.resumed} saved pairs that meet the tolerance.")

    def _checkpoint(self, action: Callable[[OutputWriter], None]) -> None:
        if self._writer is None:
            return
        try:
            with self.timing("checkpoint"):
                action(self._writer)
        except StorageError as error:
            self._monitor.reason, self._writer = "a checkpoint that failed", None
            self.search.warnings.append(f"The checkpoint ends at its last whole step. {error}")

    def finish(self) -> None:
        """Collective."""
        self._checkpoint(self._restore)
        with self.timing("deflate"):
            for step in self.search.run():
                if new := len(step.accepted):
                    self._record(step)
                    self._checkpoint(lambda writer: writer.commit(self.search.factor.vectors[-new:], self.history[-1]))


def _spectrum_start(job: Job, matrix: Matrix | MatrixFree, options: Options, monitor: Monitor) -> float | None:
    """λ₁, for an interval that lies below it. Collective."""
    lowest = replace(options, upper=None, lower=None, count=1, mu=None, completeness="probe")
    search = Search(job, matrix, lowest, monitor.muted())
    for step in search.run():
        if len(step.values):
            return float(step.values.min())
    return None


def _ignored_settings(options: Options) -> list[str]:
    return [
        f"-{name} is ignored, since the method sets it. Use {instead}."
        for name in options.petsc_options
        for start, instead in _OWN_SETTINGS.items()
        if name.startswith(start)
    ]


def _solve(job: Job, source: Any, options: Options, monitor: Monitor) -> tuple[Result, OutputWriter | None]:
    folder = None
    if options.out is not None:
        folder = job.own(Folder(options.out, job.comm, may_hold_result=options.resume or options.overwrite))
    matrix = obtain(source, job.comm, options.laplacian, options.symmetrize)
    mark = fingerprint(matrix)
    read = monitor.seconds
    writer = OutputWriter(folder, matrix.rows, mark, options) if folder else None
    run = _Run(job, matrix, options, monitor, writer)
    run.finish()
    with run.timing("certify"):
        result = conclude(run.search, matrix, options, run.history, monitor.reason)
        if result.complete and result.summary["spectrum_start"] is None:
            result.summary["spectrum_start"] = _spectrum_start(job, matrix, options, monitor)
    result.warnings.extend([*_ignored_settings(options), *(writer.notices if writer else [])])
    seconds = {"read": read, "solve": monitor.seconds - read, "total": monitor.seconds, **run.seconds}
    result.summary.update(fingerprint=mark, resumed=run.resumed, seconds=seconds)
    summary, history = job.comm.bcast((result.summary, result.history))
    return replace(result, summary=summary, history=history), writer


def _store(result: Result, writer: OutputWriter) -> None:
    if writer.would_lose(result):
        result.warnings.append("The earlier result stays in the folder until this one is complete.")
        return
    try:
        writer.store(result)
    except StorageError as error:
        error.result = result
        raise


def solve(A: Any, *, comm: Any = None, progress: Callable[[Progress], object] | None = None, **options: Any) -> Result:
    """Every eigenpair of the symmetric matrix A up to `upper`, or the lowest `count`. Collective.

    A is a PETSc.Mat (a shell too), a SciPy sparse matrix or LinearOperator, an ndarray, a path or a
    generator string; it is never changed. The options are the fields of `Options`. `progress` is called
    on each rank that passes one. A result that is not complete comes with an IncompleteWarning.
    """
    result = solve_quietly(A, comm=comm, progress=progress, **options)
    if not result.complete:
        warnings.warn(f"The result is incomplete. {result.warnings[0]}", IncompleteWarning, stacklevel=2)
    return result


def solve_quietly(A: Any, *, comm: Any = None, progress: Any = None, **options: Any) -> Result:
    """`solve` without its warning: filtering one out would change the filters of every thread. Collective."""
    ranks = communicator(A, comm)
    with start_job(ranks) as job:
        with together(job.comm):
            chosen = Options.from_keywords(options)
        if len(set(job.comm.allgather(repr(replace(chosen, out=chosen.out and "folder"))))) > 1:
            raise OptionError("The ranks were given different options. Pass the same on each, or comm=MPI.COMM_SELF.")
        job.cleanup.enter_context(petsc_options(chosen.petsc_options))
        result, writer = _solve(job, A, chosen, Monitor(job.comm, chosen.max_seconds, progress))
        result = replace(result, _rows=result._rows.on(ranks))
        if writer is not None:
            _store(result, writer)
    return result
