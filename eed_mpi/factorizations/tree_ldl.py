"""LDLᵀ of K − sM by the kernel. Each rank eliminates its own subtrees, and then all eliminate the trunk.

It does not pivot, so its errors must be measured. The rows need no scaling, since that would change no digit.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.factorizations.order import OrderSearch
from eed_mpi.factorizations.tree import TRUNK, Tree
from eed_mpi.kernels.block_matrix import new_block
from eed_mpi.kernels.supernodes import BLOCK, Matrices, SharedSupernodes, Supernodes, triangles
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.reordering import Reordering
from eed_mpi.matrices.rows import Floats, Indices, Mask, Rows
from eed_mpi.runtime.agreement import together

Factor = tuple[int, Floats, Floats]  # its negative pivots, and this rank's values for its subtrees and for the trunk


class _Part:
    """Some supernodes, whose rows are numbered first, and then those of the trunk if they are not its own."""

    def __init__(
        self, tree: Tree, chosen: Mask, later: Indices, rows: Indices, blocks: list[Any], comm: MPI.Comm | None = None
    ) -> None:
        """`rows` gives the row of the `blocks` for each of the factor's. The ranks of a `comm` share the part."""
        own, n = np.flatnonzero(np.repeat(chosen, tree.widths)), len(tree.order)
        self.numbers = np.full(n, len(own) + len(later), np.int32)
        self.numbers[np.r_[own, later]] = np.arange(len(own) + len(later))
        places, tails = np.empty(n, np.int32), self.numbers[tree.tails_of(np.flatnonzero(chosen))]
        places[tree.order] = self.numbers
        shape = tree.widths[chosen], tree.tail_lengths[chosen], tails
        self.supernodes = SharedSupernodes(*shape, comm) if comm else Supernodes(*shape, len(own) + len(later))
        self.matrices, self.size = Matrices(blocks[0], blocks[1], rows[own].astype(np.int32), places), len(own)


class TreeLdl:
    """Collective throughout."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, order: OrderSearch) -> None:
        self._comm = comm = matrix.rows.comm
        tree, owners = order.shared_tree()
        order.release()
        row_owners = np.repeat(owners, tree.widths)
        # Rank 0's rows are those of its subtrees and then the trunk's, just as its part numbers them.
        sequence = np.argsort(np.where(row_owners == TRUNK, 0.5, row_owners), kind="stable")
        layout = Rows(comm, np.r_[0, np.cumsum(np.bincount(np.maximum(row_owners, 0), minlength=comm.size))])
        places, trunk = np.empty(matrix.n, np.int64), np.flatnonzero(row_owners == TRUNK)
        places[tree.order[sequence]] = np.arange(matrix.n)
        self._route = Reordering(matrix.rows, places[matrix.rows.start : matrix.rows.stop], layout, "elimination")
        blocks = [part and self._route.rows_as_they_arrive(part.block) for part in (matrix, mass)]
        rows = np.append(self._route.by_row, 0).take(places[tree.order] - layout.start, mode="clip")
        with together(comm):
            self._own = _Part(tree, owners == comm.rank, trunk, rows, blocks)
            self._trunk = _Part(tree, owners == TRUNK, trunk[:0], rows, blocks, comm) if len(trunk) else None
        self._imports = self._plan_imports(tree, owners, self._trunk) if self._trunk else ()
        self._work = np.empty(n := self._own.supernodes.n), new_block(n, BLOCK)
        self._factor: Factor | None = None

    def _plan_imports(self, tree: Tree, owners: Indices, trunk: _Part) -> tuple[Any, ...]:
        """As supernodes.h has them, less their entries."""
        parents = tree.parents
        roots = np.flatnonzero((owners == self._comm.rank) & (owners[parents] == TRUNK))
        sizes, by_parent = triangles(tree.tail_lengths[roots]), np.argsort(parents[roots], kind="stable")
        roots, numbers = roots[by_parent], np.cumsum(owners == TRUNK) - 1
        parts = (numbers[parents[roots]], tree.tail_lengths[roots], trunk.numbers[tree.tails_of(roots)])
        return *(part.astype(np.int32) for part in parts), (np.cumsum(sizes) - sizes)[by_parent]

    def _eliminate(self, shift: float, spare: Factor | None) -> Factor | None:
        """In the memory of the `spare` factor, since fresh pages are slow to come."""
        comm, own, trunk, nothing = self._comm, self._own, self._trunk, np.empty(0)
        with together(comm):
            values = spare[1] if spare else own.supernodes.new_values()
            top = spare[2] if spare else trunk.supernodes.new_values() if trunk else nothing
            below = None
            with suppress(MemoryError):
                workspace = np.empty(
                    max(part.supernodes.workspace_size(part.matrices) for part in (own, trunk) if part)
                )
                exports = np.empty(own.supernodes.exported)
                below = own.supernodes.factor(own.matrices, shift, values, workspace, exports)
        if comm.allreduce(below is None, MPI.LOR):
            return None
        imports = (*self._imports, exports)
        above = trunk.supernodes.factor(trunk.matrices, shift, top, workspace, nothing, imports) if trunk else 0
        negative = comm.allreduce(math.nan if above is None else (below or 0) + (0 if comm.rank else above))
        return None if math.isnan(negative) else (int(negative), values, top)

    def factor(self, shift: float) -> int | None:
        """The negative pivots; None if one is null or memory runs out."""
        self._factor = self._eliminate(shift, self._factor)
        return self._factor and self._factor[0]

    def solve(self, x: Floats, out: Floats) -> None:
        """For a vector, or a block of `BLOCK` columns."""
        assert self._factor is not None
        (_, own, trunk), work = self._factor, self._work[x.ndim - 1]
        rows, top = work[: self._route.rows.size], work[self._own.size :]
        top.fill(0.0)
        self._route.send(x, rows)
        self._own.supernodes.substitute(own, work, forwards=True)
        if self._trunk:
            for forwards in (True, False):
                self._trunk.supernodes.substitute(trunk, top, forwards=forwards)
        self._own.supernodes.substitute(own, work, forwards=False)
        self._route.send_back(rows, out)

    def release(self) -> None:
        """Free the factor's memory."""
        self._factor = None

    close = release
