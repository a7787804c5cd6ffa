"""Moves blocks of vectors from the layouts of several groups of ranks to the layout of them all."""

from itertools import pairwise

import numpy as np
from mpi4py import MPI

from eed_mpi.matrices.rows import Floats, Rows

_TAG = 3  # the halos have 0 and 2, and `exchange` 1
_AT_ONCE = 64  # vectors of each group that are in flight


def redistribute(vectors: Floats, own: Rows, target: Floats, rows: Rows, first: int) -> None:
    """Move each group's `vectors` into `target` from its row `first` on. Collective over the target's ranks.

    A rank's part of one vector is contiguous on both sides, so it travels with no buffer.
    """
    comm = rows.comm
    outboxes = [
        vectors[:, left:right] for left, right in pairwise(np.clip(rows.offsets, own.start, own.stop) - own.start)
    ]
    inboxes = [
        target[at : at + count, max(0, start - rows.start) : max(0, stop - rows.start)]
        for start, stop, at, count in comm.allgather((own.start, own.stop, first, len(vectors)))
    ]
    for done in range(0, max(map(len, inboxes)), _AT_ONCE):
        MPI.Request.Waitall(
            [
                start(part, peer, _TAG)
                for start, boxes in ((comm.Irecv, inboxes), (comm.Isend, outboxes))
                for peer, box in enumerate(boxes)
                if box.size
                for part in box[done : done + _AT_ONCE]
            ]
        )
