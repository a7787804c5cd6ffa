"""A tree of supernodes, and how ranks share it: whole subtrees each, and the trunk together. Plain NumPy."""

import heapq
from dataclasses import dataclass

import numpy as np

from eed_mpi.kernels.supernodes import parents_of
from eed_mpi.matrices.nodes import rows_of_nodes
from eed_mpi.matrices.rows import Floats, Indices, runs

TRUNK = -1

_FLOPS_PER_ENTRY = 400  # what storing an entry and a few dozen solves with it cost, in a factorization's flops
_FLOPS_PER_FRONT_ENTRY = 150
_LEAST_SHARED = 2e8  # of those flops; less is not worth a solve's messages
_SPLITS_PER_RANK = 12


@dataclass(frozen=True)
class Tree:
    """In postorder, as in supernodes.h."""

    widths: Indices
    tail_lengths: Indices
    tails: Indices
    order: Indices  # the matrix's row for each of the factor's

    def in_rows(self, node_size: int) -> "Tree":
        """If it is in nodes."""
        tails, order = (rows_of_nodes(nodes, node_size) for nodes in (self.tails, self.order))
        return Tree(node_size * self.widths, node_size * self.tail_lengths, tails, order)

    def tails_of(self, chosen: Indices) -> Indices:
        return self.tails[runs((np.cumsum(self.tail_lengths) - self.tail_lengths)[chosen], self.tail_lengths[chosen])]

    @property
    def entries(self) -> Floats:
        """Of each supernode."""
        return self.widths * (self.widths / 2 + self.tail_lengths)

    @property
    def parents(self) -> Indices:
        return parents_of(self.widths, self.tail_lengths, self.tails)


def _dealt(loads: Floats, ranks: int) -> tuple[Indices, float]:
    """The heaviest first, each to the rank that has least. Also the most that a rank gets."""
    owners, totals = np.empty(len(loads), int), [(0.0, rank) for rank in range(ranks)]
    for place in np.argsort(-loads, kind="stable").tolist():
        total, owners[place] = totals[0]
        heapq.heapreplace(totals, (total + loads[place], totals[0][1]))
    return owners, max(totals)[0]


def share_tree(tree: Tree, node_size: int, ranks: int, threads: int = 1) -> tuple[Indices, float]:
    """The owner of each supernode, and how many times as fast as one they then are. A rank's threads are adjacent."""
    if (workers := ranks * threads) == 1:
        return np.zeros(len(tree.widths), int), 1.0
    width, beyond = node_size * tree.widths.astype(float), node_size * tree.tail_lengths.astype(float)
    flops, solves = ((width + beyond) ** 3 - beyond**3) / 3, _FLOPS_PER_ENTRY * node_size**2 * tree.entries
    # In the trunk all share the updates, and the ranks the solves, but each rank assembles the whole front.
    work, in_trunk = (
        flops + solves,
        (flops / threads + solves) / ranks + _FLOPS_PER_FRONT_ENTRY * (width + beyond) ** 2 / 2,
    )
    if work.sum() < _LEAST_SHARED:
        return np.zeros(len(work), int), 1.0
    parents, totals, nodes = tree.parents, np.r_[0, np.cumsum(work)], np.arange(len(work))
    firsts = nodes.copy()  # of each subtree
    np.minimum.at(firsts, parents, nodes)
    while (firsts[firsts] != firsts).any():
        firsts = firsts[firsts]
    loads, roots, trunk, best = totals[1:] - totals[firsts], nodes[parents == nodes], 0.0, None
    for _ in range(_SPLITS_PER_RANK * workers):
        dealt, longest = _dealt(loads[roots], workers)
        if best is None or trunk + longest < best[0]:
            best = (trunk + longest, roots, dealt)
        heaviest = roots[np.argmax(loads[roots])]
        trunk, roots = (
            trunk + in_trunk[heaviest],
            np.setxor1d(roots, np.union1d(nodes[parents == heaviest], [heaviest])),
        )
        if not len(roots) or trunk >= best[0]:
            break
    assert best is not None
    owners, (seconds, roots, dealt) = np.full(len(work), TRUNK), best
    owners[runs(firsts[roots], roots + 1 - firsts[roots])] = np.repeat(dealt, roots + 1 - firsts[roots])
    return owners, float(work.sum() / seconds)
