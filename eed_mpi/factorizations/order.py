"""An order of elimination for K − sM. Rank 0 finds it, from the graph of whole nodes alone."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.factorizations.cholmod import Analysis
from eed_mpi.factorizations.dissection import dissection_order
from eed_mpi.factorizations.tree import TRUNK, Tree, share_tree
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import node_graph
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.turns import cached_property

_WEAK = 1e-3  # of its row's size: a massless row with such a diagonal is a multiplier's


def _on_rank_0(graph: Any, nodes: Rows) -> Any:
    """None elsewhere. Collective."""
    if nodes.comm.size == 1:
        return graph
    parts = nodes.comm.gather((np.diff(graph.indptr), graph.indices))
    if nodes.comm.rank:
        return None
    lengths, columns = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_matrix((np.ones(len(columns), bool), columns, np.r_[0, np.cumsum(lengths)]), (nodes.n,) * 2)


@dataclass(frozen=True)
class Ordering:
    """What a later solve of the same pattern need not find again."""

    entries: float  # of a factor
    flops: float
    speed_up: float  # over one rank, if the kernel makes the factor
    trunk_share: float  # of the entries, that rank 0 then holds beside its own subtrees
    is_dissected: bool
    nodes: Indices | None = None  # in the order of elimination, on rank 0


class Order:
    """Every rank knows the `found` size of a factor, and rank 0 has the analysis. Collective throughout."""

    def __init__(
        self, matrix: Matrix, mass: Matrix | None, weights: Floats, node_size: int, earlier: Ordering | None = None
    ) -> None:
        """`weights` are the sizes of the rows."""
        self._comm, self._matrices, self._node_size = matrix.rows.comm, (matrix, mass), node_size
        self._weights, self._earlier = weights, earlier
        self.found = earlier or self._measured(is_dissected=False)

    @cached_property
    def _analysis(self) -> Any:
        (matrix, mass), size = self._matrices, self._node_size
        graph, multipliers = node_graph(matrix.block, size), np.zeros(matrix.rows.size, bool)
        if mass is not None:
            graph = graph + node_graph(mass.block, size)
            multipliers = (mass.diagonal() == 0) & (np.abs(matrix.diagonal()) < _WEAK * self._weights)
        graph = _on_rank_0(graph, Rows(self._comm, matrix.rows.offsets // size))
        parts, earlier = self._comm.gather(multipliers.reshape(-1, size).all(axis=1)), self._earlier
        with together(self._comm):
            return parts and Analysis(graph, size, np.concatenate(parts), earlier.nodes if earlier else None)

    def _measured(self, *, is_dissected: bool) -> Ordering:
        analysis = self._analysis

        def size() -> Ordering:
            if self._comm.size == 1 or math.isinf(analysis.entries):
                return Ordering(analysis.entries, analysis.flops, 1.0, 0.0, is_dissected)
            owners, speed_up = share_tree(tree := analysis.tree(), self._node_size, self._comm.size)
            trunk_share = float(tree.entries[owners == TRUNK].sum() / tree.entries.sum())
            return Ordering(analysis.entries, analysis.flops, speed_up, trunk_share, is_dissected)

        return replace(on_root(self._comm, size), nodes=analysis and analysis.order)

    def shared_tree(self) -> tuple[Tree, Indices]:
        """In rows, with the owner of each supernode."""
        analysis = self._analysis
        tree = on_root(self._comm, lambda: analysis.tree())
        owners = on_root(self._comm, lambda: share_tree(tree, self._node_size, self._comm.size)[0])
        return tree.in_rows(self._node_size), owners

    def release(self) -> None:
        """Free rank 0's analysis. If it is needed again, it is redone in the same order."""
        self._earlier = self.found
        vars(self).pop("_analysis", None)

    def dissect(self) -> None:
        analysis = self._analysis
        order = dissection_order(analysis and analysis.graph, self._comm)
        on_root(self._comm, lambda: None if order is None else analysis.try_order(order))
        self.found = self._measured(is_dissected=True)
