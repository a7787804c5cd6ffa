"""Vectors in the user's order of the rows, in memory or in a file. They are read a block at a time."""

import io
import math
import mmap
import os
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from eed_mpi.matrices.rows import Indices, Rows
from eed_mpi.results import storage
from eed_mpi.runtime.turns import cached_property

HEADER_BYTES = 128  # NumPy pads the header of a matrix to this, whatever its shape
_BLOCK, _BLOCK_BYTES = 64, 128 << 20


def npy_header(n: int, count: int, dtype: np.dtype[Any]) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": True, "shape": (n, count)})
    return header.getvalue()


def column_pieces(rows: Rows, columns: Iterable[int], vectors: Any) -> storage.Pieces:
    """This rank's parts of these columns of an .npy file."""
    for column, vector in zip(columns, vectors if rows.size else (), strict=False):
        piece = np.ascontiguousarray(vector, storage.stored_type(np.iscomplexobj(vector)))
        yield HEADER_BYTES + piece.itemsize * (column * rows.n + rows.start), piece


class Stored(Protocol):
    dtype: np.dtype[Any]

    def read(self, rows: Rows, numbers: Indices) -> Any:
        """This rank's rows of the vectors with these numbers. Collective."""


class VectorFile:
    """It stays open, so it outlasts a later result in its place. Reading leaves none of it in memory."""

    def __init__(self, path: Path, dtype: np.dtype[Any], shape: tuple[int, ...], offset: int, order: Any = "F") -> None:
        self.path, self.dtype, self.shape, self._offset, self._order = path, dtype, shape, offset, order
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    @classmethod
    def of_npy(cls, path: Path) -> "VectorFile":
        with path.open("rb") as file:
            np.lib.format.read_magic(file)
            shape, is_by_columns, dtype = np.lib.format.read_array_header_1_0(file)
            if dtype.kind not in "fc" or path.stat().st_size < file.tell() + dtype.itemsize * math.prod(shape):
                raise ValueError(f"{path.name} is cut short, or holds no numbers")
            return cls(path, dtype, shape, file.tell(), "F" if is_by_columns else "C")

    @cached_property
    def mapped(self) -> Any:
        """With a vector in each row."""
        memory = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)
        return np.ndarray(self.shape, self.dtype, memory, self._offset, order=self._order).T

    def read(self, rows: Rows, numbers: Indices) -> Any:
        """What lies past the file's end is 0."""
        if self._order == "C":
            return self.mapped[numbers, rows.own]
        vectors = np.zeros((len(numbers), rows.size), self.dtype)
        for number, vector in zip(numbers.tolist(), vectors, strict=True):
            left, offset = vector.view(np.uint8), self._offset + vector.itemsize * (number * rows.n + rows.start)
            while len(left) and (size := os.preadv(self._descriptor, [left], offset)):
                left, offset = left[size:], offset + size
        return vectors


@dataclass(frozen=True)
class Vectors:
    rows: Rows
    numbers: Indices  # by which `stored` or the checkpoint knows each
    held: Any = None  # this rank's rows, with a vector in each row
    stored: Stored | None = None

    @classmethod
    def in_memory(cls, rows: Rows, held: Any) -> "Vectors":
        return cls(rows, np.zeros(len(held), np.uint64), held)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.held.dtype if self.stored is None else self.stored.dtype

    def read(self, places: Any, rows: Rows | None = None) -> Any:
        """This rank's rows of some. Stored or whole ones can be read on any other `rows`. Collective."""
        if self.stored is None:
            return self.held[places][:, rows.own] if rows and self.rows.comm.size == 1 else self.held[places]
        return self.stored.read(rows or self.rows, self.numbers[places])

    def whole(self, places: Any, wanted: slice | Indices = slice(None)) -> Any:
        """A copy of the wanted rows of some, whichever rank has them. Collective, unless they are stored."""
        if self.stored is None:
            return self.rows.picked(self.held[places], wanted)
        return self.read(places, Rows.even(MPI.COMM_SELF, self.rows.n))[:, wanted]

    def on_rows(self, wanted: slice | Indices) -> Any:
        """The same for all. Collective."""
        return np.concatenate([self.whole(part, wanted) for part in self.parts() or [slice(0)]])

    @cached_property
    def own(self) -> Any:
        """This rank's rows of all. A result's file is only mapped."""
        return self.stored.mapped[:, self.rows.own] if isinstance(self.stored, VectorFile) else self.read(slice(None))

    def parts(self) -> list[slice]:
        """Each is small enough to be read at once."""
        size = int(np.clip(_BLOCK_BYTES // (self.dtype.itemsize * self.rows.n), 1, _BLOCK))
        return [slice(first, first + size) for first in range(0, len(self), size)]
