"""One file of vectors, which becomes the result's own, and logs that say what it holds.

A vector is known by its checksum, or key, wherever it lies. Each line of a log is a CRC-32, a space and a JSON object,
and counts once it is whole. Further groups of ranks have logs of their own, which the next `begin` merges.
"""

import itertools
import json
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.errors import StorageError
from eed_mpi.matrices.rows import Indices, Rows
from eed_mpi.results import storage
from eed_mpi.results.fingerprint import checksums, has_complex_vectors, same_matrix
from eed_mpi.results.folder import CHECKPOINT_LOG, CHECKPOINT_VECTORS, EIGENVECTORS, GROUP_LOG
from eed_mpi.results.vectors import HEADER_BYTES, VectorFile, Vectors, column_pieces, npy_header
from eed_mpi.runtime.agreement import on_root, together

Record = dict[str, Any]
# A killed process loses no written data, so syncing guards only against the loss of a node.
_SECONDS_BETWEEN_SYNCS = 30.0


class DamagedVector(StorageError):
    """One is not what the log says."""


def _line(record: Record) -> str:
    text = json.dumps(record)
    return f"{zlib.crc32(text.encode()):08x} {text}\n"


def _parse(path: Path) -> tuple[list[Record], bool]:
    """The good records, and whether they are the whole log."""
    records: list[Record] = []
    for line in path.read_bytes().splitlines(keepends=True):
        if line[:9] != b"%08x " % zlib.crc32(line[9:-1]):
            return records, False
        records.append(json.loads(line[9:]))
    return records, bool(records)


def _in_format_4(header: Record, records: list[Record]) -> list[Record]:
    """Before that, each log had a file of its own, with the vectors one after another."""
    count = 0
    for record in records if header["format_version"] < 4 else ():
        if size := len(record.pop("checksums", ())):
            record["elsewhere"] = [header["generation"], count, count := count + size]
    return records


class Checkpoint:
    """Collective throughout, over the ranks of its `rows`."""

    def __init__(self, folder: Path, rows: Rows, fingerprint: Record) -> None:
        self._folder, self._rows, self._log = folder, rows, folder / CHECKPOINT_LOG
        self.fingerprint, self.dtype = fingerprint, storage.stored_type(has_complex_vectors(fingerprint))
        self.header: Record = {}
        self.path = self._file("")  # of the vectors. The columns that a result has published never change
        self.records: list[Record] = []
        self.columns: dict[int, int] = {}  # by key
        self.damaged = False
        self._placed: list[tuple[int, int]] = []  # keys and columns that the log does not have yet
        self._own: set[int] = set()  # the columns that no other group reads, and no result has
        self._spare: list[int] = []
        self._fresh: Iterator[int] = itertools.count()
        self._synced = time.monotonic()

    def _file(self, generation: str) -> Path:
        return self._folder / CHECKPOINT_VECTORS.format(generation)

    def _locate(self) -> None:
        """An incomplete result may have taken the file. Rank 0 looks, since others may see a stale directory."""
        own = self._file(self.header.get("generation", ""))
        is_taken = self.header.get("published") and not on_root(self._rows.comm, own.exists)
        self.path = self._folder / EIGENVECTORS if is_taken else own

    def _note(self, record: Record) -> None:
        self.columns.update(record.pop("columns", ()))
        freed = [self.columns.pop(key) for key in record.pop("freed", ()) if key in self.columns]
        self._spare += self._own.intersection(freed)
        self.records += [record] if record else []

    def read_logs(self) -> None:
        def parsed() -> list[tuple[list[Record], bool]]:
            paths = [self._log, *sorted(self._folder.glob(GROUP_LOG.format("*")))]
            return [_parse(path) for path in paths if path.exists()]

        logs = on_root(self._rows.comm, parsed)
        self.header, self.records, self.columns = {}, [], {}
        self.damaged |= not all(is_whole for _, is_whole in logs)
        for header, *records in (records for records, _ in logs if records):
            storage.check_version(header, self._log)
            self.columns.update(header.pop("columns", ()))
            self.header = self.header or header
            is_merged = header.get("epoch") != self.header.get("epoch")
            if not is_merged and same_matrix(header["fingerprint"], self.header["fingerprint"]):
                for record in _in_format_4(header, records):
                    self._note(record)
        if self.header.get("format_version", 4) < 4:
            del self.header["generation"]
        self._locate()
        if self.header.get("unsure"):
            self.find_vectors()

    def _take_free_columns(self, first: int, step: int) -> None:
        used, published = set(self.columns.values()), self.header.get("published", 0)
        free = (column for column in itertools.count(published) if column not in used)
        self._fresh, self._spare = itertools.islice(free, first, None, step), []
        self._own = {column for column in used if column >= published and step == 1}

    def begin(self, **header: Any) -> None:
        """Make one log hold all that is known, in today's format."""
        generation, epoch = self._rows.agreed([uuid.uuid4().hex[:8] for _ in range(2)])
        self.header = {"generation": generation, "unsure": False} | self.header | header
        self.header |= {"format_version": storage.FORMAT, "fingerprint": self.fingerprint, "epoch": epoch}
        text = "".join(map(_line, [self.header | {"columns": list(self.columns.items())}, *self.records]))

        def write() -> None:
            storage.write_text(self._log, text)
            for log in self._folder.glob(GROUP_LOG.format("*")):
                log.unlink()

        on_root(self._rows.comm, write)
        self._locate()
        self._take_free_columns(0, 1)

    def for_group(self, number: int, groups: int, rows: Rows) -> "Checkpoint":
        """With a log and columns of its own. Collective over the group."""
        twin = copy(self)
        twin._rows, twin._log = rows, self._folder / GROUP_LOG.format(number)
        twin.records, twin.columns, twin._placed = [], dict(self.columns), []
        twin._take_free_columns(number, groups)
        on_root(rows.comm, lambda: storage.write_text(twin._log, _line(self.header)))
        return twin

    def _at(self, rows: Rows, columns: Any, generation: str | None = None) -> Any:
        vectors, path = np.zeros((len(columns), rows.size), self.dtype), generation and self._file(generation)
        with together(rows.comm), suppress(FileNotFoundError):
            file = VectorFile(path or self.path, self.dtype, (), 0 if path else HEADER_BYTES)
            vectors = file.read(rows, np.array(columns, int))
        return vectors

    def read(self, rows: Rows, numbers: Indices) -> Any:
        """By their keys."""
        vectors = self._at(rows, [self.columns[key] for key in numbers.tolist()])
        if checksums(rows, vectors) != numbers.tolist():
            raise DamagedVector(f"A vector in {self.path} has changed since it was written. Run again with --resume.")
        return vectors

    def is_sound(self, keys: Iterable[int]) -> bool:
        return all(checksums(self._rows, self._at(self._rows, [self.columns[key]])) == [key] for key in keys)

    def vectors(self, keys: Any) -> Vectors:
        return Vectors(self._rows, np.array(keys, np.uint64), stored=self)

    def vectors_of(self, record: Record, sealed: set[int]) -> Vectors:
        """Those of a step that are still there, and not among the `sealed` keys."""
        if "elsewhere" not in record:
            return self.vectors([key for key in record["checksums"] if key in self.columns and key not in sealed])
        generation, first, stop = record["elsewhere"]
        path = self._file(generation)
        if not on_root(self._rows.comm, path.exists):
            return self.vectors([])
        return Vectors(self._rows, np.arange(first, stop), stored=VectorFile(path, self.dtype, (), 0))

    def find_vectors(self) -> None:
        """Look at every column, as after damage or a sorting that was cut short."""
        rows, path, wanted = self._rows, self.path, self.columns
        size = on_root(rows.comm, lambda: path.stat().st_size if path.exists() else 0)
        columns = range((size - HEADER_BYTES) // (self.dtype.itemsize * rows.n))
        found = {checksums(rows, self._at(rows, [column]))[0]: column for column in reversed(columns)}
        self.columns = {key: found[key] for key in wanted if key in found}
        self.damaged |= len(self.columns) < len(wanted)
        self.header["unsure"] = False

    def write(self, vectors: Any, *, sync: bool = False) -> list[int]:
        """Returns their keys. They count from the next `commit`."""
        rows, keys = self._rows, checksums(self._rows, vectors)
        new = {key: vector for key, vector in zip(keys, vectors, strict=True) if key not in self.columns}
        columns = [self._spare.pop() if self._spare else next(self._fresh) for _ in new]
        sync = on_root(rows.comm, lambda: sync or time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS)
        with storage.writer(self.path, rows.comm, sync=sync) as write:
            write(column_pieces(rows, columns, new.values()))
        self._synced = time.monotonic() if sync else self._synced
        self._placed += zip(new, columns, strict=True)
        self._own.update(columns)
        return keys

    def commit(self, record: Record, freed: Iterable[int] = (), *, sync: bool = False) -> None:
        """The `freed` vectors are given up."""
        record, self._placed = record | {"columns": self._placed, "freed": list(freed)}, []
        on_root(self._rows.comm, lambda: storage.write_synced(self._log, _line(record), "a", sync=sync))
        self._note(record)

    def leave_result(self) -> None:
        """Take a copy of the file that a result has, if that is about to be replaced. For one rank."""
        if self.header.get("published") and self.path.name == EIGENVECTORS and self.path.exists():
            with storage.replacing(own := self._file(self.header["generation"])) as scratch, storage.writing(own):
                shutil.copyfile(self.path, scratch)

    def publish(self) -> None:
        """Make the sorted file the result's. For one rank."""
        with self.path.open("r+b", buffering=0) as file:
            file.write(npy_header(self._rows.n, self.header["published"], self.dtype))
            os.fsync(file.fileno())
        self.path.replace(self._folder / EIGENVECTORS)

    def sort(self, keys: list[int]) -> None:
        """Move these vectors to the first columns, and test them. At every moment, each vector is whole somewhere."""
        rows, columns, owners = self._rows, self.columns, {column: key for key, column in self.columns.items()}
        published = range(self.header.get("published", 0))
        if [owners.get(column) for column in published] != keys[: len(published)]:  # a program may have them open
            on_root(rows.comm, self.leave_result)
        self.begin(unsure=True)

        def move(key: int, target: int) -> int:
            """The checksum holds the ranks in step, so that none overwrites what another has yet to move."""
            write(column_pieces(rows, [target], self.read(rows, np.array([key], np.uint64))))
            source, columns[key], owners[target] = columns[key], target, key
            del owners[source]
            return source

        for column, key in enumerate(keys):
            if columns[key] == column:
                self.read(rows, np.array([key], np.uint64))
        with storage.writer(self.path, rows.comm, sync=True) as write:
            for target in range(len(keys)):
                if owners.get(target, keys[target]) != keys[target]:
                    move(owners[target], next(column for column in itertools.count(len(keys)) if column not in owners))
                while target < len(keys) and target not in owners:
                    target = move(keys[target], target)
        self.begin(unsure=False, published=len(keys))
