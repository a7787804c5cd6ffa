"""Opens a file's content, through compression and archives, without unpacking anything to disk."""

import bz2
import gzip
import io
import json
import lzma
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from eed_mpi.errors import MatrixError
from eed_mpi.runtime.memory import describe_bytes
from eed_mpi.runtime.stopping import StoppableRead

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ALWAYS_ALLOWED_BYTES = 256 << 20
_LARGEST_EXPANSION = 1000
_MOST_BLANK_BYTES = 8 << 20  # blank lines are skipped far more slowly than they are decompressed
_CHUNK_BYTES = 1 << 18
_MATRIX_SUFFIXES = (
    ".mtx",
    ".rb",
    ".mm",
    ".sti",
    ".rsa",
    ".psa",
    ".isa",
    ".rua",
    ".pua",
    ".hb",
    ".mat",
    ".petsc",
    ".npz",
    ".npy",
    ".op4",
    ".pch",
    ".csc",
)

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


def damaged(error: object) -> MatrixError:
    return MatrixError(f"The file is damaged or cut short ({error}). Download or write it again.")


def check_expansion(unpacked: int, packed: int) -> None:
    if unpacked > (limit := max(_ALWAYS_ALLOWED_BYTES, _LARGEST_EXPANSION * packed)):
        raise MatrixError(
            f"The file expands to over {describe_bytes(limit)}, more than {_LARGEST_EXPANSION} times its "
            "size. If it really is a matrix, decompress it first."
        )


def _is_blank_text(data: bytes) -> bool:
    """In any encoding. Zero bytes alone are a dense matrix's zeros."""
    marks = len(data.translate(None, b" \t\r\n\0"))
    return 100 * marks < len(data) and 5 * data.count(0) < 4 * len(data)


class _StoppableFile(io.FileIO):
    def __init__(self, path: Path, reading: StoppableRead) -> None:
        super().__init__(path)
        self._reading = reading

    def readinto(self, buffer: Any) -> int | None:
        self._reading.check()
        return super().readinto(buffer)


class _Bounded(io.RawIOBase):
    """A decompressed stream that is refused as soon as it grows out of all proportion to what has been read."""

    def __init__(self, stream: Any, packed: Any, reading: StoppableRead) -> None:
        self._stream, self._packed, self._reading = stream, packed, reading
        self._furthest = self._blank = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._stream.tell()

    def _next(self, size: int) -> bytes:
        self._reading.check()
        data = self._stream.read(size)
        if (new := self.tell() - self._furthest) > 0:
            self._furthest, self._blank = self.tell(), self._blank + new * _is_blank_text(data)
            check_expansion(self._furthest, self._packed.tell())
            if self._blank > _MOST_BLANK_BYTES:
                raise MatrixError(
                    f"The file expands to over {describe_bytes(_MOST_BLANK_BYTES)} of blank space. If it really is "
                    "a matrix, decompress it and take out the blank lines."
                )
        return data

    def readinto(self, buffer: Any) -> int:
        data = self._next(min(len(buffer), _CHUNK_BYTES))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """What is skipped for the first time is checked like what is read."""
        target = {io.SEEK_SET: offset, io.SEEK_CUR: self.tell() + offset, io.SEEK_END: sys.maxsize}[whence]
        self._stream.seek(min(target, self._furthest))
        while self.tell() < target and self._next(min(target - self.tell(), _CHUNK_BYTES)):
            pass
        return self._stream.seek(self.tell() + offset) if whence == io.SEEK_END else self.tell()


def head(stream: Any, size: int = 4096) -> bytes:
    start = stream.read(size)
    stream.seek(0)
    return start


def _matrix_member(archive: tarfile.TarFile) -> tarfile.TarInfo:
    """SuiteSparse names the matrix after its folder; right-hand sides and coordinates lie beside it."""
    files = {PurePosixPath(item.name): item for item in archive if item.isfile()}
    visible = [path for path in files if not path.name.startswith(".")]
    matrices = [path for path in visible if path.suffix.lower() in _MATRIX_SUFFIXES] or visible
    chosen = [path for path in matrices if path.stem == path.parent.name] or [
        path for path in matrices if all(other == path or other.stem.startswith(f"{path.stem}_") for other in matrices)
    ]
    if len(chosen) != 1:
        names = ", ".join(repr(str(path)) for path in matrices[:6]) or "no file"
        raise MatrixError(f"Cannot tell which matrix of the archive is meant: it holds {names}. Unpack the one to use.")
    return files[chosen[0]]


@contextmanager
def open_content(name: str) -> Iterator[Any]:
    """A seekable binary stream of the matrix file itself."""
    path, reading = Path(name), StoppableRead()
    with ExitStack() as opened:
        stream: Any = opened.enter_context(io.BufferedReader(_StoppableFile(path, reading)))
        for magic, decompress in _DECOMPRESSORS.items():
            if head(stream).startswith(magic):
                unpacked = _Bounded(opened.enter_context(decompress(stream)), stream, reading)
                stream = io.BufferedReader(unpacked, _CHUNK_BYTES)
                break
        if head(stream)[257:262] == b"ustar":
            archive = opened.enter_context(tarfile.open(fileobj=stream, mode="r:"))
            member = _matrix_member(archive)
            while stream.read(1 << 20):  # a compressor's checksum comes last
                pass
            stream = archive.extractfile(member)
        yield stream


def decoded(stream: Any) -> io.TextIOWrapper:
    """In UTF-8, UTF-16 or UTF-32. Bytes of another code page become U+FFFD, harmless in comments."""
    return io.TextIOWrapper(stream, json.detect_encoding(head(stream, 4)), errors="replace")
