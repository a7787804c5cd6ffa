"""Writes that either succeed whole or raise StorageError: small files by renaming, large ones by MPI-IO."""

import csv
import io
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import FolderError, StorageError
from eed_mpi.runtime.agreement import on_root, together

FORMAT = 4  # of the results, checkpoints and sweeps that are written; all earlier ones are read too

_LONGEST_MPI_PATH = 190
_LARGEST_WRITE = 1 << 30  # MPI counts in 32 bits


def stored_type(is_complex: bool) -> np.dtype[Any]:
    return np.dtype("<c16" if is_complex else "<f8")


def check_version(record: Mapping[str, Any], path: Path) -> None:
    version = record.get("format_version")
    if version not in range(1, FORMAT + 1):
        raise FolderError(
            f"{path} has format version {version!r}, and this release reads up to {FORMAT}. Upgrade eed-mpi."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except StorageError:
        raise
    except (OSError, MPI.Exception) as error:
        cause = getattr(error, "strerror", None) or error
        raise StorageError(f"Cannot write {path}: {cause}. Check the disk's space, quota and permissions.") from None


def write_synced(path: Path, text: str, mode: str = "w", *, sync: bool = True) -> None:
    with writing(path), path.open(mode, encoding="utf-8", errors="replace", newline="") as file:
        file.write(text)
        file.flush()
        if sync:
            os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the body succeeds."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        yield scratch
        with writing(path):
            scratch.replace(path)
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        write_synced(scratch, text)


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet would run text that starts like a formula. Marking the mark too lets a reader take it off.
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n'")) else value


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


@contextmanager
def _plain_name(path: Path) -> Iterator[str]:
    """Open MPI 4.1 overflows a buffer on a long path, and ROMIO takes a colon for a prefix. A link avoids both."""
    if len(os.fsencode(path.absolute())) < _LONGEST_MPI_PATH and ":" not in str(path) and str(path).isascii():
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "folder").symlink_to(path.parent.absolute())
        yield str(Path(scratch, "folder", path.name))


Pieces = Iterable[tuple[int, Any]]  # each with its offset in the file


@contextmanager
def _writer_alone(path: Path, sync: bool) -> Iterator[Callable[[Pieces], None]]:
    """Without MPI: serial jobs share Open MPI's scratch folder, and the first to end removes it."""

    def write(pieces: Pieces) -> None:
        for offset, piece in pieces:
            file.seek(offset)
            file.write(piece)
        file.flush()

    with writing(path), os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        yield write
        if sync:
            os.fsync(file.fileno())


@contextmanager
def _writer_together(path: Path, comm: MPI.Comm, sync: bool) -> Iterator[Callable[[Pieces], None]]:
    """The writes are independent: in a collective one, a full disk can leave some ranks waiting."""

    def write(pieces: Pieces) -> None:
        with together(comm), writing(path):
            status = MPI.Status()
            for offset, piece in pieces:
                data = np.frombuffer(piece, np.uint8)
                for first in range(0, len(data), _LARGEST_WRITE):
                    part = data[first : first + _LARGEST_WRITE]
                    file.Write_at(offset + first, part, status)
                    if status.Get_count(MPI.BYTE) != len(part):
                        raise OSError("the write was cut short, as on a full disk")

    with together(comm), writing(path), _plain_name(path) as name:
        file = MPI.File.Open(comm, name, MPI.MODE_WRONLY | MPI.MODE_CREATE)
    try:
        yield write
        if sync:
            with together(comm), writing(path):
                file.Sync()
    finally:
        with together(comm), writing(path):
            file.Close()


def writer(path: Path, comm: MPI.Comm, *, sync: bool) -> AbstractContextManager[Callable[[Pieces], None]]:
    """Of a function by which each rank writes its own pieces. Collective, and so is that."""
    return _writer_alone(path, sync) if comm.size == 1 else _writer_together(path, comm, sync)


def write_file(path: Path, comm: MPI.Comm, batches: Iterable[Pieces]) -> None:
    """A whole new file, or none. Collective.

    The scratch name also keeps jobs apart: Open MPI names a semaphore after the file, without its folder.
    """
    with ExitStack() as pending:
        with writer(on_root(comm, lambda: pending.enter_context(replacing(path))), comm, sync=True) as write:
            for pieces in batches:
                write(pieces)
        on_root(comm, pending.close)
