"""Moves matrices and vectors between the user's order of the rows and one that suits the ranks."""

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
        self.users, self.rows, self.method, self._places = users, rows, method, places
        owners = rows.owners(places)
        self._leaving = np.argsort(owners, kind="stable")
        arrived, senders = exchange(rows.comm, owners, places, np.full(len(places), rows.comm.rank))
        self._arriving = arrived - rows.start
        self._sent, self._received = (np.bincount(ranks, minlength=rows.comm.size) for ranks in (owners, senders))

    def matrix(self, matrix: Matrix) -> Matrix:
        """Collective."""
        return replace(
            moved(matrix, self.rows, self._places), numbering=replace(matrix.numbering, origin=self.users_row)
        )

    def users_row(self, row: int) -> int:
        """Collective."""
        return self.users.first(self._places == row) or 0

    def forward(self, vectors: Any, out: Any) -> Any:
        """From the user's order into `out`, whose vectors may share memory with their counterparts. Collective."""
        inbox = np.empty(self.rows.size, vectors.dtype)
        for vector, target in zip(vectors, out, strict=True):
            self.rows.comm.Alltoallv([vector[self._leaving], self._sent], [inbox, self._received])
            target[self._arriving] = inbox
        return out

    def back(self, vectors: Any, out: Any) -> Any:
        """The other way. Collective."""
        inbox = np.empty(self.users.size, vectors.dtype)
        for vector, target in zip(vectors, out, strict=True):
            self.rows.comm.Alltoallv([vector[self._arriving], self._received], [inbox, self._sent])
            target[self._leaving] = inbox
        return out
