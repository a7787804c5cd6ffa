"""Partial reorthogonalization of the Lanczos basis, after Simon (Math. Comp. 42, 1984).

A new vector is orthogonal to all but the last two, until rounding errors have grown. They grow fastest along the
oldest vectors, so most of the basis needs reading only every few steps. Simon estimates the errors by a recurrence.
Here they are measured, against a random sum of each group of vectors, so that inexact products do no harm.
"""

import math

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.problems.problem import Problem

_GROUP = 8  # vectors
_NEARLY_DUE = 0.1  # of the allowed overlap: such groups would soon pass their errors on to those before them
_CANCELLATION = 1e-3  # of a product's length; if less is new, rounding is a large part of it
_LARGEST_OVERLAP = 1e-2  # that one pass removes. Rounding gives more once the operator has nothing else left to show


class Reorthogonalization:
    def __init__(self, problem: Problem, basis: Floats, overlap: float) -> None:
        """Keeps the inner products of the `basis`, which Lanczos is filling, below about this `overlap`."""
        self._problem, self._basis, self._overlap = problem, basis, overlap
        self._sums = np.empty((math.ceil(len(basis) / _GROUP), basis.shape[1]))
        self._weights = np.random.default_rng(0).choice([-1.0, 1.0], len(basis))
        self._summed = 0

    def restart(self) -> None:
        self._summed = 0

    def _sums_of(self, count: int) -> Floats:
        """For the groups of the first vectors."""
        while (first := self._summed) < count:
            group, self._summed = first // _GROUP, min(count, (first // _GROUP + 1) * _GROUP)
            if first % _GROUP:
                self._sums[group] += np.dot(self._weights[first : self._summed], self._basis[first : self._summed])
            else:
                np.dot(self._weights[first : self._summed], self._basis[first : self._summed], out=self._sums[group])
        return self._sums[: math.ceil(count / _GROUP)]

    def _groups_due(self, overlaps: Floats, new: float, known: float) -> int | None:
        """Given the squared lengths of a product's new part, and of the rest."""
        if not new > max(_CANCELLATION**2 * known, (overlaps.max() / _LARGEST_OVERLAP) ** 2):
            return None
        allowed = self._overlap * math.sqrt(new)
        return int(np.flatnonzero(overlaps > _NEARLY_DUE * allowed)[-1]) + 1 if overlaps.max() > allowed else 0

    def correct(self, newest: int, product: Floats) -> int | None:
        """Make the product of this vector orthogonal to all but the last two. Collective.

        Returns how many vectors that read, or None if it would take a thorough Gram-Schmidt.
        """
        problem, basis, old = self._problem, self._basis, newest - 1
        last_two, sums = basis[old : newest + 1], self._sums_of(old)
        along = problem.space.inner(last_two, product)
        new = product - problem.space.combine(along, last_two)
        weighed = new if problem.space.metric is None else problem.space.metric(new)
        scalar = problem.space.scalar
        products = problem.rows.sum(np.append(sums.view(scalar) @ weighed.view(scalar).conj(), new @ weighed))
        overlaps, length = np.abs(products[:-1]), float(products[-1].real)
        groups = problem.rows.agreed(self._groups_due(overlaps, length, float(np.vdot(along, along).real)))
        if groups is None:
            return None
        due = basis[: min(old, groups * _GROUP)]
        if len(due):
            # The newest vector is corrected in the same reading, or it would pass its errors on at the next step.
            basis[newest + 1] = new
            problem.space.remove_along(due, basis[newest : newest + 2])
            new = basis[newest + 1]
        if len(due) or problem.is_complex:  # only rounding gives `along` an imaginary part
            np.add(new, along.real @ last_two, out=product)
        return len(sums) + len(due)
