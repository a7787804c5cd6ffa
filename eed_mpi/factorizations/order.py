"""An order of elimination for K − sM. Rank 0 finds it, from the graph of whole nodes alone."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from eed_mpi.factorizations.dissection import dissection_order
from eed_mpi.factorizations.symbolic import first_analysis
from eed_mpi.factorizations.tree import TRUNK, Tree, share_tree
from eed_mpi.matrices.entries import on_rank_0
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import node_graph
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.turns import cached_property

_WEAK = 1e-3  # of its row's size: a massless row with such a diagonal is a multiplier's


@dataclass(frozen=True)
class Ordering:
    """The analysis of one pattern, which neither a group of ranks nor a later solve need repeat."""

    entries: float  # of a factor
    flops: float
    node_size: int
    is_dissected: bool
    tree: Tree | None = None  # in nodes. Only rank 0 has it, and the owner of each of its supernodes
    owners: Indices | None = None
    speed_up: float = 1.0  # over one rank, if the kernel makes the factor
    trunk_share: float = 0.0  # of the entries, that lie in fronts of which every rank holds a copy
    front_bytes: float = math.inf  # of the kernel's indices and dense fronts

    def shared_out(self, comm: MPI.Comm) -> "Ordering":
        """Among these ranks. Collective."""
        tree, owners, figures = None if comm.rank else self.tree, None, (1.0, 0.0)
        with together(comm):
            if tree is not None:
                owners, speed_up = share_tree(tree, self.node_size, comm.size)
                figures = speed_up, float(tree.entries[owners == TRUNK].sum() / tree.entries.sum())
        speed_up, trunk_share = comm.bcast(figures)
        return replace(self, tree=tree, owners=owners, speed_up=speed_up, trunk_share=trunk_share)


def _front_bytes(tree: Tree, node_size: int) -> float:
    """The fronts that wait for their parents take about twice as much as the largest one."""
    largest = node_size * float((tree.widths + tree.tail_lengths).max(initial=0))
    return 24 * largest**2 + 8 * node_size * float(tree.tail_lengths.sum())


class OrderSearch:
    """Every rank knows the `found` size of a factor, and rank 0 has the analysis. Collective throughout."""

    def __init__(
        self, matrix: Matrix, mass: Matrix | None, weights: Floats, node_size: int, earlier: Ordering | None = None
    ) -> None:
        """`weights` are the sizes of the rows."""
        self._comm, self._matrices, self._node_size = matrix.rows.comm, (matrix, mass), node_size
        self._weights, self._earlier = weights, earlier if earlier and earlier.node_size == node_size else None
        self.found = self._earlier or self._measured(is_dissected=False)

    @cached_property
    def _analysis(self) -> Any:
        (matrix, mass), size = self._matrices, self._node_size
        graph, multipliers = node_graph(matrix.block, size), np.zeros(matrix.rows.size, bool)
        if mass is not None:
            graph = graph + node_graph(mass.block, size)
            multipliers = (mass.diagonal() == 0) & (np.abs(matrix.diagonal()) < _WEAK * self._weights)
        graph = on_rank_0(graph, Rows(self._comm, matrix.rows.offsets // size))
        parts, tree = self._comm.gather(multipliers.reshape(-1, size).all(axis=1)), self._earlier and self._earlier.tree
        with together(self._comm):
            return parts and first_analysis(graph, size, np.concatenate(parts), tree.order if tree else None)

    def _measured(self, *, is_dissected: bool) -> Ordering:
        analysis = self._analysis
        with together(self._comm):
            tree = analysis and analysis.tree()
        sizes = (analysis.entries, analysis.flops, _front_bytes(tree, self._node_size)) if tree else (math.inf,) * 3
        entries, flops, fronts = self._comm.bcast(sizes)
        return Ordering(entries, flops, self._node_size, is_dissected, tree, front_bytes=fronts).shared_out(self._comm)

    def shared_tree(self) -> tuple[Tree, Indices]:
        """In rows, with the owner of each supernode."""
        tree, owners = pkl5.Intracomm(self._comm).bcast((self.found.tree, self.found.owners))
        assert tree is not None and owners is not None
        return tree.in_rows(self._node_size), owners

    def release(self) -> None:
        """Free rank 0's graph. If a dissection needs it, it is gathered again."""
        vars(self).pop("_analysis", None)

    def dissect(self) -> None:
        analysis = self._analysis
        order = dissection_order(analysis and analysis.graph, self._comm)
        with together(self._comm):
            if order is not None:
                vars(self)["_analysis"] = min(analysis.in_order(order), analysis, key=lambda each: each.flops)
        self.found = self._measured(is_dissected=True)
