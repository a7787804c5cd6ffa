"""PETSc's binary matrices, with 32- or 64-bit indices. Each rank reads only its own rows.

MatLoad is not used: it reads only its own build's index width, takes complex values for real ones,
and on a short file fails on rank 0 alone.
"""

import io
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.limits import check_fits, check_shape
from eed_mpi.matrices.rows import Rows
from eed_mpi.matrices.streams import damaged, head
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.memory import rank_memory

_MATRIX_CLASS = 1211216
_OTHER_CLASSES = range(1211211, 1211226)
_DENSE = -1
_LENGTHS_AT_ONCE = 1 << 22
_REAL, _COMPLEX = np.dtype(">f8"), np.dtype(">c16")
MARKS = (_MATRIX_CLASS.to_bytes(4, "big"), _MATRIX_CLASS.to_bytes(8, "big"))


def _read_at(stream: Any, offset: int, dtype: Any, count: int) -> Any:
    stream.seek(offset)
    data = stream.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise damaged("it ends before the entries that its header declares")
    return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))


def _sum_of_lengths(stream: Any, index: Any, n: int) -> int:
    firsts = range(0, n, _LENGTHS_AT_ONCE)
    chunks = (_read_at(stream, index.itemsize * (4 + at), index, min(_LENGTHS_AT_ONCE, n - at)) for at in firsts)
    return sum(int(np.maximum(lengths, 0).sum(dtype=np.int64)) for lengths in chunks)


def _read_header(stream: Any, memory: int, ranks: int) -> tuple[Any, Any, int, int]:
    index = np.dtype(">i4" if head(stream).startswith(MARKS[0]) else ">i8")
    _, height, width, declared = _read_at(stream, 0, index, 4).tolist()
    n = check_shape((height, width))
    if declared < _DENSE:
        raise damaged("its count of entries is negative")
    if declared == np.iinfo(index).max:  # PETSc writes this for any count that the type cannot hold
        check_fits(n, 0, memory, ranks)
        declared = _sum_of_lengths(stream, index, n)
    count = n * n if declared == _DENSE else declared
    check_fits(n, count, memory, ranks)
    values_at = index.itemsize * (4 if declared == _DENSE else 4 + n + count)
    spare = stream.seek(0, io.SEEK_END) - values_at - 8 * count
    if spare < 0:
        raise damaged("it is shorter than its header declares, or in single precision")
    if spare and _read_at(stream, values_at + 8 * count, index, 1)[0] not in _OTHER_CLASSES:
        if spare < 8 * count:
            raise damaged("stray bytes follow the matrix")
        return index, _COMPLEX, n, declared
    return index, _REAL, n, declared


def read(stream: Any, comm: MPI.Comm) -> Entries:
    """`stream` is open on every rank. Collective."""
    memory = rank_memory(comm)
    index, value, n, declared = on_root(comm, lambda: _read_header(stream, memory, comm.size))
    share, body = Rows.even(comm, n), 4 * index.itemsize
    with together(comm):
        if declared == _DENSE:
            block = _read_at(stream, body + value.itemsize * n * share.start, value, n * share.size).reshape(
                share.size, n
            )
            return Entries.of_block(block, share.start)
        lengths = _read_at(stream, body + index.itemsize * share.start, index, share.size)
        if (lengths < 0).any():
            raise damaged("a row has a negative length")
    counts = comm.allgather(int(lengths.sum()))
    if sum(counts) != declared:
        raise damaged("its rows do not add up to the entries that its header declares")
    before, count = sum(counts[: comm.rank]), counts[comm.rank]
    with together(comm):
        columns = _read_at(stream, body + index.itemsize * (n + before), index, count)
        values = _read_at(stream, body + index.itemsize * (n + declared) + value.itemsize * before, value, count)
        if ((columns < 0) | (columns >= n)).any():
            raise damaged("a column index is out of range")
    return Entries(n, np.repeat(np.arange(share.start, share.stop), lengths), columns, values)


def encode(entries: Entries, layout: Rows) -> list[tuple[int, Any]]:
    """This rank's pieces of the file, each with its offset. The entries are its rows, in order. Collective."""
    counts = layout.comm.allgather(len(entries.values))
    before, total, n = sum(counts[: layout.comm.rank]), sum(counts), layout.n
    index = np.dtype(PETSc.IntType).newbyteorder(">")
    lengths = np.bincount(entries.rows - layout.start, minlength=layout.size)
    value = _COMPLEX if np.iscomplexobj(entries.values) else _REAL
    header = [_MATRIX_CLASS, n, n, min(total, np.iinfo(index).max)] if layout.comm.rank == 0 else []
    return [
        (0, np.array(header, index).tobytes()),
        (index.itemsize * (4 + layout.start), lengths.astype(index).tobytes()),
        (index.itemsize * (4 + n + before), entries.columns.astype(index).tobytes()),
        (index.itemsize * (4 + n + total) + value.itemsize * before, entries.values.astype(value).tobytes()),
    ]
