"""Reports progress, and decides for all ranks when a solve must stop early."""

import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

from mpi4py import MPI

from eed_mpi.runtime.agreement import callers_code
from eed_mpi.runtime.startup import signals_received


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


class Monitor:
    def __init__(
        self, comm: MPI.Comm, max_seconds: float | None, callback: Callable[[Progress], object] | None
    ) -> None:
        self._comm, self._max_seconds, self._callback = comm, max_seconds, callback
        self._started = time.perf_counter()
        self.reason = ""

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def muted(self) -> "Monitor":
        """The same clock and limit, with no reports."""
        twin = copy(self)
        twin._callback = None
        return twin

    def report(self, progress: Progress) -> None:
        """Collective, even where the callback is None."""
        if self._callback is None and self._comm.size == 1:
            return
        with callers_code(self._comm, "The progress callback"):
            if self._callback is not None:
                self._callback(replace(progress, seconds=self.seconds))

    def must_stop(self) -> bool:
        """Collective."""
        reason = f"the signal {signals_received[0]}" if signals_received else ""
        if self._max_seconds is not None and self.seconds >= self._max_seconds:
            reason = reason or f"the time limit of {self._max_seconds:g} s"
        self.reason = self.reason or self._comm.allreduce(reason, MPI.MAX)
        return bool(self.reason)
