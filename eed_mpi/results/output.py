"""Everything a solve does with `--out`: restore what is there, commit each step, and store the result."""

from typing import Any

from eed_mpi.certificate import ends
from eed_mpi.errors import DamagedResultError, FolderError
from eed_mpi.matrices.rows import Rows
from eed_mpi.options import Options
from eed_mpi.planning.request import Request
from eed_mpi.results.checkpoint import Checkpoint, new_generation
from eed_mpi.results.fingerprint import same_matrix
from eed_mpi.results.folder import CHECKPOINT_LOG, GROUP_LOG, Folder
from eed_mpi.results.result import Result, open_result, write
from eed_mpi.results.saved import Saved, stored_blocks
from eed_mpi.runtime.agreement import on_root, together


class OutputWriter:
    def __init__(self, folder: Folder, rows: Rows, fingerprint: dict[str, Any], options: Options) -> None:
        """Refuses to resume what belongs to another problem. Collective."""
        self._folder, self._rows, self._fingerprint = folder, rows, fingerprint
        self._checkpoint = Checkpoint(folder.path / CHECKPOINT_LOG, rows)
        self._stored: Result | None = None
        self._overwrite, self._resume, self._has_begun = options.overwrite, options.resume, False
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
                self._stored = open_result(self._folder.path, self._rows.comm, labelled=self._rows.comm.rank == 0)
        except DamagedResultError:
            if not self._checkpoint.header and not self._overwrite:
                raise
            self.notices.append(f"The result in {self._folder.path} is damaged, and will be replaced.")

    def _check_matrix(self) -> None:
        header, stored = self._checkpoint.header, self._stored
        result_differs = stored is not None and not same_matrix(stored.summary["fingerprint"], self._fingerprint)
        if not same_matrix(header["fingerprint"], self._fingerprint) if header else result_differs:
            raise FolderError(
                f"{self._folder.path} belongs to a different matrix or mass matrix. Check the files, --mass, "
                "--buckling, --drop-fixed and --laplacian, choose another folder, or start afresh with --overwrite "
                "in place of --resume."
            )
        if result_differs:  # a run with --overwrite began this checkpoint
            self._stored = None

    def _check_request(self, options: Options) -> None:
        stored = self._stored
        if stored is None or options.overwrite:
            return
        if len(ends.select(stored.eigenvalues, stored.error_radii, Request.of(options)).order) < stored.count:
            raise FolderError(
                f"The result in {self._folder.path} has pairs that this request leaves out, and they would be lost. "
                "Ask for at least as much, or add --overwrite."
            )

    def _group_checkpoints(self) -> list[Checkpoint]:
        """Those that further groups of ranks wrote beside the main one. Collective."""
        logs = on_root(self._rows.comm, lambda: sorted(self._folder.path.glob(GROUP_LOG.format("*"))))
        checkpoints = [Checkpoint(log, self._rows) for log in logs]
        for checkpoint in checkpoints:
            checkpoint.read_log()
        return [c for c in checkpoints if not c.header or same_matrix(c.header["fingerprint"], self._fingerprint)]

    def restore(self) -> Saved:
        """What an earlier job left, as far as it is sound. Collective."""
        checkpoints = [self._checkpoint, *(self._group_checkpoints() if self._resume else [])]
        blocks = [block for checkpoint in checkpoints for block in checkpoint.sound_blocks()]
        count, stored = sum(checkpoint.count for checkpoint in checkpoints), self._stored
        if any(checkpoint.damaged for checkpoint in checkpoints):
            self.notices.append(
                f"The checkpoint in {self._folder.path} is damaged; falling back to its last good step ({count} pairs)."
            )
        if stored is not None and (stored.complete or stored.count > count):
            blocks = [*stored_blocks(stored), *blocks]
        return Saved(blocks, [window for checkpoint in checkpoints for window in checkpoint.windows])

    def clear(self) -> None:
        """Remove a checkpoint that is not being resumed, once the new solve is sure to start. Collective."""
        if self._has_begun:  # a second search of the same solve goes on from what the first has written
            self._checkpoint.read_log()
        elif not self._resume:
            on_root(self._rows.comm, self._folder.remove_checkpoint)
        self._has_begun = True

    def checkpoint_for(self, group: int, rows: Rows) -> Checkpoint:
        """Collective over the group."""
        log = self._folder.path / GROUP_LOG.format(new_generation(rows))
        checkpoint = Checkpoint(log, rows) if group else self._checkpoint.on(rows)
        checkpoint.begin(self._fingerprint)
        return checkpoint

    def would_lose(self, result: Result) -> bool:
        """Whether storing this unfinished result would replace a fuller one."""
        stored = self._stored
        return not result.complete and stored is not None and (stored.complete or stored.count > result.count)

    def store(self, result: Result) -> None:
        """Collective."""
        write(result, self._folder)
        if result.complete:
            self._folder.remove_checkpoint()
