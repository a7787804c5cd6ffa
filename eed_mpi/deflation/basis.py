"""Storage for V̂. Both layouts compute alike, on this rank's rows; `replicated` also keeps the others'."""

from typing import Any

import numpy as np

from eed_mpi.deflation.pairs import Candidates
from eed_mpi.matrices.rows import Floats, Indices, Mask, Rows

REPLICATED_BYTES = 16 << 20  # filling a larger copy takes a noticeable share of a solve, however many ranks there are

# What is known of each pair. `order_found` is its place in the order of deflation; `step` and `window` count from 0.
RECORD = np.dtype(
    [(name, float) for name in ("value", "residual", "radius", "rounding")]
    + [(name, np.int64) for name in ("order_found", "step", "window")]
)


def layout_for(wish: str, n: int, count: float) -> str:
    if wish != "auto":
        return wish
    return "replicated" if 8 * n * count <= REPLICATED_BYTES else "distributed"


class DeflationBasis:
    """All pairs found, in one array: those of other windows, then the active ones, then the staged candidates.

    So the low-rank product reads one block, and one product measures the candidates against it and themselves.
    """

    def __init__(self, rows: Rows, wish: str, expected: float, room: int, users: Rows | None = None) -> None:
        """`room` is a generous first capacity: pages that are never written cost nothing.

        Each vector has room for the layout `users` too, so that it can change to that in place.
        """
        self._rows, self._wish, self._users = rows, wish, users or rows
        self.layout = layout_for(wish, rows.n, expected)
        self.all_records: Any = np.empty(0, RECORD)
        self.window = self.steps = 0  # stamped on the next pairs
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
        records = np.empty(len(accepted), RECORD)
        records["value"], records["residual"] = pairs.values[accepted], pairs.residuals[accepted]
        records["radius"], records["rounding"] = (pairs.errors + pairs.rounding)[accepted], pairs.rounding[accepted]
        records["order_found"] = self.all_records["order_found"].max(initial=-1) + 1 + np.arange(len(accepted))
        records["step"], records["window"] = self.steps, self.window
        self.steps += 1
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

    def withdraw(self, chosen: Mask) -> tuple[Floats, Any]:
        """Take these pairs out, and return their vectors and records. All others become active."""
        self.activate(chosen)
        vectors, records = self.vectors.copy(), self.records.copy()
        self.all_records, self._first = self.all_records[: self._first], 0
        return vectors, records

    def clear(self) -> None:
        """Drop all pairs, and free their memory."""
        self.all_records, self._first = self.all_records[:0], 0
        self._move(0)

    def release(self, order: Indices) -> Floats:
        """The vectors in `order`, moved in place so that memory does not double. Ends its use."""
        source = np.append(order, np.delete(np.arange(self.total), order))
        for first in range(len(order)):
            if source[first] == first:
                continue
            place, displaced = first, self._own[first].copy()
            while source[place] != first:
                self._own[place] = self._own[source[place]]
                source[place], place = place, source[place]
            self._own[place], source[place] = displaced, place
        return self._own[: len(order)]
