"""Opens a file's content, through compression and archives, without unpacking anything to disk."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.limits import describe_bytes

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ALWAYS_ALLOWED_BYTES = 256 << 20
_LARGEST_EXPANSION = 1000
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
)

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


def damaged(error: object) -> MatrixError:
    return MatrixError(f"The file is damaged or cut short ({error}). Download or write it again.")


class _Bounded(io.RawIOBase):
    """A decompressed stream that refuses to grow past a limit."""

    def __init__(self, stream: Any, limit: int) -> None:
        self._stream, self._limit = stream, limit

    def _check(self, position: int) -> None:
        if position > self._limit:
            raise MatrixError(
                f"The file expands to over {describe_bytes(self._limit)}, more than {_LARGEST_EXPANSION} times its "
                "size. If it really is a matrix, decompress it first."
            )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._check(self._stream.tell())
        return self._stream.readinto(buffer)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._check(self._stream.seek(self._limit + 1))
        else:
            self._check(offset)
        return self._stream.seek(offset, whence)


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
    path = Path(name)
    with ExitStack() as opened:
        stream: Any = opened.enter_context(path.open("rb"))
        for magic, decompress in _DECOMPRESSORS.items():
            if head(stream).startswith(magic):
                limit = max(_ALWAYS_ALLOWED_BYTES, _LARGEST_EXPANSION * path.stat().st_size)
                stream = io.BufferedReader(_Bounded(opened.enter_context(decompress(stream)), limit))
                break
        if head(stream)[257:262] == b"ustar":
            archive = opened.enter_context(tarfile.open(fileobj=stream, mode="r:"))
            member = _matrix_member(archive)
            while stream.read(1 << 20):  # a compressor's checksum comes last
                pass
            stream = archive.extractfile(member)
        yield stream
