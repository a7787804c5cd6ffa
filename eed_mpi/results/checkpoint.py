"""Converged vectors, appended as they come. A step counts once its line is in the log.

Each line is a CRC-32, a space and a JSON object: first a header, then a step's row of history and the
checksums of its vectors. A torn line or a wrong checksum ends the checkpoint at the step before.
"""

import json
import time
import uuid
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.results import storage
from eed_mpi.results.folder import CHECKPOINT_LOG, CHECKPOINT_VECTORS, Folder
from eed_mpi.runtime.agreement import on_root, together

Record = dict[str, Any]

# A killed process loses no written data, so syncing guards only against the loss of a node.
_SECONDS_BETWEEN_SYNCS = 30.0


def _line(record: Record) -> str:
    text = json.dumps(record)
    return f"{zlib.crc32(text.encode()):08x} {text}\n"


def _parse(log: bytes) -> tuple[list[Record], bool]:
    """The good records, and whether they are the whole log."""
    records: list[Record] = []
    for line in log.splitlines(keepends=True):
        if line[:9] != b"%08x " % zlib.crc32(line[9:-1]):
            return records, False
        records.append(json.loads(line[9:]))
    return records, bool(records)


def checksums(rows: Rows, vectors: Floats) -> list[int]:
    """Σ (2i + 1)·bitsᵢ mod 2⁶⁴: any change of one entry shows, and the rank count does not. Collective."""
    weights = 2 * np.arange(rows.start, rows.stop, dtype=np.uint64) + np.uint64(1)
    partial = np.array([np.einsum("i,i", vector.view(np.uint64), weights) for vector in vectors], np.uint64)
    return rows.sum(partial).tolist()


class Checkpoint:
    def __init__(self, folder: Folder, rows: Rows) -> None:
        self._folder, self._rows, self._log = folder, rows, folder.path / CHECKPOINT_LOG
        self.header: Record | None = None
        self.steps: list[Record] = []
        self.damaged = False
        self._synced = time.monotonic()

    @property
    def count(self) -> int:
        return sum(len(step["checksums"]) for step in self.steps)

    def read_log(self) -> None:
        """Collective."""
        records, whole = on_root(
            self._rows.comm, lambda: _parse(self._log.read_bytes()) if self._log.exists() else ([], True)
        )
        self.damaged = not whole
        if records:
            self.header, *self.steps = records
            storage.check_version(records[0], self._log)

    def _read_vectors(self, first: int, count: int) -> Floats:
        assert self.header is not None
        rows, path = self._rows, self._folder.path / CHECKPOINT_VECTORS.format(self.header["generation"])
        vectors = np.zeros((count, rows.size), storage.FLOAT)
        with together(rows.comm):
            if path.exists():
                with path.open("rb") as file:
                    for number, vector in enumerate(vectors, first):
                        file.seek(storage.FLOAT.itemsize * (number * rows.n + rows.start))
                        file.readinto(vector.data)
        return vectors

    def blocks(self) -> Iterator[Floats]:
        """Each step's vectors, as far as they are sound; later steps are dropped. Collective."""
        first = 0
        for number, step in enumerate(self.steps):
            vectors = self._read_vectors(first, len(step["checksums"]))
            if checksums(self._rows, vectors) != step["checksums"]:
                self.steps, self.damaged = self.steps[:number], True
                return
            first += len(vectors)
            yield vectors

    def rewrite(self, fingerprint: Record, vectors: Floats, history: list[Record]) -> None:
        """Start over from these vectors; the old checkpoint stands until the new one is whole. Collective."""
        generation = on_root(self._rows.comm, lambda: uuid.uuid4().hex[:8])
        self.header = {"format_version": storage.FORMAT_VERSION, "fingerprint": fingerprint, "generation": generation}
        self.steps = []
        if len(vectors):
            self.steps = [self._write_vectors(vectors, history)]
        self.trim()

    def trim(self) -> None:
        """Make the files hold the known steps and no others. Collective."""
        assert self.header is not None
        current, text = (
            CHECKPOINT_VECTORS.format(self.header["generation"]),
            "".join(map(_line, [self.header, *self.steps])),
        )

        def replace_log() -> None:
            storage.write_text(self._log, text)
            for file in self._folder.path.glob(CHECKPOINT_VECTORS.format("*")):
                if file.name != current:
                    file.unlink()

        on_root(self._rows.comm, replace_log)

    def _write_vectors(self, vectors: Floats, history: list[Record]) -> Record:
        assert self.header is not None
        rows, path = self._rows, self._folder.path / CHECKPOINT_VECTORS.format(self.header["generation"])
        sync = on_root(rows.comm, lambda: time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS)
        offset = storage.FLOAT.itemsize * rows.n * self.count
        storage.write_pieces(path, rows.comm, storage.vector_pieces(rows, vectors, offset), sync=sync)
        if sync:
            self._synced = time.monotonic()
        return {"history": history, "checksums": checksums(rows, vectors)}

    def append(self, vectors: Floats, row: Record) -> None:
        """Collective."""
        step = self._write_vectors(vectors, [row])

        def commit() -> None:
            with storage.writing(self._log), self._log.open("a") as log:
                log.write(_line(step))

        on_root(self._rows.comm, commit)
        self.steps.append(step)
