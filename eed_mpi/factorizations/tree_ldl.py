"""LDLᵀ of K − sM by the kernel. Each thread eliminates its own subtrees, and then all eliminate the trunk.

It does not pivot, so its errors must be measured. The rows need no scaling, since that would change no digit.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.factorizations.order import OrderSearch
from eed_mpi.factorizations.tree import TRUNK, Tree, share_tree
from eed_mpi.kernels.block_matrix import new_block
from eed_mpi.kernels.supernodes import BLOCK, Matrices, SharedSupernodes, Supernodes, triangles
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.reordering import Reordering
from eed_mpi.matrices.rows import Floats, Indices, Mask, Rows
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.threads import in_parallel, thread_count

Factor = tuple[int, list[Floats], Floats]  # its negative pivots, and this rank's values for each part and the trunk


class _Part:
    """Some supernodes, whose rows are numbered first, and from `gap` places after them those of the trunk."""

    def __init__(
        self, tree: Tree, chosen: Mask, later: Indices, gap: int, rows: Indices, blocks: list[Any], comm: MPI.Comm
    ) -> None:
        """`rows` gives the row of the `blocks` for each of the factor's. The ranks of the `comm` share the part."""
        own, n = np.flatnonzero(np.repeat(chosen, tree.widths)), len(tree.order)
        self.numbers = np.full(n, size := len(own) + gap + len(later), np.int32)
        self.numbers[own], self.numbers[later] = np.arange(len(own)), np.arange(len(own) + gap, size)
        places, tails = np.empty(n, np.int32), self.numbers[tree.tails_of(np.flatnonzero(chosen))]
        places[tree.order] = self.numbers
        shape = tree.widths[chosen], tree.tail_lengths[chosen], tails
        self.supernodes = SharedSupernodes(*shape, comm) if comm.size > 1 else Supernodes(*shape, size)
        self.matrices = Matrices(blocks[0], blocks[1], rows[own].astype(np.int32), places)

    def workspace(self) -> Floats:
        return np.empty(self.supernodes.workspace_size(self.matrices))


class TreeLdl:
    """Collective throughout.

    A rank's work vector has the rows of each of its parts in turn, and then a copy of the trunk's for each.
    """

    def __init__(self, matrix: Matrix, mass: Matrix | None, order: OrderSearch) -> None:
        self._comm = comm = matrix.rows.comm
        (tree, owners), threads = order.shared_tree(), thread_count()
        order.release()
        owners = owners if threads == 1 else comm.bcast(share_tree(tree, 1, comm.size, threads)[0])
        row_owners = np.repeat(owners, tree.widths)
        # Rank 0's rows are those of its subtrees and then the trunk's, just as its work vector has them.
        sequence = np.argsort(np.where(row_owners == TRUNK, threads - 0.5, row_owners), kind="stable")
        layout = Rows(comm, np.r_[0, np.cumsum(np.bincount(np.maximum(row_owners, 0) // threads, minlength=comm.size))])
        places, trunk = np.empty(matrix.n, np.int64), np.flatnonzero(row_owners == TRUNK)
        places[tree.order[sequence]] = np.arange(matrix.n)
        self._route = Reordering(matrix.rows, places[matrix.rows.start : matrix.rows.stop], layout, "elimination")
        blocks = [part and self._route.rows_as_they_arrive(part.block) for part in (matrix, mass)]
        rows = np.append(self._route.by_row, 0).take(places[tree.order] - layout.start, mode="clip")
        is_own, first = owners // threads == comm.rank, threads * comm.rank
        workers = np.unique(np.r_[first, owners[is_own]]).tolist()
        self._starts = starts = np.cumsum([0, *(np.sum(row_owners == worker) for worker in workers)]).tolist()

        def part(place: int) -> _Part:
            gap = starts[-1] - starts[place + 1] + place * len(trunk)
            return _Part(tree, owners == workers[place], trunk, gap, rows, blocks, MPI.COMM_SELF)

        with together(comm):
            self._parts = [part(place) for place in range(len(workers))]
            self._trunk = _Part(tree, owners == TRUNK, trunk[:0], 0, rows, blocks, comm) if len(trunk) else None
        self._imports = self._plan_imports(tree, owners, is_own, self._trunk) if self._trunk else ()
        self._work = np.empty(n := starts[-1] + len(workers) * len(trunk)), new_block(n, BLOCK)
        self._factor: Factor | None = None

    def _plan_imports(self, tree: Tree, owners: Indices, is_own: Mask, trunk: _Part) -> tuple[Any, ...]:
        """As supernodes.h has them, less their entries."""
        parents = tree.parents
        roots = np.flatnonzero(is_own & (owners[parents] == TRUNK))
        roots = roots[np.argsort(owners[roots], kind="stable")]
        sizes, by_parent = triangles(tree.tail_lengths[roots]), np.argsort(parents[roots], kind="stable")
        roots, numbers = roots[by_parent], np.cumsum(owners == TRUNK) - 1
        parts = (numbers[parents[roots]], tree.tail_lengths[roots], trunk.numbers[tree.tails_of(roots)])
        return *(part.astype(np.int32) for part in parts), (np.cumsum(sizes) - sizes)[by_parent]

    def _eliminate(self, shift: float, spare: Factor | None) -> Factor | None:
        """In the memory of the `spare` factor, since fresh pages are slow to come."""
        comm, parts, trunk, nothing = self._comm, self._parts, self._trunk, np.empty(0)
        ends = np.cumsum([0, *(part.supernodes.exported for part in parts)])

        def eliminate(place: int) -> int | None:
            part, own = parts[place], exports[ends[place] : ends[place + 1]]
            return part.supernodes.factor(part.matrices, shift, values[place], part.workspace(), own)

        with together(comm):
            values = spare[1] if spare else [part.supernodes.new_values() for part in parts]
            top = spare[2] if spare else trunk.supernodes.new_values() if trunk else nothing
            below: list[Any] = [None]
            with suppress(MemoryError):
                exports, workspace = np.empty(ends[-1]), trunk.workspace() if trunk else nothing
                below = in_parallel(len(parts), eliminate)
        if comm.allreduce(None in below, MPI.LOR):
            return None
        imports = (*self._imports, exports)
        above = trunk.supernodes.factor(trunk.matrices, shift, top, workspace, nothing, imports) if trunk else 0
        negative = comm.allreduce(math.nan if above is None else sum(below) + (0 if comm.rank else above))
        return None if math.isnan(negative) else (int(negative), values, top)

    def factor(self, shift: float) -> int | None:
        """The negative pivots; None if one is null or memory runs out."""
        self._factor = self._eliminate(shift, self._factor)
        return self._factor and self._factor[0]

    def solve(self, x: Floats, out: Floats) -> None:
        """For a vector, or a block of `BLOCK` columns."""
        assert self._factor is not None
        (_, values, trunk), work = self._factor, self._work[x.ndim - 1]
        rows, tops = work[: self._route.rows.size], work[self._starts[-1] :]

        def substitute(forwards: bool, place: int) -> None:
            supernodes = self._parts[place].supernodes
            supernodes.substitute(values[place], work[self._starts[place] :][: supernodes.n], forwards=forwards)

        tops.fill(0.0)
        self._route.send(x, rows)
        in_parallel(len(self._parts), partial(substitute, True))
        if self._trunk:
            tops = tops.reshape(len(self._parts), -1, *x.shape[1:])
            tops[0] = tops.sum(axis=0)
            for forwards in (True, False):
                self._trunk.supernodes.substitute(trunk, tops[0], forwards=forwards)
            tops[1:] = tops[0]
        in_parallel(len(self._parts), partial(substitute, False))
        self._route.send_back(rows, out)

    def release(self) -> None:
        """Free the factor's memory."""
        self._factor = None

    close = release
