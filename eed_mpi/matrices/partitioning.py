"""Finds, for a matrix whose rows come in a poor order, a rank for each row that keeps its neighbours near."""

import os
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.matrices.entries import Entries, balance, on_rank_0
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import node_graph, rows_of_nodes, size_from_pattern
from eed_mpi.matrices.reordering import Reordering, moved
from eed_mpi.matrices.rows import Indices, Rows
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.memory import rank_memory

FALLBACK = "bisection"

_PACKAGES = ("ptscotch", "parmetis")
_LEAST_ROWS = 2000  # below this, a halo costs less than finding a partition
_LARGE_SHARE = 0.15  # of the entries off the diagonal that read other ranks' rows; half, for a shuffled mesh on two
_WORTHWHILE = 0.7  # of the largest halo, that a partition must get below
_MOST_IMBALANCE = 1.3  # of the busiest rank's work over the mean; PETSc's partitioners balance rows, not entries
_GATHERED_BYTES_PER_ENTRY = 64


def partitioner() -> str:
    return next((name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name)), FALLBACK)


def _foreign(matrix: Matrix) -> Indices:
    columns = matrix.block.indices
    return columns[(columns < matrix.rows.start) | (columns >= matrix.rows.stop)]


def largest_halo(matrix: Matrix) -> int:
    """The most entries of x that one rank needs from the others. Collective."""
    return matrix.rows.comm.allreduce(len(np.unique(_foreign(matrix))), MPI.MAX)


def _has_large_halo(matrix: Matrix) -> bool:
    """Collective."""
    foreign = matrix.rows.comm.allreduce(len(_foreign(matrix)))
    return foreign > _LARGE_SHARE * max(matrix.n, matrix.nnz - matrix.n)


def _by_petsc(graph: Matrix, package: str) -> Indices:
    """Collective."""
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")  # its threads would fight the ranks, and vary the result
    adjacency, partitioning, parts = graph.to_petsc(), PETSc.MatPartitioning(), PETSc.IS()
    try:
        partitioning.create(graph.rows.comm)
        partitioning.setAdjacency(adjacency)
        partitioning.setType(package)
        partitioning.apply(parts)
        return parts.getIndices().astype(np.int64)
    finally:
        for item in (parts, partitioning, adjacency):
            item.destroy()


def _bisect(graph: Any, parts: int) -> Indices:
    """Cut across the reverse Cuthill-McKee order, where the work is shared fairly, and then each side in turn."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    owners = np.zeros(graph.shape[0], np.int64)
    if parts == 1 or not len(owners):
        return owners
    order, half = reverse_cuthill_mckee(graph, symmetric_mode=True), parts // 2
    work = np.cumsum(np.diff(graph.indptr)[order] + 1)
    first, second = np.split(order, [np.searchsorted(work, work[-1] * half / parts)])
    for side, count, base in ((first, half, 0), (second, parts - half, half)):
        owners[side] = base + (_bisect(graph[side][:, side], count) if count > 1 else 0)
    return owners


def _by_bisection(graph: Matrix) -> Indices | None:
    """On rank 0; None if the graph does not fit there. Collective."""
    rows, comm = graph.rows, graph.rows.comm
    if _GATHERED_BYTES_PER_ENTRY * graph.nnz > rank_memory(comm):
        return None
    whole, owners, own = on_rank_0(graph.block, rows), None, np.empty(rows.size, np.int64)
    with together(comm):
        if comm.rank == 0:
            owners = [_bisect(whole, comm.size), rows.counts]
    comm.Scatterv(owners, own)
    return own


def _places_for(graph: Matrix, owners: Indices) -> tuple[Indices, Rows]:
    """Each part keeps its rows in the user's order, and with it any stencil. Collective."""
    rows, comm = graph.rows, graph.rows.comm
    counts, earlier = np.bincount(owners, minlength=comm.size), np.zeros(comm.size, np.int64)
    comm.Scan(counts, earlier)
    layout = Rows(comm, np.r_[0, np.cumsum(rows.sum(counts.copy()))])
    places = np.empty(rows.size, np.int64)
    firsts = layout.offsets[:-1] + earlier - np.cumsum(counts)
    places[np.argsort(owners, kind="stable")] = np.repeat(firsts, counts) + np.arange(rows.size)
    work = rows.sum(np.bincount(owners, np.diff(graph.block.indptr) + 1.0, comm.size).astype(float))
    if rows.agreed(work.max() > _MOST_IMBALANCE * work.mean()):
        layout = balance(comm, Entries(rows.n, np.repeat(places, np.diff(graph.block.indptr))))
    return places, layout


def _of_whole_nodes(rows: Rows, size: int) -> Reordering:
    """The same order, with each cut between ranks moved to the end of a node. Collective."""
    layout = Rows(rows.comm, -(-rows.offsets // size) * size)
    return Reordering(rows, np.arange(rows.start, rows.stop), layout, "")


def partition(matrix: Matrix, mass: Matrix | None = None) -> Reordering | None:
    """None if the halo is small already, or if no partition shrinks it much. Nodes stay whole. Collective."""
    rows = matrix.rows
    if rows.comm.size == 1 or rows.n < _LEAST_ROWS:
        return None
    size = matrix.nodes.size or size_from_pattern(matrix.block, rows)
    aligned = _of_whole_nodes(rows, size) if (rows.offsets % size).any() else None
    if not any(_has_large_halo(part) for part in (matrix, mass) if part):
        return aligned
    blocks = [(aligned.matrix(part) if aligned else part).block for part in (matrix, mass) if part]
    pattern = sum((node_graph(block, size) for block in blocks[1:]), node_graph(blocks[0], size)).astype(float)
    pattern.sort_indices()
    nodes = Rows(rows.comm, (aligned.rows if aligned else rows).offsets // size)
    graph = Matrix(nodes, pattern, rows.comm.allreduce(pattern.nnz), "")
    # PT-Scotch can fail on a rank that has no rows.
    method = partitioner() if nodes.counts.all() else FALLBACK
    owners = _by_bisection(graph) if method == FALLBACK else _by_petsc(graph, method)
    if owners is None:
        return aligned
    places, layout = _places_for(graph, owners)
    if largest_halo(moved(graph, layout, places)) > _WORTHWHILE * largest_halo(graph):
        return aligned
    places = rows_of_nodes(places, size)
    places = aligned.back(places[None], np.empty((1, rows.size), places.dtype))[0] if aligned else places
    return Reordering(rows, places, Rows(rows.comm, size * layout.offsets), method)
