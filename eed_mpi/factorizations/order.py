"""An order of elimination for K − sM. Rank 0 finds it, from the graph of whole nodes alone."""

from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.factorizations.cholmod import Analysis
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import node_graph
from eed_mpi.matrices.rows import Rows
from eed_mpi.runtime.agreement import together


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
        self._comm, graph = matrix.rows.comm, node_graph(matrix.block, node_size)
        if mass is not None:
            graph = graph + node_graph(mass.block, node_size)
        graph = _on_rank_0(graph, Rows(self._comm, matrix.rows.offsets // node_size))
        with together(self._comm):
            self.analysis = None if graph is None else Analysis(graph, node_size)
        self._share_size()

    def _share_size(self) -> None:
        self.entries, self.flops = self._comm.bcast(self.analysis and (self.analysis.entries, self.analysis.flops))

    def dissect(self) -> None:
        with together(self._comm):
            if self.analysis is not None:
                self.analysis.dissect()
        self._share_size()
