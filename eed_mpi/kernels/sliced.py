"""A stored matrix in the kernel's layout (see layout.h), with the vectors that the kernel works on."""

from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels._native import ffi, lib
from eed_mpi.kernels.block_matrix import new_block
from eed_mpi.kernels.blocks import split_off_blocks
from eed_mpi.kernels.halo import Halo
from eed_mpi.kernels.native import chosen_instruction_set, pointer
from eed_mpi.kernels.ordering import gather_friendly_order
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.planning import costs
from eed_mpi.runtime.agreement import together

LANES = lib.LANES
_WORTH_ORDERING = 6000  # rows; below that x fits the first-level cache
_WORTH_SPLITTING = 200_000  # entries; the layout of fewer fits the second-level cache
_PRODUCTS_BEFORE_ORDERING = 500
_PLAIN_PRODUCT = np.array([[1.0, 0.0, 0.0, 0.0]])


def _whole_slices(count: int) -> int:
    return -(-count // LANES) * LANES


def _bytes(layout: Any) -> int:
    return int(layout.slice_count * ffi.sizeof("Slice") + 4 * layout.word_count + 8 * LANES * layout.table_count)


class SlicedOperator:
    def __init__(self, matrix: Matrix) -> None:
        """Collective."""
        self.rows = rows = matrix.rows
        self.products = 0
        self._unordered: Any = matrix.block  # until there have been enough products to pay for a better order
        self._order: Indices | None = None  # the row of the matrix in each of the kernel's places
        self._places: Indices = np.arange(rows.size, dtype=np.int32)
        self._block_rows: Indices = np.empty(0, np.int32)
        with together(rows.comm):
            self.name = chosen_instruction_set()
            columns = matrix.block.indices
            self._ghosts = np.unique(columns[self._is_foreign(columns)]) if rows.comm.size > 1 else columns[:0]
            self._width = _whole_slices(rows.size) + _whole_slices(len(self._ghosts))
            self._parts = self._with_blocks_apart(matrix.block) or [self._pack(matrix.block, self._places)]
        # A slice of padding at each end lets a run hang over the edge, where its coefficients are zero.
        self._work = new_block(3, self._width + 2 * LANES)
        self._of_blocks = new_block(1, _whole_slices(len(self._block_rows)))
        self._own = self._work[:, LANES : LANES + rows.size]
        self._connect()

    @property
    def bytes(self) -> int:
        return sum(map(_bytes, self._parts))

    def _is_foreign(self, columns: Indices) -> Mask:
        return (columns < self.rows.start) | (columns >= self.rows.stop)

    def _pack(self, block: Any, places: Indices, *, with_runs: bool = True) -> Any:
        """The other ranks' columns are numbered after our own."""
        columns = places.astype(np.int32).take(block.indices - self.rows.start, mode="clip")
        if len(self._ghosts):
            foreign = self._is_foreign(block.indices)
            columns[foreign] = _whole_slices(self.rows.size) + np.searchsorted(self._ghosts, block.indices[foreign])
        arrays = map(pointer, (block.indptr.astype(np.int64), columns, np.ascontiguousarray(block.data)))
        if not (layout := lib.layout_pack(block.shape[0], self._width, *arrays, with_runs)):
            raise MemoryError
        return ffi.gc(layout, lib.layout_free)

    def _connect(self) -> None:
        """Collective."""
        inboxes = self._work[:2, LANES + _whole_slices(self.rows.size) :]
        self._halo = Halo(self.rows, self._ghosts.astype(np.int64), self._places, inboxes)
        blocks = (*self._parts[1:], ffi.NULL)[0], len(self._block_rows), pointer(self._block_rows)
        sweep = lib.sweep_named(self.name.encode())
        self._product = ffi.new("Product *", (sweep, self._parts[0], *blocks, pointer(self._of_blocks)))
        products = (costs.sliced_product(part.load_terms, part.gather_terms, _bytes(part)) for part in self._parts)
        local_cost = sum(products) + costs.messages(self._halo.neighbours)
        self.cost: float = self.rows.comm.allreduce(local_cost, MPI.MAX)

    def _with_blocks_apart(self, block: Any) -> list[Any] | None:
        if block.nnz < _WORTH_SPLITTING or not (split := split_off_blocks(block, self.rows.start)):
            return None
        stencil, blocks, rows = split
        parts = [self._pack(stencil, self._places), self._pack(blocks, self._places, with_runs=False)]
        if any(part.gather_terms > part.load_terms for part in parts):
            return None
        self._block_rows = rows.astype(np.int32)
        return parts

    def _reorder(self) -> None:
        """If the rows are irregular. That costs 100 products. Collective."""
        block, self._unordered, plain = self._unordered, None, self._parts[0]
        with together(self.rows.comm):
            if _WORTH_ORDERING <= self.rows.size < block.nnz and plain.gather_terms > plain.load_terms:
                self._order = gather_friendly_order(block, self.rows)
                self._places = np.argsort(self._order)
                self._parts = [self._pack(block[self._order], self._places)]
        if self.rows.comm.allreduce(self._order is not None, MPI.LOR):
            self._halo.close()
            self._connect()

    def recur(self, steps: Floats, x: Floats, out: Floats) -> None:
        """Collective."""
        if self._unordered is not None and (len(steps) > 1 or self.products > _PRODUCTS_BEFORE_ORDERING):
            self._reorder()
        self._own[0] = x if self._order is None else x.take(self._order)
        if len(steps) > 1 and steps[:, 3].any():
            self._own[2] = self._own[0]
        if lib.recur(
            self._product, self._halo.struct, pointer(steps), len(steps), pointer(self._work), self._work.shape[1]
        ):
            raise RuntimeError("MPI failed in the halo exchange")
        last = self._own[len(steps) % 2]
        out[:] = last if self._order is None else last.take(self._places)
        self.products += len(steps)

    def multiply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self.recur(_PLAIN_PRODUCT, x, out)

    def forget(self) -> None:
        """Zero coefficients do not cancel the infinities that an overflow leaves in the work vectors."""
        self._work.fill(0.0)
        self._of_blocks.fill(0.0)

    def close(self) -> None:
        self._halo.close()
