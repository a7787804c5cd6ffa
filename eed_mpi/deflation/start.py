"""Vectors from a nearby problem. What is learnt of them here only steers: the coordinator tests them later."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.problems.problem import Problem

_USELESS = 0.05  # a misfit; that of a random vector is 0.3 or more
_SAMPLE, _CHUNK = 4, 32
_MOST_DISAGREEMENT, _FURTHEST = 0.4, 5.0  # among the sample's steps along the drift, and the longest such step
_LARGEST_DRIFT = 0.3  # of a unit vector: one that has moved further is another mode
_NEIGHBOURS = 8  # places, by which a vector may have moved among the others
_STAYED = 0.01  # of the size of the earlier eigenvalues


class Start:
    """Collective throughout. The values are those of the problem as it was given, even if the search mirrors it."""

    def __init__(self, vectors: Any = None, rows: Rows | None = None, before: Any = None, earlier: Any = ()) -> None:
        """A vector in each row, in the user's order: whole, or else this rank's part in the layout `rows`.

        In a sequence, the vectors `before` these, in the same layout, show how they drift.
        A result also gives their `earlier` eigenvalues.
        """
        self._vectors, self._rows, self._before = np.empty((0, 0)) if vectors is None else vectors, rows, before
        self.earlier: Floats = np.asarray(earlier, float)
        self._scales, self._step = np.full(len(self._vectors), np.nan), 0.0  # to unit length, and along the drift
        self.numbers: Indices = np.empty(0, int)  # of the vectors that look useful, and have not been taken yet
        # For each vector. A misfit is the residual beside the sizes of the rows.
        self.values, self.misfits = np.full((2, len(self._vectors)), np.nan)
        self.share_outside = 1.0  # of the misfits, that Rayleigh-Ritz will probably leave
        self.has_stayed = False  # whether a sample of the vectors lies by its earlier eigenvalues
        self.digest = 0

    @property
    def is_useful(self) -> bool:
        return bool((self.misfits <= _USELESS).any())

    def move_to(self, rows: Rows) -> None:
        """Perhaps those of one group of the ranks. Collective over the ranks that hold it now."""
        old = self._rows
        if old and (old.comm.size != rows.comm.size or not np.array_equal(old.offsets, rows.offsets)):
            self._vectors, self._rows, self._before, self._step = old.picked(self._vectors, rows.own), rows, None, 0.0

    def _drifts(self, problem: Problem, numbers: Indices, vectors: Floats) -> Floats:
        """Of these vectors: their parts outside the neighbouring vectors before them."""
        space, rows = problem.space, problem.rows
        near = slice(max(0, numbers.min() - _NEIGHBOURS), numbers.max() + 1 + _NEIGHBOURS)
        overlaps = space.inner(before := problem.users.from_the_user(self._before[near]), vectors)
        if problem.given.mass is not None:  # which may have changed too
            overlaps = np.linalg.lstsq(space.inner(before, before), overlaps, None)[0]
        # The same reach for every vector keeps them orthonormal to the first order.
        overlaps *= np.abs(near.start + np.arange(len(before))[:, None] - numbers) <= _NEIGHBOURS
        drifts = space.combine(rows.agreed(overlaps).T, before)
        np.subtract(vectors, drifts, out=drifts)
        drifts[rows.agreed(~(space.norms(drifts) <= _LARGEST_DRIFT))] = 0
        return drifts

    def read(self, problem: Problem, numbers: Indices) -> Floats:
        """As vectors of the problem, of unit length, and then carried on along their drift if they have one."""
        rows = problem.given.matrix.rows
        own = slice(None) if self._rows else slice(rows.start, rows.stop)
        vectors = np.ascontiguousarray(self._vectors[numbers, own], problem.space.scalar)
        vectors = problem.users.from_the_user(vectors)
        if np.isnan(self._scales[numbers]).any():
            with np.errstate(all="ignore"):
                lengths = problem.space.norms(vectors)
            self._scales[numbers] = 1 / np.where(lengths > 0, lengths, np.inf)
        vectors *= self._scales[numbers, None]
        if self._step:
            drifts = self._drifts(problem, numbers, vectors)
            vectors += np.multiply(drifts, self._step, out=drifts)
        return vectors

    def _measure(self, problem: Problem, numbers: Indices) -> tuple[Floats, Floats]:
        """Gives their values and residuals."""
        vectors = self.read(problem, numbers)
        values = problem.fill_residuals(vectors, residuals := np.empty_like(vectors))
        sizes = problem.sizes.at(float(np.median(np.abs(values))))
        weighed = ((residuals, 1 / sizes), (vectors, sizes))
        squares = [[vector @ (weights * vector) for vector in block] for block, weights in weighed]
        misfits = np.sqrt(np.divide(*problem.rows.sum(np.array(squares))))
        self.values[numbers], self.misfits[numbers] = problem.rows.agreed((values, misfits))
        return values, residuals

    def _find_step(self, problem: Problem, sample: Indices, values: Floats, residuals: Floats) -> None:
        """Each vector of the sample finds its best step along its drift. If they agree, all take it."""
        rows, drifts = problem.rows, self._drifts(problem, sample, self.read(problem, sample))
        problem.fill_residuals(drifts, products := np.empty_like(drifts), values)
        steps = -np.divide(*(rows.paired_inner(drifts, other) for other in (residuals, products)))
        steps = rows.agreed(steps[np.isfinite(steps)])
        if len(steps) < 2 or not 0 < abs(step := float(np.median(steps))) <= _FURTHEST:
            return
        if (disagreement := float(np.median(np.abs(steps / step - 1)))) < _MOST_DISAGREEMENT:
            self._step, self.share_outside = step, disagreement

    def _lie_as_earlier(self, sample: Indices) -> bool:
        """Whether all these vectors are useful, and lie by their earlier eigenvalues."""
        if not len(self.earlier) or not (self.misfits[sample] <= _USELESS).all():
            return False
        return bool(np.abs(self.values[sample] - self.earlier[sample]).max() <= _STAYED * np.abs(self.earlier).max())

    def locate(self, problem: Problem) -> None:
        """Find out where in the spectrum each vector lies. A sample may show that all are useless, or have stayed."""
        if not (count := len(self._vectors)):
            return
        with np.errstate(all="ignore"):
            measured = self._measure(problem, sample := np.unique(np.linspace(0, count - 1, _SAMPLE).astype(int)))
            self.has_stayed = self._lie_as_earlier(sample)
            if self.has_stayed:
                self.values, self.misfits = self.earlier.copy(), np.interp(range(count), sample, self.misfits[sample])
            elif self.is_useful:
                for first in range(0, count, _CHUNK):
                    self._measure(problem, np.arange(first, min(first + _CHUNK, count)))
            if self._before is not None and self.is_useful:
                self._find_step(problem, sample, *measured)
        self.numbers = np.flatnonzero(self.misfits <= _USELESS)
        self.digest = zlib.crc32(self.values.tobytes() + self.misfits.tobytes()) or 1

    def lowest(self) -> Indices:
        """The numbers of the useful vectors, lowest first."""
        return self.numbers[np.argsort(self.values[self.numbers], kind="stable")]

    def take(self, sign: int, lower: float, upper: float) -> Indices:
        """Those between these ends of a search with this sign. Each is given out once."""
        values = sign * self.values[self.numbers]
        is_inside = (values >= lower) & (values <= upper)
        taken, self.numbers = self.numbers[is_inside], self.numbers[~is_inside]
        return taken[np.argsort(values[is_inside], kind="stable")]

    def blocks(self, problem: Problem, numbers: Indices, size: int = _CHUNK) -> Iterator[Floats]:
        for first in range(0, len(numbers), size):
            yield self.read(problem, numbers[first : first + size])

    def sums(self, problem: Problem, numbers: Indices, weights: Floats) -> Floats:
        """Of these vectors, one for each row of the weights."""
        sums, first = np.zeros((len(weights), problem.rows.size)), 0
        for block in self.blocks(problem, numbers):
            sums += weights[:, first : (first := first + len(block))] @ block
        return sums
