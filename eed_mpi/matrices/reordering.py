"""Moves matrices and vectors between the user's order of the rows and one that suits the ranks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.matrices.entries import Entries, deliver, exchange
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Indices, Rows


def moved(matrix: Matrix, rows: Rows, places: Indices | None = None) -> Matrix:
    """On another layout, and with this rank's rows renumbered as `places`. Collective."""
    entries = Entries.of_block(matrix.block, matrix.rows.start)
    if places is not None:
        ghosts = Ghosts(matrix.rows, matrix.block)
        columns = ghosts.fetch(places)[ghosts.block.indices]
        entries = replace(entries, rows=places[entries.rows - matrix.rows.start], columns=columns)
    block = deliver(entries, rows)
    block.sort_indices()
    return replace(matrix, rows=rows, block=block)


class Reordering:
    def __init__(self, users: Rows, places: Indices, rows: Rows, method: str) -> None:
        """This rank's rows in the layout `users` get the numbers `places`, in the layout `rows`. Collective."""
        self.users, self.rows, self.method, self.places = users, rows, method, places
        owners = rows.owners(places)
        self._leaving = np.argsort(owners, kind="stable")
        arrived, senders = exchange(rows.comm, owners, places, np.full(len(places), rows.comm.rank))
        self._arriving = arrived - rows.start
        self.by_row = np.empty_like(self._arriving)
        self.by_row[self._arriving] = np.arange(rows.size)
        self._sent, self._received = (np.bincount(ranks, minlength=rows.comm.size) for ranks in (owners, senders))

    def matrix(self, matrix: Matrix) -> Matrix:
        """Collective."""
        earlier = matrix.numbering.origin
        numbering = replace(matrix.numbering, origin=lambda row: earlier(self.users_row(row)))
        return replace(moved(matrix, self.rows, self.places), numbering=numbering)

    def rows_as_they_arrive(self, block: Any) -> Any:
        """This rank's new row i is row `by_row[i]` of these. The columns keep their numbers. Collective."""
        if (comm := self.rows.comm).size == 1:
            return block
        block = block[self._leaving]
        lengths = np.empty(self.rows.size, np.int64)
        comm.Alltoallv([np.diff(block.indptr).astype(np.int64), self._sent], [lengths, self._received])
        pointers = np.r_[0, np.cumsum(lengths)]
        sent, received = (
            np.diff(ends[np.r_[0, np.cumsum(rows)]])
            for ends, rows in ((block.indptr, self._sent), (pointers, self._received))
        )
        values, columns = np.empty(pointers[-1]), np.empty(pointers[-1], np.int32)
        for outbox, inbox in ((block.data, values), (block.indices.astype(np.int32, copy=False), columns)):
            comm.Alltoallv([outbox, sent], [inbox, received])
        return type(block)((values, columns, pointers), (self.rows.size, self.rows.n))

    def users_row(self, row: int) -> int:
        """Collective."""
        return self.users.first(self.places == row) or 0

    def _swapped(self, vector: Any, order: Indices, sent: Indices, received: Indices) -> Any:
        if self.rows.comm.size == 1:
            return vector
        inbox, width = np.empty((received.sum(), *vector.shape[1:]), vector.dtype), math.prod(vector.shape[1:])
        self.rows.comm.Alltoallv([vector.take(order, axis=0), width * sent], [inbox, width * received])
        return inbox

    def forward(self, vectors: Any, out: Any) -> Any:
        """From the user's order into `out`, whose vectors may share memory with their counterparts. Collective.

        A vector may also be a block, with several numbers in each row.
        """
        for vector, target in zip(vectors, out, strict=True):
            arrived = self._swapped(vector, self._leaving, self._sent, self._received)
            arrived.take(self.by_row, axis=0, out=target, mode="clip")  # in the default mode, NumPy buffers `out`
        return out

    def back(self, vectors: Any, out: Any) -> Any:
        """The other way. Collective."""
        for vector, target in zip(vectors, out, strict=True):
            if self.rows.comm.size == 1:
                vector.take(self._arriving, axis=0, out=target, mode="clip")
            else:
                target[self._leaving] = self._swapped(vector, self._arriving, self._received, self._sent)
        return out
