"""Orders of one rank's rows that suit the cache. They never show in a result."""

from typing import Any

import numpy as np

from eed_mpi.matrices.nodes import node_graph
from eed_mpi.matrices.rows import Indices, Rows

_WINDOW = 256  # rows sorted by length together: few enough to keep their neighbours in the cache
_WORTH_ORDERING = 4000  # rows; a block with fewer fits the cache
_SAMPLED_NODES = 500
_FAR_WORSE = 2.0


def gather_friendly_order(block: Any, rows: Rows) -> Indices:
    """Neighbours close together, by reverse Cuthill-McKee, and rows of like length in each slice."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(block[:, rows.start : rows.stop], symmetric_mode=True)
    return order[np.lexsort((np.diff(block.indptr)[order], np.arange(rows.size) // _WINDOW))].astype(np.intp)


def _typical_reach(graph: Any, places: Indices) -> float:
    """How far in this order most nodes' neighbours lie."""
    sample = np.arange(0, len(places), 1 + len(places) // _SAMPLED_NODES)
    edges = graph[sample].tocoo()
    return float(np.quantile(np.abs(places[sample[edges.row]] - places[edges.col]), 0.8)) if edges.nnz else 0.0


def node_order(matrix: Any, node_size: int) -> Indices | None:
    """Reverse Cuthill-McKee on whole nodes, if the order that they come in would miss the cache far more."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, nodes = matrix.rows, matrix.rows.size // node_size
    if rows.size < _WORTH_ORDERING:
        return None
    graph = node_graph(matrix.block, node_size)[:, rows.start // node_size : rows.stop // node_size]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
    if _typical_reach(graph, np.arange(nodes)) <= _FAR_WORSE * _typical_reach(graph, np.argsort(order)):
        return None
    return (node_size * order[:, None] + np.arange(node_size)).ravel()
