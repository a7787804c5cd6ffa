"""Everything a solve does with `--out`: restore what is there, commit each step, and store the result."""

from typing import Any

import numpy as np

from eed_mpi.certificate import ends
from eed_mpi.errors import DamagedResultError, FolderError
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.options import Options
from eed_mpi.planning.load_factors import reciprocal
from eed_mpi.planning.request import Request
from eed_mpi.results.checkpoint import Checkpoint, new_generation
from eed_mpi.results.fingerprint import same_matrix
from eed_mpi.results.folder import CHECKPOINT_LOG, GROUP_LOG, Folder
from eed_mpi.results.reading import open_result
from eed_mpi.results.result import Result
from eed_mpi.results.saved import SavedPairs, stored_blocks
from eed_mpi.results.writing import write
from eed_mpi.runtime.agreement import on_root, together

_REQUEST = ("lower", "upper", "count", "near", "largest", "hertz")


def _are_among(values: Floats, radii: Floats, result: Result) -> bool:
    """Whether each of these ascending values has a pair of the result to itself."""
    partners = zip(result.eigenvalues.tolist(), result.error_radii.tolist(), strict=True)
    return all(
        any(abs(value - other) <= radius + other_radius for other, other_radius in partners)
        for value, radius in zip(values.tolist(), radii.tolist(), strict=True)
    )


class OutputWriter:
    def __init__(self, folder: Folder, rows: Rows, fingerprint: dict[str, Any], options: Options) -> None:
        """Refuses to resume what belongs to another problem. Collective."""
        self._folder, self._rows, self._fingerprint = folder, rows, fingerprint
        self._checkpoint = Checkpoint(folder.path / CHECKPOINT_LOG, rows)
        self._stored: Result | None = None
        self._overwrite, self._resume, self._has_begun = options.overwrite, options.resume, False
        self.notices, self._saved = list(folder.notices), SavedPairs()
        self._request = [getattr(options, name) for name in _REQUEST]
        self._requests: list[Any] = []  # of the jobs that wrote before
        if options.resume:
            self._checkpoint.read_log()
            self._requests = self._checkpoint.header.get("requests", [None]) if self._checkpoint.header else []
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
                "--buckling, --drop-fixed or --no-drop-fixed, and --laplacian, choose another folder, or start "
                "afresh with --overwrite in place of --resume."
            )
        if result_differs:  # a run with --overwrite began this checkpoint
            self._stored = None

    def _refusal(self, fix: str) -> FolderError:
        return FolderError(
            f"The result in {self._folder.path} has pairs that this request leaves out, and they would be lost. {fix}"
        )

    def _check_request(self, options: Options) -> None:
        """As far as can be told before the solve. `store` has the last word."""
        stored, request = self._stored, Request.of(options)
        if stored is None or not stored.count:
            return
        needed = stored.count + (stored.summary.get("below") or 0 if request.from_the_bottom else 0)
        is_selected = len(ends.select(stored.eigenvalues, stored.error_radii, request).order) == stored.count
        if not options.overwrite and (not is_selected or needed > (request.count or needed)):
            raise self._refusal("Ask for at least as much, or add --overwrite.")

    def _group_checkpoints(self) -> list[Checkpoint]:
        """Those that further groups of ranks wrote beside the main one. Collective."""
        logs = on_root(self._rows.comm, lambda: sorted(self._folder.path.glob(GROUP_LOG.format("*"))))
        checkpoints = [Checkpoint(log, self._rows) for log in logs]
        for checkpoint in checkpoints:
            checkpoint.read_log()
        return [c for c in checkpoints if not c.header or same_matrix(c.header["fingerprint"], self._fingerprint)]

    def restore(self) -> SavedPairs:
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
        self._saved = SavedPairs(blocks, [window for checkpoint in checkpoints for window in checkpoint.windows])
        return self._saved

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
        checkpoint.begin(
            self._fingerprint, [*(each for each in self._requests if each != self._request), self._request]
        )
        return checkpoint

    def _would_lose(self, result: Result) -> bool:
        """Whether storing this unfinished result would replace a fuller one. A finished one is refused instead."""
        if (stored := self._stored) is None:
            return False
        is_kept = _are_among(stored.eigenvalues, stored.error_radii, result)
        if result.complete and not (is_kept or self._overwrite):
            raise self._refusal("The new pairs are in its checkpoint: add --overwrite, or choose another folder.")
        return not result.complete and (stored.complete or not is_kept)

    def _keeps_checkpoint(self, result: Result) -> bool:
        """Whether another request has left pairs in it that this result lacks."""
        if self._overwrite or all(request == self._request for request in self._requests):
            return False
        values = reciprocal(self._saved.values) if result.summary["buckling"] else self._saved.values
        found, radius = result.eigenvalues, 2 * result.error_radii.max(initial=0)
        return bool(
            ((values + radius < found.min(initial=np.inf)) | (values - radius > found.max(initial=-np.inf))).any()
        )

    def store(self, result: Result) -> None:
        """Collective."""
        if self._would_lose(result):
            result.warnings.append("The earlier result stays in the folder until this one is complete.")
            return
        if is_needed := result.complete and self._keeps_checkpoint(result):
            result.warnings.append("The checkpoint stays in the folder, since it holds the pairs of another request.")
        write(result, self._folder)
        if result.complete and not is_needed:
            self._folder.remove_checkpoint()

    def abandon(self) -> None:
        """Take back what a solve has written, if its problem is refused after all. Collective."""
        if not self._requests:
            self._folder.remove_checkpoint()
