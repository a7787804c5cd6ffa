"""A large finite-element matrix, which is packed for the kernel only once that pays.

Packing takes as long as forty products, and as much memory as the matrix. A solve by a factorization or by the
block solver needs fewer single products than that.
"""

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels.block_matrix import BlockMatrix, as_block, copy_transposed
from eed_mpi.kernels.native import chosen_instruction_set
from eed_mpi.kernels.sliced import SlicedOperator
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import costs
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.turns import cached_property

_PRODUCTS_BEFORE_PACKING = 120
_NARROWEST, _WIDEST = 4, 24  # of a block


class DeferredOperator:
    """Collective throughout."""

    def __init__(self, matrix: Matrix) -> None:
        self.rows, self._matrix = matrix.rows, matrix
        self._packed: SlicedOperator | None = None
        with together(self.rows.comm):
            self.name = chosen_instruction_set()
        self.cost = costs.compressed_product(self.rows.comm.allreduce(matrix.block.nnz, MPI.MAX))
        self.products = self._singles = 0

    @cached_property
    def _plain(self) -> Ghosts:
        return Ghosts(self.rows, self._matrix.block)

    @cached_property
    def _for_blocks(self) -> BlockMatrix:
        return BlockMatrix(self._matrix.block, self.rows, 1)

    def recur(self, steps: Floats, x: Floats, out: Floats) -> None:
        self.products, self._singles = self.products + len(steps), self._singles + 1
        if self._packed is None and (len(steps) > 1 or self._singles > _PRODUCTS_BEFORE_PACKING):
            vars(self).pop("_plain", None)
            self._packed = SlicedOperator(self._matrix)
        if self._packed is None:
            out[:] = steps[0, 0] * self._plain.multiply(x) + steps[0, 1] * x
        else:
            self._packed.recur(steps, x, out)

    def multiply(self, x: Floats, out: Floats) -> None:
        self.recur(np.array([[1.0, 0.0, 0.0, 0.0]]), x, out)

    def multiply_all(self, vectors: Floats, out: Floats) -> None:
        """With a vector in each row."""
        for first in range(0, len(vectors), _WIDEST):
            part, products = vectors[first : first + _WIDEST], out[first : first + _WIDEST]
            if len(part) < _NARROWEST:
                for vector, product in zip(part, products, strict=True):
                    self.multiply(vector, product)
                continue
            self._for_blocks.multiply(x := as_block(part), y := np.empty_like(x))
            copy_transposed(y[:, : len(part)], products)
            self.products += len(part)

    def forget(self) -> None:
        if self._packed is not None:
            self._packed.forget()

    def close(self) -> None:
        if self._packed is not None:
            self._packed.close()
