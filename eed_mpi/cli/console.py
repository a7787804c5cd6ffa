"""What rank 0 prints: answers on stdout, progress and warnings on stderr."""

import json
import os
import shutil
import sys
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from eed_mpi import Progress

COMPLETE, FAILED, BAD_INPUT, INCOMPLETE = 0, 1, 2, 3

_BAR = 28
_QUIET_SECONDS = 30.0  # the longest that a batch log goes without a line
_LINE_SECONDS = 0.5


class Console:
    def __init__(self) -> None:
        self._speaks = MPI.COMM_WORLD.rank == 0
        self._terminal = sys.stderr.isatty() or "EED_MPI_TERMINAL" in os.environ
        self._stdout = 1
        self._bar_showing = False
        self._logged = Progress(seconds=-_LINE_SECONDS)
        self.wants_json = False

    def _write(self, descriptor: int, text: str) -> None:
        if self._speaks:
            # A closed pipe or a full log must not end a solve.
            with suppress(OSError), open(descriptor, "wb", closefd=False) as stream:
                stream.write(text.encode(errors="surrogateescape"))

    def _clear_bar(self) -> None:
        if self._bar_showing:
            self._write(2, "\r\033[K")
            self._bar_showing = False

    def reserve_stdout(self) -> None:
        """Keep stdout for the JSON object: whatever PETSc prints goes to stderr."""
        if not self.wants_json:
            self._stdout, self.wants_json = os.dup(1), True
            os.dup2(2, 1)

    def note(self, text: str) -> None:
        self._clear_bar()
        self._write(2, text + "\n")

    def warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            self.note(f"Warning: {warning}")

    def answer(self, record: Any, text: str) -> None:
        self._clear_bar()
        self._write(self._stdout, (json.dumps(record, allow_nan=False) if self.wants_json else text) + "\n")

    def progress(self, progress: Progress) -> None:
        total = f"{'' if progress.exact else 'about '}{progress.expected}"
        status = f"{progress.found} of {total} pairs, {progress.matvecs:,} products, {progress.seconds:.1f} s"
        status += f", window {progress.window} of {progress.windows}" if progress.windows > 1 else ""
        silence = progress.seconds - self._logged.seconds
        if progress.message:
            self.note(progress.message)
        elif self._terminal:
            filled = _BAR * progress.found // max(1, progress.expected)
            line = f"[{'#' * filled:.<{_BAR}}] {status}"
            self._write(2, f"\r{line[: shutil.get_terminal_size().columns - 1]}\033[K")
            self._bar_showing = True
        elif silence >= (_LINE_SECONDS if progress.steps != self._logged.steps else _QUIET_SECONDS):
            self.note(f"Step {progress.steps}: {status}")
            self._logged = progress
