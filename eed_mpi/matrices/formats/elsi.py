"""ELSI's compressed columns: a header of 16 integers, where each column starts, the rows, and the values."""

from typing import Any

import numpy as np

from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.limits import check_fits
from eed_mpi.matrices.streams import damaged, head

_HEADER = 16


def header_of(start: bytes) -> tuple[np.dtype[Any], bool, int, int] | None:
    """The type of its integers, whether it is complex, its order and its entries. Early files have 32 bits."""
    for integer in map(np.dtype, ("<i8", "<i4", ">i8", ">i4")):
        if len(start) >= (_HEADER + 1) * integer.itemsize:
            _, _, kind, n, _, entries, *_, first = np.frombuffer(start, integer, _HEADER + 1).tolist()
            if kind in (0, 1) and first == 1 and n > 0 and 0 <= entries <= n * n:
                return integer, bool(kind), n, entries
    return None


def read(stream: Any, memory: int) -> Entries:
    header = header_of(head(stream))
    assert header is not None
    integer, is_complex, n, count = header
    check_fits(n, count * (1 + is_complex), memory)

    def take(dtype: np.dtype[Any], length: int) -> Any:
        if len(data := stream.read(length * dtype.itemsize)) < length * dtype.itemsize:
            raise damaged(f"it ends before its {count:,} entries")
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))

    order, lengths = integer.byteorder, np.diff(np.append(take(integer, _HEADER + n)[_HEADER:], count + 1))
    rows, values = (
        take(np.dtype(f"{order}i4"), count) - 1,
        take(np.dtype(order + ("c16" if is_complex else "f8")), count),
    )
    if (lengths < 0).any() or ((rows < 0) | (rows >= n)).any() or stream.read(1):
        raise damaged("its indices or its length do not agree with its header")
    return Entries(n, rows, np.repeat(np.arange(n), lengths), values, Triangle.IF_ONE_SIDED)
