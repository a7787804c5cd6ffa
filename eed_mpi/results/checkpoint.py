"""Converged vectors, appended as they come. A step counts once its line is in the log.

Each line is a CRC-32, a space and a JSON object: first a header, then either a step's row of history and the
checksums of its vectors, or a finished window. A torn line or a wrong checksum ends the log at the line before.
Each further group of ranks writes a log and a file of vectors of its own.
"""

import json
import time
import uuid
import zlib
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.results import storage
from eed_mpi.results.fingerprint import has_complex_vectors
from eed_mpi.results.folder import CHECKPOINT_VECTORS
from eed_mpi.results.saved import Block, Record, blocks_of
from eed_mpi.runtime.agreement import on_root, together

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
    words = vectors.itemsize // 8
    weights = 2 * np.arange(words * rows.start, words * rows.stop, dtype=np.uint64) + np.uint64(1)
    partial = np.array([np.einsum("i,i", vector.view(np.uint64), weights) for vector in vectors], np.uint64)
    return rows.sum(partial).tolist()


class Checkpoint:
    """One log and its vectors."""

    def __init__(self, log: Path, rows: Rows) -> None:
        self._log, self._rows = log, rows
        self.header: Record = {}
        self.records: list[Record] = []
        self.damaged = False
        self._synced = time.monotonic()

    @property
    def count(self) -> int:
        return sum(len(record.get("checksums", ())) for record in self.records)

    @property
    def windows(self) -> list[Record]:
        return [record["window"] for record in self.records if "window" in record]

    @property
    def vectors_path(self) -> Path:
        return self._log.with_name(CHECKPOINT_VECTORS.format(self.header["generation"]))

    def on(self, rows: Rows) -> "Checkpoint":
        """The same checkpoint, to be continued by a group of the ranks."""
        twin = copy(self)
        twin._rows = rows
        return twin

    def read_log(self) -> None:
        """Collective."""
        records, whole = on_root(
            self._rows.comm, lambda: _parse(self._log.read_bytes()) if self._log.exists() else ([], True)
        )
        self.damaged = not whole
        if records:
            self.header, *self.records = records
            storage.check_version(self.header, self._log)

    def _read_vectors(self, rows: Rows, numbers: Indices) -> Floats:
        vectors = np.zeros(
            (len(numbers), rows.size), storage.stored_type(has_complex_vectors(self.header["fingerprint"]))
        )
        with together(rows.comm):
            if self.vectors_path.exists():
                with self.vectors_path.open("rb") as file:
                    for number, vector in zip(numbers.tolist(), vectors, strict=True):
                        file.seek(vector.itemsize * (number * rows.n + rows.start))
                        file.readinto(vector.data)
        return vectors

    def sound_blocks(self) -> list[Block]:
        """Each step's vectors, as far as their checksums hold; later records are dropped. Collective."""
        blocks, first = [], 0
        for place, record in enumerate(self.records):
            numbers = first + np.arange(len(record.get("checksums", ())))
            if checksums(self._rows, self._read_vectors(self._rows, numbers)) != record.get("checksums", []):
                self.records, self.damaged = self.records[:place], True
                break
            blocks += blocks_of(self._read_vectors, numbers, record.get("history", []))
            first += len(numbers)
        return blocks

    def begin(self, fingerprint: Record, requests: list[Any]) -> None:
        """Make the log hold the sound records and no others, in today's format. Collective."""
        generation = self.header.get("generation") or new_generation(self._rows)
        self.header = {"format_version": storage.FORMAT, "fingerprint": fingerprint, "generation": generation}
        self.header["requests"] = requests
        on_root(
            self._rows.comm, lambda: storage.write_text(self._log, "".join(map(_line, [self.header, *self.records])))
        )

    def _commit(self, record: Record) -> None:
        def write() -> None:
            with storage.writing(self._log), self._log.open("a") as log:
                log.write(_line(record))

        on_root(self._rows.comm, write)
        self.records.append(record)

    def add_step(self, vectors: Floats, row: Record) -> None:
        """Collective."""
        rows = self._rows
        sync = on_root(rows.comm, lambda: time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS)
        pieces = storage.vector_pieces(rows, vectors, vectors.itemsize * rows.n * self.count)
        storage.write_pieces(self.vectors_path, rows.comm, pieces, sync=sync)
        if sync:
            self._synced = time.monotonic()
        self._commit({"history": [row], "checksums": checksums(rows, vectors)})

    def add_window(self, window: Record) -> None:
        """Collective."""
        self._commit({"window": window})


def new_generation(rows: Rows) -> str:
    """A name that no other job's files have. Collective."""
    return rows.agreed(uuid.uuid4().hex[:8])
