"""T x = θ x, for T = (K − σM)⁻¹M with the caller's own inverse. It is symmetric in M's inner product.

That needs no inverse of M, which may be singular. So residuals are vectors here, though there is a mass matrix.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.matrices.embedding import embedded
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.matrices.pencils import Either
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.scaling import product_of
from eed_mpi.problems.given import UsersProblem
from eed_mpi.problems.inner_product import MassInnerProduct
from eed_mpi.problems.mass import refuse_negative
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor


class Transformed(Problem):
    """Collective throughout."""

    def __init__(
        self, job: Job, inverse: MatrixFree, mass: Either, line: tuple[float, float], monitor: Monitor
    ) -> None:
        """Its operator is offset + slope·T, for the `line` of these two."""
        given, (offset, slope) = UsersProblem(inverse, mass), line
        solver, mass = map(embedded, (inverse, mass)) if inverse.is_complex or mass.is_complex else (inverse, mass)
        self._solver, self.mass_matrix = product_of(solver), mass
        refuse_negative(product_of(mass))

        def multiply(x: Floats, out: Floats) -> None:
            self._solver.multiply(self.space.weigh(x), out)
            out *= slope
            out += offset * x

        super().__init__(job, replace(self._solver, multiply=multiply, takes_blocks=False), monitor, given)
        self.space = MassInnerProduct(self._operator_for(mass), self.is_complex, np.zeros(self.rows.size), 0.0, None)

    def fill_residuals(
        self, vectors: Floats, residuals: Floats, values: Floats | None = None, weighed: Floats | None = None
    ) -> Floats:
        residuals[:] = self.products(vectors)
        if values is None:
            values = self.rows.paired_inner(self.space.weigh_all(vectors) if weighed is None else weighed, residuals)
        residuals -= values[:, None] * vectors
        return values

    def project_residuals(self, vectors: Floats, residuals: Floats) -> Any:
        return self.space.inner(vectors, residuals)

    def duals(self, vectors: Floats) -> tuple[Floats, Floats]:
        return self.space.weigh_all(vectors), vectors

    def drift(self, vectors: Floats, values: Floats) -> float:
        """Their relative residual in the plain norm, which also sees M's null space. It takes one product."""
        weights = np.random.default_rng(0).uniform(1, 2, len(vectors))
        mixed, expected = np.array([weights / np.abs(values).clip(1e-300), weights * np.sign(values)]) @ vectors
        error = self.products(mixed[None])[0] - expected
        return self.rows.agreed((self.rows.dot(error, error) / self.rows.dot(expected, expected)) ** 0.5)

    def purified(self, vectors: Floats) -> Floats:
        """A product with T clears them of M's null space. What it magnifies along the larger ones is taken out."""
        images = np.empty_like(vectors)
        for weighed, image in zip(self.space.weigh_each(vectors), images, strict=True):
            self._solver.multiply(weighed, image)
        order = self.rows.agreed(np.argsort(-self.space.norms(images), kind="stable"))
        images = images[order]
        for place, image in enumerate(images):
            self.space.remove_along(images[:place], image)
            self.space.normalize(image[None])
        return images[np.argsort(order)]
