"""The messages that bring other ranks' entries of x to a product."""

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels._native import ffi
from eed_mpi.kernels.native import address, pointer
from eed_mpi.matrices.ghosts import Messages
from eed_mpi.matrices.rows import Floats, Indices, Rows


class Halo:
    """Persistent messages into the kernel's two work vectors."""

    def __init__(self, rows: Rows, ghosts: Indices, places: Indices, inboxes: Floats) -> None:
        """`ghosts` are the foreign columns, ascending; each inbox has room for them.

        `places` says where the work vectors keep each of our own rows. Collective.
        """
        comm, messages = rows.comm, Messages(rows, ghosts)
        sent, outbox = places[messages.sent].astype(np.int32), np.zeros(len(messages.sent))
        self.neighbours = len(messages.targets)
        self._requests = [
            request
            for inbox in inboxes
            for request in (
                *(comm.Recv_init(inbox[part], peer) for peer, part in messages.sources),
                *(comm.Send_init(outbox[part], peer) for peer, part in messages.targets),
            )
        ]
        addresses = ffi.new("void *[]", [ffi.cast("void *", MPI._addressof(request)) for request in self._requests])
        self._arrays = addresses, pointer(sent), pointer(outbox)
        functions = address(MPI, "MPI_Start"), address(MPI, "MPI_Wait")
        self.struct = ffi.new("Halo *", (*functions, len(addresses) // 2, len(sent), *self._arrays))

    def close(self) -> None:
        for request in self._requests:
            request.Free()
