"""An order of elimination for K − sM. Rank 0 finds it, from the graph of whole nodes alone."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.factorizations.cholmod import Analysis
from eed_mpi.factorizations.tree import Tree, share_tree
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import node_graph
from eed_mpi.matrices.rows import Indices, Rows
from eed_mpi.runtime.agreement import on_root, together


def _on_rank_0(graph: Any, nodes: Rows) -> Any:
    """None elsewhere. Collective."""
    if nodes.comm.size == 1:
        return graph
    parts = nodes.comm.gather((np.diff(graph.indptr), graph.indices))
    if nodes.comm.rank:
        return None
    lengths, columns = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_matrix((np.ones(len(columns), bool), columns, np.r_[0, np.cumsum(lengths)]), (nodes.n,) * 2)


class Order:
    """Every rank knows the `entries` and `flops` of a factor, and rank 0 has the `analysis`. Collective throughout."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, node_size: int) -> None:
        self._node_size = node_size
        self._comm, graph = matrix.rows.comm, node_graph(matrix.block, node_size)
        if mass is not None:
            graph = graph + node_graph(mass.block, node_size)
        graph = _on_rank_0(graph, Rows(self._comm, matrix.rows.offsets // node_size))
        with together(self._comm):
            self.analysis = None if graph is None else Analysis(graph, node_size)
        self._share_size()

    def _share_size(self) -> None:
        """And the `speed_up` over one rank, if the kernel makes the factor."""

        def size() -> tuple[float, float, float]:
            assert self.analysis is not None
            is_shared = self._comm.size > 1 and math.isfinite(self.analysis.entries)
            speed_up = share_tree(self.analysis.tree(), self._node_size, self._comm.size)[1] if is_shared else 1.0
            return self.analysis.entries, self.analysis.flops, speed_up

        self.entries, self.flops, self.speed_up = on_root(self._comm, size)

    def shared_tree(self) -> tuple[Tree, Indices]:
        """In rows, with the owner of each supernode."""
        tree: Any = on_root(self._comm, lambda: self.analysis and self.analysis.tree())
        owners = on_root(self._comm, lambda: share_tree(tree, self._node_size, self._comm.size)[0])
        return tree.in_rows(self._node_size), owners

    def dissect(self) -> None:
        with together(self._comm):
            if self.analysis is not None:
                self.analysis.dissect()
        self._share_size()
