"""What every public call sets up and takes down: communicators, threads and PETSc's options."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, TypeVar

from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from eed_mpi.errors import OptionError, SetupError
from eed_mpi.options import Options
from eed_mpi.runtime.agreement import Team
from eed_mpi.runtime.memory import allot_memory
from eed_mpi.runtime.stack import unsupported
from eed_mpi.runtime.threads import default_threads, using_threads
from eed_mpi.runtime.turns import taking_turns

PREFIX = "eed_"


class Closable(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=Closable)


@dataclass(frozen=True)
class Job:
    team: Team
    cleanup: ExitStack

    @property
    def comm(self) -> MPI.Comm:
        return self.team.comm

    def own(self, resource: C) -> C:
        """Close `resource` when the job ends, in the same order on every rank."""
        self.cleanup.callback(resource.close)
        return resource

    def apply(self, options: Options) -> None:
        """Those that hold for the whole job. Collective."""
        self.cleanup.enter_context(petsc_options(options.petsc_options))
        allot_memory(self.comm, options.memory)
        self.cleanup.enter_context(using_threads(options.threads or default_threads(self.comm)))


def as_mpi_comm(comm: Any) -> MPI.Comm:
    if isinstance(comm, PETSc.Comm):
        return comm.tompi4py()
    if comm is None:
        return MPI.COMM_WORLD
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise OptionError("comm must be an mpi4py or PETSc communicator that this rank belongs to.")
    return comm


@contextmanager
def petsc_options(options: Mapping[str, Any], prefix: str = PREFIX) -> Iterator[None]:
    """Put options in PETSc's database for a while. Those already there win, and stay."""
    database = PETSc.Options(prefix)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


@cache
def thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _interrupts_restored() -> Iterator[None]:
    """Ctrl-C can strike inside PETSc's callbacks, or between borrowing an array and giving it back.

    PETSc then fails, and its error would take the place of the interrupt.
    """
    callers = sys.exc_info()[1]
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while isinstance(cause, Exception) and cause is not callers:
            cause = cause.__context__ or cause.__cause__
        if cause is not callers and isinstance(cause, KeyboardInterrupt | SystemExit):
            raise cause from None
        raise


@contextmanager
def start_job(comm: MPI.Comm) -> Iterator[Job]:
    """Collective."""
    with _interrupts_restored(), taking_turns(), ExitStack() as cleanup:
        if problem := unsupported(PETSc):
            raise SetupError(problem)
        job = Job(Team(comm), cleanup)
        job.own(job.team)
        allot_memory(job.comm)
        cleanup.callback(PETSc.garbage_cleanup, job.comm)
        cleanup.enter_context(thread_pools().limit(limits=1))
        with job.team.guard():
            yield job
