"""What rank 0 prints: answers on stdout, progress and warnings on stderr."""

import json
import os
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from eed_mpi import Progress
from eed_mpi.matrices.formats.edge_list import GRAPH_READ
from eed_mpi.runtime.launcher import reaches_a_terminal
from eed_mpi.runtime.progress_bar import ProgressBar, status_of

COMPLETE, FAILED, BAD_INPUT, INCOMPLETE = 0, 1, 2, 3

_QUIET_SECONDS = 30.0  # the longest that a batch log goes without a line
_LINE_SECONDS = 0.5


class Console:
    def __init__(self) -> None:
        self._speaks = MPI.COMM_WORLD.rank == 0
        self.answers_a_person, self._shows_bar = reaches_a_terminal(1), self._speaks and reaches_a_terminal(2)
        self._stdout = 1
        self._bar = ProgressBar(stays=False)
        self._logged = Progress(seconds=-_LINE_SECONDS)
        self.wants_json = False

    def _write(self, descriptor: int, text: str) -> None:
        if self._speaks:
            # A closed pipe or a full log must not end a solve.
            with suppress(OSError), open(descriptor, "wb", closefd=False) as stream:
                stream.write(text.encode(errors="surrogateescape"))

    def reserve_stdout(self) -> None:
        """Keep stdout for the JSON object: whatever PETSc prints goes to stderr."""
        if not self.wants_json:
            self._stdout, self.wants_json = os.dup(1), True
            os.dup2(2, 1)

    def note(self, text: str) -> None:
        self._bar.close()
        self._write(2, text + "\n")

    def warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            self.note(warning if warning.startswith(GRAPH_READ) else f"Warning: {warning}")

    def answer(self, record: Any, text: str) -> None:
        self._bar.close()
        self._write(self._stdout, (json.dumps(record, allow_nan=False) if self.wants_json else text) + "\n")

    def progress(self, progress: Progress) -> None:
        silence = progress.seconds - self._logged.seconds
        if progress.message:
            self.note(progress.message)
        elif self._shows_bar:
            with suppress(OSError):
                self._bar(progress)
        elif silence >= (_LINE_SECONDS if progress.steps != self._logged.steps else _QUIET_SECONDS):
            self.note(f"Step {progress.steps}: {status_of(progress)}, {progress.seconds:.1f} s")
            self._logged = progress
