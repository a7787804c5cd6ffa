"""Graphs: from edges to a matrix of weights, and from that to a Laplacian."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.scaling import scaled


def is_networkx(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("adj", "nodes", "edges", "is_directed", "is_multigraph"))


def weights_of_networkx(graph: Any) -> Any:
    """In the order of its nodes. As in NetworkX, an edge with no weight has 1, and parallel edges add up."""
    places = {node: place for place, node in enumerate(graph)}
    edges = [(places[first], places[second], weight) for first, second, weight in graph.edges(data="weight", default=1)]
    try:
        first, second, values = np.array(edges, dtype=float).reshape(-1, 3).T
    except (TypeError, ValueError):
        raise MatrixError("An edge's weight is not a real number. Fix it, or remove that attribute.") from None
    weights = scipy.sparse.csr_matrix((values, (first.astype(int), second.astype(int))), (len(places),) * 2)
    return weights if graph.is_directed() else weights + weights.T - scipy.sparse.diags(weights.diagonal())


def laplacian(graph: Matrix, normalized: bool) -> Matrix:
    """D − W, in which loops cancel, or D^(−1/2)(D − W)D^(−1/2), in which they add to D. Collective."""
    rows, loops, notices = graph.rows, graph.diagonal(), list(graph.notices)
    if graph.is_complex:
        raise MatrixError("--laplacian needs real weights, and these are complex. Build the Laplacian yourself.")
    weights = graph.block - diagonal_block(loops, rows)
    if rows.comm.allreduce(bool((weights.data < 0).any()), MPI.LOR):
        notices.append("--laplacian met negative weights. If the matrix is a Laplacian already, drop the flag.")
    weights.sort_indices()
    degrees = np.asarray(weights.sum(axis=1)).ravel()
    matrix = replace(graph, block=diagonal_block(degrees, rows) - weights, notices=notices, laplacian=True)
    if not normalized:
        return matrix
    degrees = degrees + loops
    if (row := rows.first((degrees <= 0) & (np.diff(weights.indptr) > 0))) is not None:
        raise MatrixError(
            f"--normalized divides by the root of each node's degree, and that of {graph.numbering.name_of_row(row)} "
            "is not positive. Check the weights, or drop the flag."
        )
    unit = scaled(matrix, np.where(degrees > 0, degrees, np.inf) ** -0.5)
    return replace(unit, normalized=True, nodes=Nodes(1, near_null=(rows, np.sqrt(np.abs(degrees))[None])))
