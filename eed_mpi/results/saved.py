"""Vectors from an earlier job. They stay on disk until the window that holds them asks, on whatever ranks."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result

Record = dict[str, Any]
Reader = Callable[[Rows, Indices], Floats]  # this rank's rows of the vectors with these numbers; collective

_LARGEST_ENTRY = 1e70  # a damaged file may hold anything, and an M-unit vector less than this
_BLOCK = 48  # vectors offered at once where no history says how they came; those that fail become one start vector


@dataclass(frozen=True)
class Block:
    read: Reader
    numbers: Indices
    row: Record  # of the history


def blocks_of(read: Reader, numbers: Indices, history: Sequence[Record]) -> list[Block]:
    """One for each step of the history, if it accounts for exactly these vectors."""
    sizes = [row.get("pairs") or 0 for row in history]
    if sum(sizes) != len(numbers):
        return [Block(read, numbers[first : first + _BLOCK], {}) for first in range(0, len(numbers), _BLOCK)]
    return [
        Block(read, numbers[end - size : end], row)
        for row, size, end in zip(history, sizes, accumulate(sizes), strict=True)
    ]


def stored_blocks(result: Result) -> list[Block]:
    """A loaded result's vectors, in the order in which they were found."""
    stored = result._stored
    assert stored is not None
    order = np.argsort(result.found_order, kind="stable")
    return blocks_of(lambda rows, numbers: stored[numbers, rows.start : rows.stop], order, result.history)


def found_blocks(results: Sequence[Result]) -> list[Block]:
    """The vectors of results that this job has just found, on the same rows."""

    def reader(result: Result) -> Reader:
        return lambda _, numbers: result.local_eigenvectors.T[numbers]

    return [block for result in results for block in blocks_of(reader(result), np.arange(result.count), ())]


class SavedPairs:
    def __init__(self, blocks: Sequence[Block] = (), windows: Sequence[Record] = ()) -> None:
        self._blocks, self.windows = blocks, windows
        self._values: list[Floats] = []  # NaN once taken
        self.values: Floats = np.empty(0)  # of the problem as it was given, once they are located
        self.digest = 0

    @property
    def count(self) -> int:
        return sum(len(block.numbers) for block in self._blocks)

    @staticmethod
    def _read(block: Block, problem: Problem, numbers: Indices) -> Floats:
        vectors = np.array(block.read(problem.given.matrix.rows, numbers), dtype=problem.space.scalar)
        return problem.users.from_the_user(np.where(np.abs(vectors) <= _LARGEST_ENTRY, vectors, 0))

    def locate(self, problem: Problem) -> None:
        """Find out where in the spectrum each vector lies. Collective."""
        self._values = []
        for block in self._blocks:
            vectors = self._read(block, problem, block.numbers)
            problem.space.normalize(vectors)
            self._values.append(problem.rows.agreed(problem.fill_residuals(vectors, np.empty_like(vectors))))
            self.digest = zlib.crc32(self._values[-1].tobytes(), self.digest) or 1
        self.values = problem.sign * np.concatenate([np.empty(0), *self._values])

    def waiting(self) -> Floats:
        """The values of those that have not been taken, on the search's own axis."""
        values = np.concatenate([np.empty(0), *self._values])
        return values[~np.isnan(values)]

    def take(self, problem: Problem, lower: float, upper: float) -> Iterator[tuple[Floats, Record]]:
        """The vectors between these ends that have not been taken yet, a block at a time. Collective."""
        for block, values in zip(self._blocks, self._values, strict=True):
            if (wanted := (values >= lower) & (values <= upper)).any():
                values[wanted] = np.nan
                yield self._read(block, problem, block.numbers[wanted]), block.row
