"""Moves blocks of vectors from the layouts of several groups of ranks to the layout of them all."""

from itertools import pairwise

import numpy as np

from eed_mpi.matrices.rows import Floats, Rows

_MESSAGE_BYTES = 4 << 20  # of vectors that a rank sends at once


def redistribute(vectors: Floats, own: Rows, target: Floats, rows: Rows, first: int) -> None:
    """Move each group's `vectors` into `target` from its row `first` on. Collective over the target's ranks."""
    comm = rows.comm
    senders = comm.allgather((own.start, own.stop, first, len(vectors)))
    chunk = max(1, _MESSAGE_BYTES // (vectors.itemsize * max(stop - start for start, stop, _, _ in senders)))
    cuts = np.clip(rows.offsets, own.start, own.stop) - own.start
    for done in range(0, max(count for *_, count in senders), chunk):
        parts = [vectors[done : done + chunk, left:right] for left, right in pairwise(cuts)]
        places = [
            target[at + done : at + min(count, done + chunk), max(0, start - rows.start) : max(0, stop - rows.start)]
            for start, stop, at, count in senders
        ]
        places[comm.rank][:] = parts[comm.rank]
        parts[comm.rank], places[comm.rank] = vectors[:0], target[:0]
        sizes = [place.size for place in places]
        inbox = np.empty(sum(sizes), vectors.dtype)
        outbox = np.concatenate([part.ravel() for part in parts])
        comm.Alltoallv([outbox, [part.size for part in parts]], [inbox, sizes])
        for place, arrived in zip(places, np.split(inbox, np.cumsum(sizes)[:-1]), strict=True):
            place[:] = arrived.reshape(place.shape)
