"""Vectors from an earlier job. They stay on disk until the window that holds them asks, on whatever ranks."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.problems.problem import Problem
from eed_mpi.results.checkpoint import Checkpoint, Record
from eed_mpi.results.vectors import Vectors

_LARGEST_ENTRY = 1e70  # a damaged file may hold anything, and an M-unit vector less than this
_BLOCK = 48  # vectors offered at once where no history says how they came; those that fail become one start vector


@dataclass(frozen=True)
class Block:
    """Some of the `vectors`, which came in one step."""

    vectors: Vectors
    places: Indices
    row: Record  # of the history

    @property
    def keys(self) -> Any:
        """None unless the checkpoint has them."""
        return self.vectors.numbers[self.places] if isinstance(self.vectors.stored, Checkpoint) else None

    def read(self, problem: Problem) -> Floats:
        """Collective."""
        vectors = np.array(self.vectors.read(self.places, problem.given.matrix.rows), dtype=problem.space.scalar)
        return problem.users.from_the_user(np.where(np.abs(vectors) <= _LARGEST_ENTRY, vectors, 0))


def blocks_of(vectors: Vectors | None, history: Sequence[Record] = (), order: Indices | None = None) -> list[Block]:
    """One for each step of the history, if it accounts for exactly these vectors, which were found in this `order`."""
    if vectors is None:
        return []
    places = np.arange(len(vectors)) if order is None else np.argsort(order, kind="stable")
    sizes = [row.get("pairs") or 0 for row in history]
    if sum(sizes) != len(places):
        return [Block(vectors, places[first : first + _BLOCK], {}) for first in range(0, len(places), _BLOCK)]
    ends = accumulate(sizes)
    return [Block(vectors, places[end - size : end], row) for row, size, end in zip(history, sizes, ends, strict=True)]


class SavedPairs:
    def __init__(self, blocks: Sequence[Block] = (), windows: Sequence[Record] = ()) -> None:
        self._blocks, self.windows = blocks, windows
        self._values: list[Floats] = []  # NaN once taken
        self.values: Floats = np.empty(0)  # of the problem as it was given, once they are located
        self.digest = 0

    @property
    def count(self) -> int:
        return sum(len(block.places) for block in self._blocks)

    def locate(self, problem: Problem) -> None:
        """Find out where in the spectrum each vector lies. Collective."""
        self._values = []
        for block in self._blocks:
            problem.space.normalize(vectors := block.read(problem))
            self._values.append(problem.rows.agreed(problem.fill_residuals(vectors, np.empty_like(vectors))))
            self.digest = zlib.crc32(self._values[-1].tobytes(), self.digest) or 1
        self.values = problem.sign * np.concatenate([np.empty(0), *self._values])

    def waiting(self) -> Floats:
        """The values of those that have not been taken, on the search's own axis."""
        values = np.concatenate([np.empty(0), *self._values])
        return values[~np.isnan(values)]

    def take(self, lower: float, upper: float) -> Iterator[Block]:
        """Those between these ends that have not been taken yet."""
        for block, values in zip(self._blocks, self._values, strict=True):
            if (wanted := (values >= lower) & (values <= upper)).any():
                values[wanted] = np.nan
                yield replace(block, places=block.places[wanted])
