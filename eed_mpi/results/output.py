"""Everything a solve does with `--out`: restore what is there, commit each step, and store the result."""

import os
import shutil
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.certificate import ends
from eed_mpi.errors import DamagedResultError, FolderError
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.options import Options
from eed_mpi.planning.load_factors import reciprocal
from eed_mpi.planning.request import Request
from eed_mpi.results.checkpoint import Checkpoint, Record
from eed_mpi.results.fingerprint import same_matrix
from eed_mpi.results.folder import CHECKPOINT_VECTORS, EIGENVECTORS, Folder
from eed_mpi.results.reading import open_result
from eed_mpi.results.result import Result
from eed_mpi.results.saved import Block, SavedPairs, blocks_of
from eed_mpi.results.slices import Slice, SliceStore
from eed_mpi.results.vectors import HEADER_BYTES, VectorFile, Vectors
from eed_mpi.results.writing import write
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.memory import describe_bytes

_REQUEST = ("lower", "upper", "count", "near", "largest", "hertz")


def _are_among(values: Floats, radii: Floats, result: Result) -> bool:
    """Whether each of these ascending values has a pair of the result to itself."""
    partners = zip(result.eigenvalues.tolist(), result.error_radii.tolist(), strict=True)
    return all(
        any(abs(value - other) <= radius + other_radius for other, other_radius in partners)
        for value, radius in zip(values.tolist(), radii.tolist(), strict=True)
    )


class OutputWriter:
    def __init__(self, folder: Folder, rows: Rows, fingerprint: Record, options: Options, store: SliceStore) -> None:
        """Refuses to resume what belongs to another problem. `store` says what is to be kept. Collective."""
        self._folder, self._rows, self._fingerprint, self._store = folder, rows, fingerprint, store
        self._checkpoint = Checkpoint(folder.path, rows, fingerprint)
        self._stored: Result | None = None
        self._overwrite, self._resume, self._has_begun = options.overwrite, options.resume, False
        self.notices = list(folder.notices)
        self._request = [getattr(options, name) for name in _REQUEST]
        self._requests: list[Any] = []  # of the jobs that wrote before
        # A sealed slice serves only a job that would have sealed it in the same way.
        kept_rows = None if store.kept_rows is None else zlib.crc32(store.kept_rows.tobytes())
        kept = [store.keeps_vectors, kept_rows, options.coordinates is None, options.transform == "none"]
        self._terms = [*self._request, options.tol, options.mu, options.completeness, *kept]
        if options.resume:
            self._checkpoint.read_logs()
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
        kept, rows = self._store.kept_rows, stored.summary.get("rows")
        keeps_as_much = self._store.keeps_vectors or (kept is not None and rows and np.isin(rows, kept).all())
        if not (options.overwrite or keeps_as_much or stored._vectors is None):
            raise FolderError(
                f"The result in {self._folder.path} has vectors, or rows of them, that would be lost. Ask to keep "
                "them, or add --overwrite."
            )
        if not options.overwrite and (not is_selected or needed > (request.count or needed)):
            raise self._refusal("Ask for at least as much, or add --overwrite.")

    def _sealed(self) -> tuple[list[tuple[Slice, Vectors]], set[int]]:
        """The slices that serve as they are, and their keys. It is all or none, since a sketch holds many."""
        checkpoint, keeps = self._checkpoint, self._store.keeps_vectors
        records = [record for record in checkpoint.records if "slice" in record]
        slices = [Slice.of_record(record["slice"]) for record in records]
        sums = {(each.request, each.sketch): record["sums"] for each, record in zip(slices, records, strict=True)}
        keys = {key for each in slices for key in each.records["key"].tolist()}
        needed = {key for each in sums.values() for key in each} | (keys if keeps else set())
        if checkpoint.header.get("terms") == self._terms and needed <= checkpoint.columns.keys():
            return [(each, checkpoint.vectors(sums[each.request, each.sketch])) for each in slices], keys
        checkpoint.records = [record for record in checkpoint.records if "slice" not in record]
        return [], set()

    def restore(self) -> SliceStore:
        """With what earlier jobs left, as far as it is sound. Sealed vectors are not read. Collective."""
        checkpoint, stored = self._checkpoint, self._stored
        if not checkpoint.is_sound(sorted(checkpoint.columns.keys() - self._sealed()[1])):
            checkpoint.find_vectors()
        (sealed, keys), blocks = self._sealed(), list[Block]()
        steps = [record for record in checkpoint.records if "history" in record]
        for record in sorted(steps, key=lambda record: "elsewhere" in record):
            if len(vectors := checkpoint.vectors_of(record, keys)):
                blocks.append(Block(vectors, np.arange(len(vectors)), record["history"][0]))
        count = sum(len(block.places) for block in blocks) + len(keys)
        if checkpoint.damaged:
            self.notices.append(
                f"The checkpoint in {self._folder.path} is damaged; falling back to its good part ({count} pairs)."
            )
        if stored is not None and (stored.is_finished or stored.count > count):
            blocks += blocks_of(stored._whole_vectors, stored.history, stored.found_order)
        saved = SavedPairs(blocks, [record["window"] for record in checkpoint.records if "window" in record])
        self._store = replace(self._store, saved=saved, folder=self, sealed=sealed)
        return self._store

    def distrust(self) -> None:
        """Find out which vectors are still sound, once one has proved not to be. Collective."""
        self._checkpoint.read_logs()
        self._checkpoint.find_vectors()

    def require_room(self, count: int) -> None:
        """Collective."""

        def room() -> int:
            own = [*self._folder.path.glob(CHECKPOINT_VECTORS.format("*"))]
            own += [self._checkpoint.path] if self._checkpoint.header.get("published") and not own else []
            return shutil.disk_usage(self._folder.path).free + sum(file.stat().st_size for file in own if file.exists())

        needed = count * self._rows.n * self._checkpoint.dtype.itemsize if self._store.keeps_vectors else 0
        if needed > (free := on_root(self._rows.comm, room)):
            raise FolderError(
                f"{count:,} vectors need {describe_bytes(needed)}, and the disk of {self._folder.path} has room for "
                f"{describe_bytes(free)}. Keep only some rows with --rows FILE, or none with --no-vectors, or choose "
                "another --out."
            )

    def begin(self) -> Checkpoint:
        """Give up a checkpoint that is not being resumed, once the new solve is sure to start. Collective."""
        if not (self._resume or self._has_begun):
            on_root(self._rows.comm, self._folder.remove_checkpoint)
        requests = [*(each for each in self._requests if each != self._request), self._request]
        self._has_begun = True
        self._checkpoint.begin(requests=requests, terms=self._terms)
        return self._checkpoint

    def in_checkpoint(self, vectors: Vectors) -> Vectors:
        """Those that it lacks are written. Collective."""
        checkpoint, keys = self._checkpoint, vectors.numbers.copy()
        for place in (place for place, key in enumerate(keys.tolist()) if key not in checkpoint.columns):
            keys[place] = checkpoint.write(vectors.read([place]))[0]
        checkpoint.commit({})
        return checkpoint.vectors(keys)

    def _would_lose(self, result: Result) -> bool:
        """Whether storing this unfinished result would replace a fuller one. A finished one is refused instead."""
        if (stored := self._stored) is None:
            return False
        is_kept = _are_among(stored.eigenvalues, stored.error_radii, result)
        if result.is_finished and not (is_kept or self._overwrite):
            raise self._refusal("The new pairs are in its checkpoint: add --overwrite, or choose another folder.")
        return not result.is_finished and (stored.is_finished or not is_kept)

    def _keeps_checkpoint(self, result: Result) -> bool:
        """Whether another request has left pairs in it that this result lacks."""
        if self._overwrite or all(request == self._request for request in self._requests):
            return False
        values = reciprocal(self._store.saved.values) if result.summary["buckling"] else self._store.saved.values
        found, radius = result.eigenvalues, 2 * result.error_radii.max(initial=0)
        return bool(
            ((values + radius < found.min(initial=np.inf)) | (values - radius > found.max(initial=-np.inf))).any()
        )

    def store(self, result: Result) -> Result:
        """The result, which from now on reads the folder's file if it does not hold its vectors. Collective."""
        if self._would_lose(result):
            result.warnings.append("The earlier result stays in the folder until this one is complete.")
            return result
        if is_needed := result.is_finished and self._keeps_checkpoint(result):
            result.warnings.append("The checkpoint stays in the folder, since it holds the pairs of another request.")
        checkpoint, vectors, folder = self._checkpoint, result._whole_vectors, self._folder
        if vectors is None or not len(vectors) or is_needed or not checkpoint.header:
            on_root(self._rows.comm, checkpoint.leave_result)
            write(result, folder)
        else:
            checkpoint.sort(self.in_checkpoint(vectors).numbers.tolist())
            write(result, folder, checkpoint.publish)
        if result.is_finished and not is_needed:
            on_root(self._rows.comm, folder.remove_checkpoint)
        if vectors is None or not len(vectors):
            return result
        if result.is_finished:
            size = HEADER_BYTES + len(vectors) * self._rows.n * vectors.dtype.itemsize
            on_root(self._rows.comm, lambda: os.truncate(folder.path / EIGENVECTORS, size))
        if vectors.stored is None:
            return result
        with together(self._rows.comm):
            stored = VectorFile.of_npy(folder.path / EIGENVECTORS)
        return replace(result, _vectors=Vectors(vectors.rows, np.arange(len(vectors)), stored=stored))

    def abandon(self) -> None:
        """Take back what a solve has written, if its problem is refused after all. Collective."""
        if not self._requests:
            self._folder.remove_checkpoint()
