"""Reports progress, and decides for all ranks when a solve must stop early."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace

from mpi4py import MPI

from eed_mpi.runtime.agreement import callers_code
from eed_mpi.runtime.stopping import MOMENT_SECONDS, StopRequests

_LEAST_OVERTIME = 10.0  # seconds


@dataclass(frozen=True)
class Progress:
    """What a progress callback receives: every few dozen products with the operator, and after every step."""

    found: int = 0
    expected: int = 0
    exact: bool = False  # whether `expected` is a count rather than an estimate
    steps: int = 0
    matvecs: int = 0
    seconds: float = 0.0
    message: str = ""  # a decision, in words; empty for a plain update
    window: int = 1  # the one under way, counted from 1
    windows: int = 1
    seconds_left: float | None = None  # at the pace of the windows so far


class OutOfTime(Exception):
    """Raised on every rank in place of work that could not end in time. The search catches it."""


class Monitor:
    def __init__(
        self,
        comm: MPI.Comm,
        max_seconds: float | None,
        callback: Callable[[Progress], object] | None,
        most_steps: float = math.inf,
    ) -> None:
        self._comm, self._max_seconds, self._callback = comm, max_seconds, callback
        self._most_steps, self._may_refuse = most_steps, True
        self._started = time.perf_counter()
        self.reason: str | None = None  # to stop
        self.saves = False  # whether a step's pairs go to a checkpoint
        self.factorizations = 0  # numeric ones, of any matrix
        self.requests = StopRequests(comm.rank == 0)
        self.phases = dict.fromkeys(("prepare", "deflate", "certify", "checkpoint"), 0.0)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Adds to a phase the time not claimed by phases inside it."""
        started, claimed = time.perf_counter(), sum(self.phases.values())
        try:
            yield
        finally:
            self.phases[phase] += time.perf_counter() - started - (sum(self.phases.values()) - claimed)

    @contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """For work without which nothing could be saved."""
        self._may_refuse = False
        try:
            yield
        finally:
            self._may_refuse = True

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def muted(self) -> Iterator[None]:
        callback, self._callback = self._callback, None
        try:
            yield
        finally:
            self._callback = callback

    def on(self, comm: MPI.Comm) -> "Monitor":
        """The same clock, limit and callback, for a group of the ranks."""
        twin = copy(self)
        twin._comm, twin.requests = comm, StopRequests(comm.rank == 0)
        twin.requests.files, twin.factorizations = self.requests.files, 0
        return twin

    def report(self, progress: Progress) -> None:
        """Collective, even where the callback is None."""
        if self._callback is None and self._comm.size == 1:
            return
        with callers_code(self._comm, "The progress callback"):
            if self._callback is not None:
                self._callback(replace(progress, seconds=self.seconds))

    def _objection(self, seconds_ahead: float) -> str | None:
        reason = self.requests.reason()
        if self._max_seconds is not None and self.seconds + seconds_ahead >= self._max_seconds:
            reason = reason or f"the time limit of {self._max_seconds:g} s"
        return self.reason or self._comm.allreduce(reason or "", MPI.MAX) or None

    def must_stop(self, steps: int = 0) -> bool:
        """After this many Lanczos steps. Collective."""
        self.reason = self._objection(0.0) or ("maxiter" if steps >= self._most_steps else None)
        return bool(self.reason)

    def refuse_overtime(self) -> None:
        """A step may end after the time limit, so that its pairs are saved, but not long after. Collective."""
        if (limit := self._max_seconds) is None:
            return
        overtime = max(_LEAST_OVERTIME, limit / 2) if self.saves else max(_LEAST_OVERTIME, limit) / 10
        if self._comm.allreduce(self.seconds > limit + overtime, MPI.LOR) and self.must_stop():
            raise OutOfTime

    def has_time_for(self, seconds: float) -> bool:
        """A moment's work may always begin, so that even a limit of 0 gets somewhere. Collective."""
        return seconds < MOMENT_SECONDS or not self._may_refuse or not self._objection(seconds)

    def require_time_for(self, seconds: float, work: str) -> None:
        """Collective."""
        if not self.has_time_for(seconds):
            self.reason = self._objection(0.0) or f"{self._objection(seconds)}, in which {work} could not end"
            raise OutOfTime
