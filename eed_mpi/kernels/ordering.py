"""Orders of one rank's rows that suit the cache. They never show in a result."""

from typing import Any

import numpy as np

from eed_mpi.matrices.nodes import node_graph, rows_of_nodes
from eed_mpi.matrices.rows import Indices, Rows

_WINDOW = 256  # rows sorted by length together: few enough to keep their neighbours in the cache
_WORTH_ORDERING = 4000  # rows; a block with fewer fits the cache
_SAMPLED_ROWS = 500
_FAR, _FEW = 3.0, 0.15  # times a cube's cross-section, and the share of the entries that may reach so far


def gather_friendly_order(block: Any, rows: Rows) -> Indices:
    """Neighbours close together, by reverse Cuthill-McKee, and rows of like length in each slice."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(block[:, rows.start : rows.stop], symmetric_mode=True)
    return order[np.lexsort((np.diff(block.indptr)[order], np.arange(rows.size) // _WINDOW))].astype(np.intp)


def node_order(block: Any, rows: Rows, node_size: int) -> Indices | None:
    """Reverse Cuthill-McKee on whole nodes, unless their neighbours lie as near already as a cube's can."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if rows.size < _WORTH_ORDERING:
        return None
    sample = np.arange(0, rows.size, 1 + rows.size // _SAMPLED_ROWS)
    entries = block[sample].tocoo()
    reaches = np.abs(entries.col - rows.start - sample[entries.row])
    if np.sum(reaches > _FAR * node_size * (rows.size / node_size) ** (2 / 3)) <= _FEW * len(reaches):
        return None
    graph = node_graph(block, node_size)[:, rows.start // node_size : rows.stop // node_size]
    return rows_of_nodes(reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp), node_size)
