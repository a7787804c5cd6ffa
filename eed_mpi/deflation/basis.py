"""Storage for V̂. Both layouts compute alike, on this rank's rows; `replicated` also keeps the others'."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from eed_mpi.deflation.pairs import Candidates
from eed_mpi.matrices.rows import Floats, Indices, Mask, Rows

REPLICATED_BYTES = 16 << 20  # filling a larger copy takes a noticeable share of a solve, however many ranks there are

RECORD = np.dtype(  # what is known of each pair
    [(name, float) for name in ("value", "residual", "radius", "rounding")]
    + [("lower", float), ("upper", float)]  # of the window that found it
    + [(name, np.int64) for name in ("task", "order_found", "step")]  # the last two count within a task
    + [("matvecs", np.int64), ("seconds", float)]  # up to the end of its step
    + [("row", np.int64), ("key", np.uint64)]  # of its vector: in the basis, and in the checkpoint or else 0
    + [(name, float) for name in ("sharp_radius", "sharp_rounding", "size")]  # after a closer look
    + [("overlap", float)]  # what it adds to ω², by a sketch
)


class Shelf(Protocol):
    """Holds the vectors of pairs that have been found. Collective throughout."""

    def read(self, records: Any) -> Floats:
        """They must not be changed."""

    def rewrite(self, records: Any, vectors: Floats) -> None:
        """The records learn where these lie."""


def blocks_on(shelf: Shelf, records: Any, size: int = 96) -> Iterator[tuple[Any, Floats]]:
    """Collective."""
    for first in range(0, len(records), size):
        yield records[first : first + size], shelf.read(records[first : first + size])


def note_measures(records: Any, pairs: Candidates, chosen: Any = slice(None)) -> None:
    records["value"], records["residual"] = pairs.values[chosen], pairs.residuals[chosen]
    records["radius"], records["rounding"] = (pairs.errors + pairs.rounding)[chosen], pairs.rounding[chosen]


def layout_for(wish: str, n: int, count: float) -> str:
    if wish != "auto":
        return wish
    return "replicated" if 8 * n * count <= REPLICATED_BYTES else "distributed"


class DeflationBasis:
    """The pairs in memory, in one array: those of other windows, then the active ones, then the staged candidates.

    So the low-rank product reads one block, and one product measures the candidates against it and themselves.
    """

    def __init__(self, rows: Rows, wish: str, expected: float, room: int, users: Rows | None = None) -> None:
        """`room` is a generous first capacity: pages that are never written cost nothing.

        Each vector has room for the layout `users` too, so that it can change to that in place.
        """
        self._rows, self._wish, self._users = rows, wish, users or rows
        self.layout = layout_for(wish, rows.n, expected)
        self.all_records: Any = np.empty(0, RECORD)
        self.stamp: Any = np.zeros((), RECORD)  # the next pair's record, as far as it is known
        self._first = 0
        self._store = self._own = np.empty((0, rows.size))
        self._move(room)

    def _move(self, room: int) -> None:
        rows, vectors, whole = self._rows, self.all_vectors, self._store[: self.total]
        if self.layout == "replicated":
            self._store = np.empty((room, rows.n))
            self._own = self._store[:, rows.start : rows.stop]
            if self.total:
                self._store[: self.total] = whole
        else:
            self._store = np.empty((room, max(rows.size, self._users.size)))
            self._own = self._store[:, : rows.size]
            self._own[: self.total] = vectors

    def in_users_layout(self, count: int) -> Floats:
        """The memory of the first vectors, with this rank's rows in the user's layout."""
        first = self._users.start if self._store.shape[1] == self._rows.n else 0
        return self._store[:count, first : first + self._users.size]

    @property
    def total(self) -> int:
        return len(self.all_records)

    @property
    def all_vectors(self) -> Floats:
        return self._own[: self.total]

    @property
    def count(self) -> int:
        return self.total - self._first

    @property
    def vectors(self) -> Floats:
        return self._own[self._first : self.total]

    @property
    def records(self) -> Any:
        return self.all_records[self._first :]

    def with_staged(self, staged: int) -> Floats:
        return self._own[self._first : self.total + staged]

    def stage(self, count: int) -> Floats:
        """Room for `count` candidates, to be filled."""
        if self.total + count > len(self._own):
            self._move(self.total + count + self.total // 2)
        return self._own[self.total : self.total + count]

    def keep(self, pairs: Candidates, accepted: Indices) -> None:
        """Append these staged candidates, given in ascending order. Collective."""
        if not len(accepted):
            return
        for place, staged in enumerate(self.total + accepted, self.total):
            if place != staged:
                self._own[place] = self._own[staged]
        note_measures(records := np.full(len(accepted), self.stamp), pairs, accepted)
        records["order_found"] += np.arange(len(accepted))
        self.stamp["order_found"] += len(accepted)
        self.stamp["step"] += 1
        self.append(records)

    def append(self, records: Any) -> None:
        """Take in the first staged vectors, of which these are the records. Collective."""
        if self.layout == "replicated":
            for place in range(self.total, self.total + len(records)):
                self._rows.gather(self._own[place], self._store[place])
        self.all_records = np.concatenate([self.all_records, records])
        if self.layout == "replicated" and layout_for(self._wish, self._rows.n, self.total) == "distributed":
            self.layout = "distributed"
            if self._rows.comm.size > 1:
                self._move(len(self._own))

    def activate(self, chosen: Mask) -> None:
        """Make these the pairs that the operator deflates, moving as few as possible."""
        self._first = self.total - int(chosen.sum())
        coming, going = np.flatnonzero(chosen[: self._first]), self._first + np.flatnonzero(~chosen[self._first :])
        for pair in zip(coming, going, strict=True):
            self._store[list(pair)] = self._store[list(pair[::-1])]
            self.all_records[list(pair)] = self.all_records[list(pair[::-1])]

    def drop(self, unwanted: Mask) -> None:
        """The others keep their order."""
        for place, source in enumerate(np.flatnonzero(~unwanted)):
            if place != source:
                self._store[place] = self._store[source]
        self.all_records, self._first = self.all_records[~unwanted], int(np.sum(~unwanted[: self._first]))

    def shelved(self) -> Any:
        """A copy of all records, by which `read` finds their vectors until those are moved."""
        self.all_records["row"] = np.arange(self.total)
        return self.all_records.copy()

    def read(self, records: Any) -> Floats:
        rows = records["row"]
        return self._own[rows[0] : rows[-1] + 1] if len(rows) and (np.diff(rows) == 1).all() else self._own[rows]

    def rewrite(self, records: Any, vectors: Floats) -> None:
        self._own[records["row"]], records["key"] = vectors, 0

    def clear(self) -> None:
        """Drop all pairs, and free their memory."""
        self.all_records, self._first = self.all_records[:0], 0
        self._move(0)

    def release(self, order: Indices) -> Floats:
        """The vectors in `order`, moved in place so that memory does not double. Ends the deflation."""
        source = np.append(order, np.delete(np.arange(self.total), order))
        for first in range(len(order)):
            if source[first] == first:
                continue
            place, displaced = first, self._own[first].copy()
            while source[place] != first:
                self._own[place] = self._own[source[place]]
                source[place], place = place, source[place]
            self._own[place], source[place] = displaced, place
        self.all_records = self.all_records[order]
        return self._own[: len(order)]
