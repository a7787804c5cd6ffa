"""The size and the supernodes of a factor, from the graph alone and on one rank (see symbolic.h)."""

from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.factorizations.orderings import band_order, minimum_degree
from eed_mpi.factorizations.tree import Tree
from eed_mpi.kernels._native import lib
from eed_mpi.kernels.native import pointer
from eed_mpi.matrices.rows import Indices, Mask


def _after_their_neighbours(graph: Any, multipliers: Mask, order: Indices) -> Indices:
    """A multiplier's pivot is 0 until the freedoms that it constrains are eliminated, so it waits for them."""
    if not multipliers.any():
        return order
    places, constraints = np.argsort(order), graph[multipliers]
    turns = ((places + 1.5) * ~multipliers)[constraints.indices]
    waits = scipy.sparse.csr_matrix((turns, constraints.indices, constraints.indptr), constraints.shape)
    keys = places + 1.0
    keys[multipliers] = np.maximum(keys[multipliers], waits.max(axis=1).toarray().ravel())
    return np.lexsort((places, keys))


class Analysis:
    """The `entries` and `flops` of a factor in about this order."""

    def __init__(self, graph: Any, node_size: int, multipliers: Mask, order: Indices) -> None:
        self.graph, self._node_size, self._multipliers, n = graph, node_size, multipliers, graph.shape[0]
        self._order, self._places, self._parents, self._counts = np.zeros((4, n), np.int32)
        self._arrays = [part.astype(np.int32, copy=False) for part in (graph.indptr, graph.indices)]
        self._graph = [(n, *map(pointer, (*self._arrays, self._order, self._places)))]
        self._work = pointer(np.empty(4 * (n + 1), np.int32))
        self._order[:] = _after_their_neighbours(graph, multipliers, order)
        self._places[self._order] = np.arange(n)
        lib.elimination_tree(self._graph, pointer(self._parents), self._work)
        self._postorder()
        lib.column_counts(self._graph, pointer(self._parents), pointer(self._counts), self._work)
        counts = node_size * self._counts.astype(float) - (node_size - 1) / 2  # the mean over a node's rows
        self.entries, self.flops = node_size * float(counts.sum()), node_size * float(counts @ counts)

    def _postorder(self) -> None:
        n, moves = len(self._order), np.full(len(self._order) + 1, len(self._order), np.int32)
        lib.postorder(n, pointer(self._parents), pointer(self._counts), pointer(moves), self._work)
        self._parents[:], self._places[:] = moves[self._parents], moves[self._places]
        for numbers in (self._order, self._parents, self._counts):
            numbers[moves[:n]] = numbers.copy()

    def in_order(self, order: Indices) -> "Analysis":
        return Analysis(self.graph, self._node_size, self._multipliers, order)

    def _supernodes(self, widths: Indices) -> tuple[Indices, Indices, Indices]:
        """For runs of so many columns: the owner of each column, and each one's parent and length of tail."""
        owners, lasts = np.repeat(np.arange(len(widths) + 1, dtype=np.int32), np.r_[widths, 1]), np.cumsum(widths) - 1
        return owners, owners[self._parents[lasts]], self._counts[lasts] - 1

    def tree(self) -> Tree | None:
        """In nodes. None unless the graph is symmetric."""
        if self._counts.min() < 1:
            return None
        self._postorder()
        parents, counts = self._parents[:-1], self._counts
        goes_on = (parents == np.arange(1, len(counts))) & (counts[:-1] == counts[1:] + 1)
        widths = np.diff(np.flatnonzero(np.r_[True, ~goes_on, True])).astype(np.int32)
        lib.merge_supernodes(len(widths), self._node_size, *map(pointer, (*self._supernodes(widths)[1:], widths)))
        owners, parents, lengths = self._supernodes(widths := widths[widths > 0])
        starts = np.r_[0, np.cumsum(lengths, dtype=np.int64)]
        tails = np.empty(starts[-1], np.int32)
        if lib.fill_tails(self._graph, *map(pointer, (owners, parents, starts, tails)), self._work):
            return None
        return Tree(widths, lengths, tails, self._order.copy())


def first_analysis(graph: Any, node_size: int, multipliers: Mask, order: Indices | None = None) -> Analysis:
    """By minimum degree or in a band, unless an `order` is given."""
    if order is not None:
        return Analysis(graph, node_size, multipliers, order)
    order = minimum_degree(graph)
    analysis = Analysis(graph, node_size, multipliers, np.arange(graph.shape[0]) if order is None else order)
    band = band_order(graph, analysis.entries / node_size**2)
    return analysis if band is None else analysis.in_order(band)
