"""Nested dissection on several ranks. Rank 0 makes the first cuts, and each piece is ordered by a rank of its own."""

from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from eed_mpi.factorizations.orderings import bisection, nested_dissection
from eed_mpi.matrices.rows import Indices
from eed_mpi.runtime.agreement import together

_TAG = 4
_MOST_PIECES = 8  # each further level of cuts would take rank 0 longer than it saves


def _cut(graph: Any, ranks: int) -> tuple[list[tuple[Indices, Any]], list[Indices]]:
    """The nodes and the graph of each piece, and the separators, of which the first cut comes last."""
    pieces: list[tuple[Indices, Any]] = [(np.arange(graph.shape[0], dtype=np.int32), graph)]
    separators: list[Indices] = []
    while 2 * len(pieces) <= min(ranks, _MOST_PIECES):
        cuts = [(nodes, part, sides) for nodes, part in pieces if (sides := bisection(part)) is not None]
        if len(cuts) < len(pieces):
            break
        separators[:0] = [nodes[sides == 2] for nodes, _, sides in cuts]
        halves = ((nodes, part, sides == side) for nodes, part, sides in cuts for side in (0, 1))
        pieces = [(nodes[is_in], part[is_in][:, is_in]) for nodes, part, is_in in halves]
    return pieces, separators


def dissection_order(graph: Any, comm: MPI.Comm) -> Indices | None:
    """Of rank 0's graph, and on rank 0. None if it cannot be had. Collective."""
    with together(comm):
        pieces, separators = ([], []) if comm.rank else _cut(graph, comm.size)
    large = pkl5.Intracomm(comm)  # mpi4py's own scatter ends at 2 GiB
    for rank in () if comm.rank else range(1, comm.size):
        large.send(pieces[rank] if rank < len(pieces) else None, rank, _TAG)
    own = large.recv(source=0, tag=_TAG) if comm.rank else pieces[0]
    with together(comm):
        nodes, order = (own[0], nested_dissection(own[1])) if own else (np.empty(0, np.int32), np.empty(0, np.int32))
    parts = comm.gather(None if order is None else nodes[order])
    return None if not parts or any(part is None for part in parts) else np.concatenate(parts + separators)
