"""A stored matrix in the kernel's layout (see layout.h), with the vectors that the kernel works on."""

import os
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import SetupError
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.operators.kernel import _native
from eed_mpi.operators.kernel.halo import Halo
from eed_mpi.operators.kernel.ordering import gather_friendly_order
from eed_mpi.planning import costs
from eed_mpi.runtime.agreement import together

LANES = 8
_WORTH_ORDERING = 6000  # rows; below that x fits the first-level cache
_PLAIN_PRODUCT = np.array([[1.0, 0.0, 0.0, 0.0]])


def instruction_sets() -> list[str]:
    """Those that this processor runs, fastest first."""
    return [name for name in ("avx512", "avx2", "portable") if _native.supports(name)]


def chosen_instruction_set() -> str:
    available = instruction_sets()
    name = os.environ.get("EED_MPI_KERNEL") or available[0]
    if name not in available:
        raise SetupError(f"EED_MPI_KERNEL is {name!r}. Unset it, or use one of: {', '.join(available)}.")
    return name


def _whole_slices(count: int) -> int:
    return -(-count // LANES) * LANES


def _aligned_zeros(count: int) -> Floats:
    spare = np.zeros(count + LANES)
    skip = -spare.ctypes.data % (8 * LANES) // 8
    return spare[skip : skip + count]


class SlicedOperator:
    def __init__(self, matrix: Matrix) -> None:
        """Collective."""
        self.rows = rows = matrix.rows
        self.products = 0
        self._order: Indices | None = None  # the row of the matrix in each of the kernel's places
        self._places: Indices = np.arange(rows.size, dtype=np.int32)
        with together(rows.comm):
            self.name = chosen_instruction_set()
            ghosts = self._pack(matrix.block)
            if rows.size >= _WORTH_ORDERING and self.gathers > self.loads:
                self._order = gather_friendly_order(matrix.block, rows)
                self._places = np.argsort(self._order)
                self._pack(matrix.block[self._order])
        own_width = _whole_slices(rows.size)
        width = own_width + _whole_slices(len(ghosts))
        # A slice of padding at each end lets a run hang over the edge, where its coefficients are zero.
        self._work = _aligned_zeros(3 * (width + 2 * LANES)).reshape(3, -1)
        self._own = self._work[:, LANES : LANES + rows.size]
        self.halo = Halo(rows, ghosts.astype(np.int64), self._places, self._work[:2, LANES + own_width :])
        local_cost = costs.sliced_product(self.loads, self.gathers, self.halo.neighbours)
        self.cost: float = rows.comm.allreduce(local_cost, MPI.MAX)

    def _pack(self, block: Any) -> Indices:
        """Returns the other ranks' columns, which are numbered after our own."""
        rows, own_width = self.rows, _whole_slices(self.rows.size)
        foreign = (block.indices < rows.start) | (block.indices >= rows.stop)
        ghosts, ghost_places = np.unique(block.indices[foreign], return_inverse=True)
        columns = self._places.astype(np.int32).take(block.indices - rows.start, mode="clip")
        columns[foreign] = own_width + ghost_places
        self._layout, self.loads, self.gathers, self.bytes = _native.pack(
            block.indptr.astype(np.int64),
            columns,
            np.ascontiguousarray(block.data),
            own_width + _whole_slices(len(ghosts)),
        )
        return ghosts

    def recur(self, steps: Floats, x: Floats, out: Floats) -> None:
        """Collective."""
        self._own[0] = x if self._order is None else x[self._order]
        if len(steps) > 1 and steps[:, 3].any():
            self._own[2] = self._own[0]
        _native.recur(self._layout, self.name, steps, self._work, *self.halo.arguments)
        last = self._own[len(steps) % 2]
        out[:] = last if self._order is None else last[self._places]
        self.products += len(steps)

    def multiply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self.recur(_PLAIN_PRODUCT, x, out)

    def forget(self) -> None:
        """Zero coefficients do not cancel the infinities that an overflow leaves in the work vectors."""
        self._work.fill(0.0)

    def close(self) -> None:
        self.halo.close()
