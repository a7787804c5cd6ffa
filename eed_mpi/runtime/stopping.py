"""Requests to stop from outside: signals, and a file for launchers that pass no signal on."""

import os
import signal
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from eed_mpi.errors import IncompleteError
from eed_mpi.runtime.startup import signals_received

T = TypeVar("T")

MOMENT_SECONDS = 0.25  # work this short is never refused or cut off
STOP_FILE = "the stop file"  # as a reason; it asks for the checkpoint alone

_VARIABLES = ("EED_MPI_STOP_FILE", "OMPI_EED_MPI_STOP_FILE")  # Open MPI sends only its own prefix to other hosts
_SECONDS_BETWEEN_LOOKS = 0.1  # a cluster's file system is shared
_ITEMS_BETWEEN_LOOKS = 1 << 14


class StopRequests:
    def __init__(self, looks: bool) -> None:
        """One rank of each group `looks` for the files."""
        self._looks, self._looked = looks, -_SECONDS_BETWEEN_LOOKS
        self._seen: str | None = None
        self.files = [Path(name) for name in {os.environ.get(variable) for variable in _VARIABLES} if name]

    def _from_files(self) -> str | None:
        for file in self.files:
            try:
                word = file.read_bytes().decode(errors="replace").strip()
            except OSError:
                continue
            return f"the signal {word}" if word in signal.Signals.__members__ else STOP_FILE
        return None

    def reason(self) -> str | None:
        """None if there is no request. A file that holds a signal's name stands for that signal."""
        if self._looks and not self._seen and time.monotonic() - self._looked >= _SECONDS_BETWEEN_LOOKS:
            self._seen, self._looked = self._from_files(), time.monotonic()
        return self._seen or (f"the signal {signals_received[0]}" if signals_received else None)


class StoppableRead:
    """Ends a long read on a request to stop. It raises on one rank, so use it within `together`."""

    def __init__(self) -> None:
        self._requests, self._started = StopRequests(looks=True), time.monotonic()

    def check(self) -> None:
        if time.monotonic() - self._started > MOMENT_SECONDS and (reason := self._requests.reason()):
            raise IncompleteError(f"Stopped by {reason} while the matrix was being read.")

    def over(self, items: Iterable[T]) -> Iterator[T]:
        for number, item in enumerate(items):
            if not number % _ITEMS_BETWEEN_LOOKS:
                self.check()
            yield item
