"""The messages that bring other ranks' entries of x to a product."""

from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels._native import ffi
from eed_mpi.kernels.native import address, pointer
from eed_mpi.matrices.entries import exchange
from eed_mpi.matrices.rows import Floats, Indices, Rows

_BLOCK_TAG = 2  # a single vector's halo has 0, and `exchange` 1


def _runs(ranks: Indices) -> list[tuple[int, slice]]:
    if not len(ranks):
        return []
    peers, firsts, counts = np.unique(ranks, return_index=True, return_counts=True)
    return [(int(peer), slice(first, first + count)) for peer, first, count in zip(peers, firsts, counts, strict=True)]


class Halo:
    """Persistent messages into the kernel's two work vectors."""

    def __init__(self, rows: Rows, ghosts: Indices, places: Indices, inboxes: Floats) -> None:
        """`ghosts` are the foreign columns, ascending; each inbox has room for them.

        `places` says where the work vectors keep each of our own rows. Collective.
        """
        comm, owners = rows.comm, rows.owners(ghosts)
        wanted, askers = exchange(comm, owners, ghosts, np.full(len(ghosts), comm.rank))
        sent = places[wanted - rows.start].astype(np.int32)
        outbox = np.zeros(len(sent))
        self.neighbours = len(_runs(askers))
        self._requests = [
            request
            for inbox in inboxes
            for request in (
                *(comm.Recv_init(inbox[part], peer) for peer, part in _runs(owners)),
                *(comm.Send_init(outbox[part], peer) for peer, part in _runs(askers)),
            )
        ]
        addresses = ffi.new("void *[]", [ffi.cast("void *", MPI._addressof(request)) for request in self._requests])
        self._arrays = addresses, pointer(sent), pointer(outbox)
        functions = address(MPI, "MPI_Start"), address(MPI, "MPI_Wait")
        self.struct = ffi.new("Halo *", (*functions, len(addresses) // 2, len(sent), *self._arrays))

    def close(self) -> None:
        for request in self._requests:
            request.Free()


class BlockHalo:
    """The same for whole rows of a block, of any width and precision."""

    def __init__(self, rows: Rows, ghosts: Indices) -> None:
        """`ghosts` are the foreign rows that this rank needs, ascending. Collective."""
        self._comm, self._count, owners = rows.comm, len(ghosts), rows.owners(ghosts)
        wanted, askers = exchange(rows.comm, owners, ghosts, np.full(len(ghosts), rows.comm.rank))
        self._sent, self._sources, self._targets = wanted - rows.start, _runs(owners), _runs(askers)

    def fetch(self, block: Any) -> Any:
        """Collective."""
        inbox, outbox = np.empty((self._count, block.shape[1]), block.dtype), block[self._sent]
        requests = [self._comm.Irecv(inbox[part], peer, _BLOCK_TAG) for peer, part in self._sources]
        requests += [self._comm.Isend(outbox[part], peer, _BLOCK_TAG) for peer, part in self._targets]
        MPI.Request.Waitall(requests)
        return inbox
