"""f(A) + V̂Σ′V̂ᵀ, the product of SLEPc's MatShell. With a mass matrix, V̂ᵀM takes the place of V̂ᵀ."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.coordinator import Step
from eed_mpi.matrices.rows import Floats
from eed_mpi.problems.problem import Problem
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.none import Identity

_AT_ONCE = 16  # vectors


class DeflatedOperator:
    def __init__(self, problem: Problem, basis: DeflationBasis) -> None:
        self.problem, self.basis, self.rows = problem, basis, problem.rows
        self.transform: Transform = Identity(problem)
        self._shifts: Floats = np.empty(0)
        self._terms: tuple[Floats, Floats] | None = None
        self.applications = self.vectors_read = 0

    def use(self, transform: Transform, mu: float) -> None:
        self.transform, self._shifts = transform, transform.shifts(self.basis.records["value"], mu)

    def shift_away(self, step: Step) -> None:
        """Deflate the staged candidates that a step accepted, with σ = μ − λ on the transform's scale. Collective."""
        self.basis.keep(step.pairs, step.accepted)
        self.use(self.transform, step.mu)

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self.transform.apply(x, out)
        self.applications += 1
        self.add_low_rank(x, out)
        if self._terms is not None:
            self.problem.space.add_outer_products(*self._terms, x, out)

    @contextmanager
    def with_terms(self, vectors: Floats, weights: Floats) -> Iterator[None]:
        """Meanwhile `apply` adds these outer products too."""
        self._terms = vectors, weights
        try:
            yield
        finally:
            self._terms = None

    def apply_all(self, vectors: Floats) -> None:
        """In place, with a vector in each row. Collective."""
        space, deflated = self.problem.space, self.basis.vectors
        for part in np.split(vectors, range(_AT_ONCE, len(vectors), _AT_ONCE)):
            weighed = part if space.metric is None else np.array([*map(space.metric, part)]).reshape(part.shape)
            overlaps = space.project(deflated, weighed)
            self.transform.apply_all(part)
            part += space.combine(overlaps.T * self._shifts, deflated)
            self.vectors_read += 2 * len(deflated)
        self.applications += len(vectors)

    def add_low_rank(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self.problem.space.add_outer_products(self.basis.vectors, self._shifts, x, out)
        self.vectors_read += 2 * self.basis.count
