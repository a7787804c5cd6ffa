"""Moves matrices and vectors between the user's order of the rows and one that suits the ranks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.matrices.entries import Entries, deliver, exchange, exchange_rows, on_layout
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Indices, Rows
from eed_mpi.runtime.threads import by_stretches


def moved(matrix: Matrix, rows: Rows, places: Indices | None = None) -> Matrix:
    """On another layout, and with this rank's rows renumbered as `places`. Collective."""
    if places is None:
        return replace(matrix, rows=rows, block=on_layout(matrix.block, matrix.rows, rows))
    entries, ghosts = Entries.of_block(matrix.block), Ghosts(matrix.rows, matrix.block)
    entries = replace(entries, rows=places[entries.rows], columns=ghosts.at_columns(places))
    return replace(matrix, rows=rows).with_block(deliver(entries, rows))


def _inverse(order: Indices) -> Indices:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _take(source: Any, rows: Indices, out: Any) -> None:
    """In any other mode than this, NumPy buffers `out`. It does so too where that overlaps the source."""
    work = 0.0 if np.may_share_memory(source, out) else 2.0 * out.size
    by_stretches(len(rows), work, lambda part: source.take(rows[part], 0, out[part], "clip"))


class Reordering:
    def __init__(self, users: Rows, places: Indices, rows: Rows, method: str) -> None:
        """This rank's rows in the layout `users` get the numbers `places`, in the layout `rows`. Collective.

        `method` names what has found those numbers. If it is empty, a `matrix` keeps the order of its rows.
        """
        self.users, self.rows, self.method, self.places = users, rows, method, places
        owners = rows.owners(places)
        self._leaving = np.argsort(owners, kind="stable")
        arrived, senders = exchange(rows.comm, owners, places, np.full(len(places), rows.comm.rank))
        self._arriving = arrived - rows.start
        self.by_row = _inverse(self._arriving)
        self._returning = self._arriving if rows.comm.size == 1 else _inverse(self._leaving)
        self._sent, self._received = (np.bincount(ranks, minlength=rows.comm.size) for ranks in (owners, senders))

    def matrix(self, matrix: Matrix) -> Matrix:
        """Collective."""
        earlier = matrix.numbering.origin
        numbering = replace(matrix.numbering, origin=lambda row: earlier(self.users_row(row)))
        return replace(moved(matrix, self.rows, self.places if self.method else None), numbering=numbering)

    def rows_as_they_arrive(self, block: Any) -> Any:
        """This rank's new row i is row `by_row[i]` of these. The columns keep their numbers. Collective."""
        return block if self.rows.comm.size == 1 else exchange_rows(self.rows.comm, block[self._leaving], self._sent)

    def users_row(self, row: int) -> int:
        """Collective."""
        return self.users.first(self.places == row) or 0

    def _swapped(self, vector: Any, order: Indices, sent: Indices, received: Indices) -> Any:
        if self.rows.comm.size == 1:
            return vector
        inbox, width = np.empty((received.sum(), *vector.shape[1:]), vector.dtype), math.prod(vector.shape[1:])
        self.rows.comm.Alltoallv([vector.take(order, axis=0), width * sent], [inbox, width * received])
        return inbox

    def send(self, vector: Any, out: Any) -> None:
        """From the user's order into `out`. It may also be a block, with several numbers in each row. Collective."""
        arrived = self._swapped(vector, self._leaving, self._sent, self._received)
        _take(arrived, self.by_row, out)

    def send_back(self, vector: Any, out: Any) -> None:
        """The other way. Collective."""
        _take(self._swapped(vector, self._arriving, self._received, self._sent), self._returning, out)

    def forward(self, vectors: Any, out: Any) -> Any:
        """Send each of them into `out`, whose vectors may share memory with their counterparts. Collective."""
        for vector, target in zip(vectors, out, strict=True):
            self.send(vector, target)
        return out

    def back(self, vectors: Any, out: Any) -> Any:
        """The other way. Collective."""
        for vector, target in zip(vectors, out, strict=True):
            self.send_back(vector, target)
        return out
