"""A sparse matrix in the form that multiplies a whole block of vectors at once (see block_product.h).

Here a block has a vector in each column, so that one entry of the matrix meets all of them in adjacent memory.
"""

from copy import copy
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels import native
from eed_mpi.kernels._native import ffi, lib
from eed_mpi.matrices.ghosts import Messages, local_columns
from eed_mpi.matrices.nodes import rows_of_nodes
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.runtime.threads import by_stretches

WIDTH_STEP = 8  # a block's width is a multiple of this

_TILES_AT_ONCE, _ROWS_AT_ONCE = 1 << 13, 1 << 11


def padded_width(vectors: int) -> int:
    return -(-vectors // WIDTH_STEP) * WIDTH_STEP


def new_block(rows: int, width: int, dtype: Any = np.float64) -> Any:
    """Zeros, starting on a cache line."""
    spare = np.zeros(rows * width + 16, dtype)
    skip = -spare.ctypes.data % 64 // spare.itemsize
    return spare[skip : skip + rows * width].reshape(rows, width)


def _copy_across(source: Floats, target: Floats, rows: int) -> None:
    """Both have a vector in each row, but one is a block's transpose. So it goes by parts that stay in the cache."""

    def stretch(own: slice) -> None:
        for first in range(own.start, own.stop, _ROWS_AT_ONCE):
            part = slice(first, min(first + _ROWS_AT_ONCE, own.stop))
            target[:, part] = source[:, part]

    by_stretches(rows, source.size, stretch)


def copy_transposed(block: Floats, vectors: Floats) -> None:
    """From a vector in each column to one in each row."""
    _copy_across(block.T, vectors, len(block))


def as_block(vectors: Floats) -> Floats:
    """The other way, with zero columns up to the next width."""
    block = new_block(vectors.shape[1], padded_width(len(vectors)))
    _copy_across(vectors, block.T[: len(vectors)], len(block))
    return block


def column_dots(left: Floats, right: Floats) -> Floats:
    return sum(by_stretches(len(left), left.size / 2, lambda part: np.einsum("ij,ij->j", left[part], right[part])))  # type: ignore[return-value]


def tile_side(*node_sizes: int) -> int:
    """The largest that the kernel has, and that divides these."""
    return next(side for side in (3, 2, 1) if not any(size % side for size in node_sizes))


class BlockMatrix:
    def __init__(self, block: Any, columns: Rows, side: int) -> None:
        """From this rank's compressed rows. `columns` is the layout of the vectors that it multiplies. Collective."""
        tiled = block.tobsr((side, side)) if side > 1 and block.shape[0] else block
        self._side, self._own, nodes = side, columns.size // side, Rows(columns.comm, columns.offsets // side)
        self._pointers, self._values = tiled.indptr.astype(np.int64), tiled.data.reshape(-1, side, side)
        places, ghosts = local_columns(tiled.indices, nodes)
        self._columns, self._halo = places.astype(np.int32, copy=False), Messages(columns, rows_of_nodes(ghosts, side))
        self.bytes = columns.comm.allreduce(self._values.nbytes, MPI.MAX)

    def in_single_precision(self, left: Floats, right: Floats) -> "BlockMatrix":
        """A copy whose rows and columns are scaled by these, of which this rank gives its part. Collective."""
        twin, side = copy(self), self._side
        right = np.r_[right, self._halo.fetch(right)]
        # Spread over whole tiles, since NumPy is slow to broadcast along so short an axis.
        left, right = np.repeat(left, side).reshape(-1, side * side), np.tile(right.reshape(-1, side), side)
        rows = np.repeat(np.arange(len(self._pointers) - 1, dtype=np.int32), np.diff(self._pointers))
        twin._values = np.empty(self._values.shape, np.float32)
        for first in range(0, len(rows), _TILES_AT_ONCE):
            part = slice(first, first + _TILES_AT_ONCE)
            scales = left.take(rows[part], 0) * right.take(self._columns[part], 0)
            np.multiply(self._values[part], scales.reshape(-1, side, side), out=twin._values[part], casting="same_kind")
        return twin

    def multiply(
        self,
        x: Any,
        out: Any,
        times: float = 1.0,
        addend: Any = None,
        weights: Any = 1.0,
        carried: Any = None,
        *,
        absolute: bool = False,
    ) -> None:
        """out = times·Ax + weights·addend + carried, with one weight or one for each column. Collective.

        `out` may be the `addend` or `carried`, but not `x`. Without tiles, |A| may take A's place.
        """
        ghosts, weights = self._halo.fetch(x), np.full((1, x.shape[1]), weights, x.dtype)
        rows, blocks = len(self._pointers) - 1, (x, ghosts, out, addend, weights, carried)
        assert (len(x), len(out)) == (self._own * self._side, rows * self._side) and not out[:1].nbytes % 32
        assert all(part is None or (part.dtype, part.shape[1]) == (self._values.dtype, x.shape[1]) for part in blocks)
        lib.block_product(self._tiles(), [(*map(native.block, blocks), times, absolute)])

    def add_exactly(self, x: Floats, weight: float, out: Any) -> None:
        """out += weight·Ax in extended precision, for one vector and without tiles. Collective."""
        assert (out.dtype, len(out)) == (np.longdouble, len(self._pointers) - 1)
        whole = native.pointer(np.r_[x, self._halo.fetch(x)])
        lib.add_exact_product(self._tiles(), whole, weight, ffi.from_buffer("long double[]", out))

    def _tiles(self) -> Any:
        arrays = map(native.pointer, (self._pointers, self._columns, self._values))
        return [(len(self._pointers) - 1, self._side, self._own, *arrays)]
