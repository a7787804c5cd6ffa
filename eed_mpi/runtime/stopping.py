"""Requests to stop from outside: signals, and a file for launchers that pass no signal on."""

import os
import signal
import time
from pathlib import Path

from eed_mpi.runtime.startup import signals_received

STOP_FILE = "the stop file"  # as a reason; it asks for the checkpoint alone

_VARIABLES = ("EED_MPI_STOP_FILE", "OMPI_EED_MPI_STOP_FILE")  # Open MPI sends only its own prefix to other hosts
_SECONDS_BETWEEN_LOOKS = 0.1  # a cluster's file system is shared


class StopRequests:
    def __init__(self, looks: bool) -> None:
        """One rank of each group `looks` for the files."""
        self._looks, self._looked, self._seen = looks, -_SECONDS_BETWEEN_LOOKS, ""
        self.files = [Path(name) for name in {os.environ.get(variable) for variable in _VARIABLES} if name]

    def _from_files(self) -> str:
        for file in self.files:
            try:
                word = file.read_bytes().decode(errors="replace").strip()
            except OSError:
                continue
            return f"the signal {word}" if word in signal.Signals.__members__ else STOP_FILE
        return ""

    def reason(self) -> str:
        """Empty if there is no request. A file that holds a signal's name stands for that signal."""
        if self._looks and not self._seen and time.monotonic() - self._looked >= _SECONDS_BETWEEN_LOOKS:
            self._seen, self._looked = self._from_files(), time.monotonic()
        return self._seen or (f"the signal {signals_received[0]}" if signals_received else "")
