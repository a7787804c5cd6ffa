"""Everything a solve does with `--out`: restore what is there, commit each step, and store the result."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eed_mpi.certificate import ends
from eed_mpi.errors import DamagedResultError, FolderError
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.options import Options
from eed_mpi.results.checkpoint import Checkpoint, Record
from eed_mpi.results.fingerprint import same_matrix
from eed_mpi.results.folder import Folder
from eed_mpi.results.result import Result, load, write
from eed_mpi.runtime.agreement import together

_BLOCK = 48  # stored vectors offered at once; those that fail the test become one start vector


def stored_blocks(result: Result, rows: Rows) -> Iterator[Floats]:
    """A loaded result's vectors on this layout, in the order in which they were found."""
    assert result._stored is not None
    order = np.argsort(result.found_order, kind="stable")
    for first in range(0, len(order), _BLOCK):
        yield result._stored[order[first : first + _BLOCK], rows.start : rows.stop]


class OutputWriter:
    def __init__(self, folder: Folder, rows: Rows, fingerprint: dict[str, Any], options: Options) -> None:
        """Refuses to resume what belongs to another problem. Collective."""
        self._folder, self._rows, self._fingerprint = folder, rows, fingerprint
        self._checkpoint = Checkpoint(folder, rows)
        self._stored: Result | None = None
        self._overwrite = options.overwrite
        self.notices = list(folder.notices)
        if options.resume:
            self._checkpoint.read_log()
            if folder.has_result:
                self._open_result()
            self._check_matrix()
            self._check_request(options)

    def _open_result(self) -> None:
        try:
            with together(self._rows.comm):
                self._stored = load(self._folder.path, comm=self._rows.comm)
        except DamagedResultError:
            if self._checkpoint.header is None and not self._overwrite:
                raise
            self.notices.append(f"The result in {self._folder.path} is damaged, and will be replaced.")

    def _check_matrix(self) -> None:
        header, stored = self._checkpoint.header, self._stored
        result_differs = stored is not None and not same_matrix(stored.summary["fingerprint"], self._fingerprint)
        if not same_matrix(header["fingerprint"], self._fingerprint) if header else result_differs:
            raise FolderError(
                f"{self._folder.path} belongs to a different matrix. Check the file and --laplacian, choose another "
                "folder, or start afresh with --overwrite in place of --resume."
            )
        if result_differs:  # a run with --overwrite began this checkpoint
            self._stored = None

    def _check_request(self, options: Options) -> None:
        stored = self._stored
        if stored is None or options.overwrite:
            return
        if len(ends.select(stored.eigenvalues, stored.error_radii, options).order) < stored.count:
            raise FolderError(
                f"The result in {self._folder.path} has pairs that this request leaves out, and they would be lost. "
                "Ask for at least as much, or add --overwrite."
            )

    def saved_blocks(self) -> Iterator[Floats]:
        """Collective."""
        yield from self._checkpoint.blocks()
        if self._checkpoint.damaged:
            self.notices.append(
                f"The checkpoint in {self._folder.path} is damaged; falling back to its last good step "
                f"({self._checkpoint.count} pairs)."
            )
        if self._stored is not None and self._stored.count > self._checkpoint.count:
            yield from stored_blocks(self._stored, self._rows)

    def saved_history(self, adopted: int) -> list[Record] | None:
        """The history that led to exactly this many pairs, if there is one."""
        logged = [row for step in self._checkpoint.steps for row in step["history"]]
        for history in (logged, self._stored.history if self._stored else []):
            if history and history[-1]["count"] == adopted:
                return history
        return None

    def begin(self, vectors: Floats, history: list[Record], only_from_checkpoint: bool) -> None:
        """Make the checkpoint hold the adopted vectors. Collective."""
        if self._checkpoint.header is not None and only_from_checkpoint and len(vectors) == self._checkpoint.count:
            self._checkpoint.trim()
        else:
            self._checkpoint.rewrite(self._fingerprint, vectors, history)

    @property
    def checkpointed(self) -> int:
        return self._checkpoint.count

    def commit(self, vectors: Floats, row: Record) -> None:
        """Collective."""
        self._checkpoint.append(vectors, row)

    def would_lose(self, result: Result) -> bool:
        """Whether storing this unfinished result would replace a fuller one."""
        stored = self._stored
        return not result.complete and stored is not None and (stored.complete or stored.count > result.count)

    def store(self, result: Result) -> None:
        """Collective."""
        write(result, self._folder)
        if result.complete:
            self._folder.remove_checkpoint()
