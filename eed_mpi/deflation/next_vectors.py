"""Shortens a probe by rough vectors W from just above its threshold t, as the last solve of a sequence leaves them.

A probe of an operator B is slow because the next eigenvalues lie so near t. Let Z = (B − t)W, and let D = WᵀZ be
positive definite. Then B − t − ZD⁻¹Zᵀ is a Schur complement: it vanishes on W, and it has just as many negative
eigenvalues as B − t. That holds for any W, so W can hide nothing, and a good one takes those eigenvalues away.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.matrices.setup import Setup
from eed_mpi.problems.ritz import rayleigh_ritz
from eed_mpi.runtime.agreement import on_root

_MOST, _PAIRS_FOR_EACH = 12, 8
_LEAST_STEPS = 4  # of a probe without W, for each vector. Each costs the next probe a step
_MOSTLY = 0.7  # of a vector: if so much of it has been found and deflated, it is no use
_CLEARANCE = 100  # times √ε·|t|: what D must exceed, so that dividing by it magnifies no rounding


def keep_surplus(setup: Setup, basis: DeflationBasis, returned: Indices) -> None:
    """Pairs that were found above the `returned` ones are the best next vectors, and come first."""
    values = basis.all_records["value"]
    above = np.setdiff1d(np.flatnonzero(values >= values[returned].max(initial=-math.inf)), returned)
    if len(above):
        surplus = basis.all_vectors[above[np.argsort(values[above], kind="stable")][:_MOST]]
        setup.next_vectors = surplus if setup.next_vectors is None else np.r_[surplus, setup.next_vectors][:_MOST]


class NextVectors:
    """For one probe at the low end, under a transform that damps the rest to 0. Collective throughout."""

    def __init__(self, operator: DeflatedOperator, threshold: float) -> None:
        self._operator, self._threshold, self._setup = operator, threshold, operator.problem.given.setup
        self.count = min(_MOST, 2 + operator.basis.count // _PAIRS_FOR_EACH)  # that are worth keeping
        self._vectors, self._values = np.empty((0, operator.rows.size)), np.empty(0)

    def _ritz_pairs(self, gram: Floats, energy: Floats) -> tuple[Floats, Floats]:
        """Those that lie clearly above the threshold."""
        if not np.isfinite(energy).all():
            return np.empty((len(gram), 0)), np.empty(0)
        values, mixing = rayleigh_ritz(gram, energy)
        is_above = values > self._threshold * (1 - _CLEARANCE * math.sqrt(self._operator.problem.epsilon))
        return mixing[:, is_above], values[is_above]

    @contextmanager
    def taken_away(self) -> Iterator[bool]:
        """Meanwhile the operator has its Schur complement's eigenvalues, and 0 for W. Says whether there is a W."""
        operator, space, given = self._operator, self._operator.problem.space, self._setup.next_vectors
        if given is not None:
            deflated = np.linalg.norm(space.inner(operator.basis.vectors, given), axis=0)
            given = given[operator.rows.agreed(deflated < _MOSTLY)]
        if given is None or not len(given):
            yield False
            return
        operator.apply_all(images := given.copy())
        gram, energy = space.inner(given, given), space.inner(given, images)
        mixing, self._values = on_root(operator.rows.comm, lambda: self._ritz_pairs(gram, energy))
        self._vectors = space.combine(mixing.T, given)
        images = space.combine(mixing.T, images) - self._threshold * self._vectors
        weights = np.r_[np.full(len(images), -self._threshold), -1 / (self._values - self._threshold)]
        with operator.with_terms(np.r_[self._vectors, images], weights):
            yield True

    def keep(self, vectors: Floats, values: Floats, steps: int) -> None:
        """The lowest of W and of these Ritz pairs of the probe, unless it has taken too few steps to repay them."""
        if steps < _LEAST_STEPS * (self.count - len(self._values)):
            self._setup.next_vectors = None
            return
        lowest = self._operator.rows.agreed(np.argsort(np.r_[self._values, values], kind="stable")[: self.count])
        self._setup.next_vectors = np.r_[self._vectors, vectors][lowest] if len(lowest) else None
