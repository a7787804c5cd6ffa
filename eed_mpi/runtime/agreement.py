"""Keeps ranks in step when something fails: an error on one rank raises on all, or ends all."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import NoReturn, TypeVar

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import CallbackError, EedError
from eed_mpi.runtime.turns import lending_turn

T = TypeVar("T")

_PATIENCE_SECONDS = 5.0
_SHARED = "raised_on_every_rank"


def end_all_ranks(comm: MPI.Comm, error: BaseException) -> NoReturn:
    """Print the cause and abort the job. For a failure that the other ranks cannot be told of."""
    report = "".join(traceback.format_exception(error))
    print(f"eed-mpi: rank {comm.rank} failed, so every rank ends.\n{report}", file=sys.stderr, flush=True)
    comm.Abort(1)
    raise error


def _wait_briefly(comm: MPI.Comm, request: MPI.Request, error: BaseException) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            end_all_ranks(comm, error)
        time.sleep(0.001)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: MPI.Comm, *, may_communicate: bool = False) -> Iterator[None]:
    """Raise on every rank what the body raises on any. Collective.

    A body that `may_communicate` can leave healthy ranks waiting inside it, so a rank that fails
    there waits only briefly for the others before it ends the job.
    """
    if comm.size == 1:
        yield
        return
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first_failed = np.array([comm.rank if failure else comm.size])
    request = comm.Iallreduce(MPI.IN_PLACE, first_failed, MPI.MIN)
    if failure and may_communicate:
        _wait_briefly(comm, request, failure)
    request.Wait()
    root = int(first_failed[0])
    if root < comm.size:
        copy = comm.bcast(_portable(failure) if failure else None, root)
        shared = failure if failure and comm.rank == root else copy
        setattr(shared, _SHARED, True)
        raise shared


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Run `function` on rank 0 and return its value, or raise its error, on every rank. Collective."""
    value = None
    with together(comm):
        if comm.rank == 0:
            value = function()
    return comm.bcast(value) if comm.size > 1 else value  # type: ignore[return-value]


def from_the_node(comm: MPI.Comm, value: T) -> list[T]:
    """What each rank on this rank's node gives. Collective."""
    own = MPI.Get_processor_name(), value
    return [given for host, given in (comm.allgather(own) if comm.size > 1 else [own]) if host == own[0]]


@contextmanager
def callers_code(comm: MPI.Comm, what: str, *, uses_petsc: bool = False) -> Iterator[None]:
    """Run a function that the caller supplied, and turn its failure into ours on every rank. Collective."""
    lending = nullcontext() if uses_petsc or comm.size > 1 else lending_turn()
    with together(comm, may_communicate=True), lending:
        try:
            yield
        except Exception as error:
            cause = error.__cause__ or error  # petsc4py wraps what a shell raises
            raise CallbackError(f"{what} failed on rank {comm.rank}: {type(cause).__name__}: {cause}") from error


class Team:
    """A private communicator for one job, and a last resort for failures that nobody foresaw."""

    def __init__(self, comm: MPI.Comm) -> None:
        """Collective."""
        self.comm = comm.Dup()
        self._emergency = comm.Dup()

    def confirm_shared(self, error: BaseException) -> None:
        """Return if every rank has failed too; otherwise end the job, since the others would hang."""
        if self.comm.size == 1 or isinstance(error, EedError) or hasattr(error, _SHARED):
            return
        _wait_briefly(self.comm, self._emergency.Ibarrier(), error)
        setattr(error, _SHARED, True)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Check a failure before any collective clean-up runs. Collective."""
        try:
            yield
        except BaseException as error:
            self.confirm_shared(error)
            raise

    def close(self) -> None:
        """Collective."""
        self._emergency.Free()
        self.comm.Free()
