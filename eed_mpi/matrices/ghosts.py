"""Fetches the entries of a vector that this rank's rows refer to, and no others."""

from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from eed_mpi.matrices.entries import exchange
from eed_mpi.matrices.rows import Indices, Rows

_TAG = 2  # the kernel's own halo has 0, and `exchange` 1


def local_columns(columns: Indices, rows: Rows) -> tuple[Indices, Indices]:
    """Numbers them from this rank's first row, and the other ranks' after its last. Also gives those, ascending."""
    if rows.comm.size == 1:
        return columns, np.empty(0, np.int64)
    places = columns - rows.start
    foreign = np.flatnonzero(places.view(f"u{places.itemsize}") >= rows.size)  # a negative one is then huge
    ghosts, ghost_places = np.unique(columns[foreign], return_inverse=True)
    places[foreign] = rows.size + ghost_places
    return places, ghosts.astype(np.int64)


def _by_rank(ranks: Indices) -> list[tuple[int, slice]]:
    peers, firsts, counts = np.unique(ranks, return_index=True, return_counts=True) if len(ranks) else ((), (), ())
    return [(int(peer), slice(first, first + count)) for peer, first, count in zip(peers, firsts, counts, strict=True)]


class Messages:
    """Who sends which rows to whom."""

    def __init__(self, rows: Rows, ghosts: Indices) -> None:
        """`ghosts` are the foreign rows that this rank needs, ascending. Collective."""
        self._comm, self._count, owners = rows.comm, len(ghosts), rows.owners(ghosts)
        wanted, askers = exchange(rows.comm, owners, ghosts, np.full(len(ghosts), rows.comm.rank))
        self.sent, self.sources, self.targets = wanted - rows.start, _by_rank(owners), _by_rank(askers)

    def fetch(self, local: Any) -> Any:
        """Those rows of a vector or a block. Collective."""
        inbox, outbox = np.empty((self._count, *local.shape[1:]), local.dtype), local[self.sent]
        requests = [self._comm.Irecv(inbox[part], peer, _TAG) for peer, part in self.sources]
        requests += [self._comm.Isend(outbox[part], peer, _TAG) for peer, part in self.targets]
        MPI.Request.Waitall(requests)
        return inbox


class Ghosts:
    def __init__(self, rows: Rows, block: Any) -> None:
        """`block` is this rank's rows or some of them, with all n columns. Collective."""
        self._comm, self.block = rows.comm, block
        if rows.comm.size == 1:
            return
        places, columns = local_columns(block.indices, rows)
        # The columns no longer ascend. SciPy sorts them in place for many operations, which would scramble the matrix.
        values = block.data.view()
        values.flags.writeable = False
        self.block = scipy.sparse.csr_matrix((values, places, block.indptr), (block.shape[0], rows.size + len(columns)))
        self._messages = Messages(rows, columns)

    def fetch(self, local: Any) -> Any:
        """The entries for the columns of `block`: this rank's own, then the others. Collective."""
        return local if self._comm.size == 1 else np.r_[local, self._messages.fetch(local)]

    def at_columns(self, local: Any) -> Any:
        """The entry of this vector for each entry of `block`. Collective."""
        return self.fetch(local).take(self.block.indices)

    def multiply(self, local: Any) -> Any:
        """By SciPy, which shares nothing with the kernel. Collective."""
        return self.block @ self.fetch(local)
