"""The eigenproblem as the rest of the package sees it: a product, an inner product and a factorization."""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.precision import DOUBLE
from eed_mpi.matrices.rows import Floats
from eed_mpi.operators import grading
from eed_mpi.operators.factorization import Factorization
from eed_mpi.operators.products import Operator, operator_for
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor

_EVEN_ROWS = 1e3  # if the rows' largest entries differ by less, the sizes of rows differ by less than its square


class Problem:
    """A x = λ x, or its mirror image −A x = λ x, whose low end is A's high end."""

    def __init__(self, job: Job, matrix: Matrix | MatrixFree, monitor: Monitor) -> None:
        """Collective."""
        self.job, self.matrix, self.monitor, self.rows = job, matrix, monitor, matrix.rows
        self.operator = job.own(operator_for(matrix))
        self.epsilon = (matrix.precision if isinstance(matrix, MatrixFree) else DOUBLE).epsilon
        self.sign = 1

    def mirrored(self) -> "Problem":
        twin = copy(self)
        twin.sign = -self.sign
        vars(twin).pop("factorization", None)
        return twin

    @property
    def stored(self) -> bool:
        return isinstance(self.matrix, Matrix)

    @cached_property
    def factorization(self) -> Factorization:
        """Of a stored matrix. Nothing is analysed until it is used."""
        assert isinstance(self.matrix, Matrix)
        return self.job.own(Factorization(self.matrix, self.operator, self.sign, self._weights, self.monitor))

    @property
    def work_done(self) -> int:
        """Products with A, and with its inverse."""
        return self.operator.products + (self.factorization.solves if "factorization" in vars(self) else 0)

    def multiply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self.operator.multiply(x, out)
        if self.sign < 0:
            np.negative(out, out=out)

    def recur(self, steps: Floats, x: Floats, out: Floats) -> None:
        """As `Operator.recur`. Collective."""
        self.operator.recur(steps if self.sign > 0 else steps * [-1, 1, 1, 1], x, out)

    def inner(self, block: Floats, other: Floats) -> Floats:
        """Of each vector in `block` with the vector, or each vector in, `other`. Collective."""
        return self.rows.inner(block, other)

    def dot(self, left: Floats, right: Floats) -> float:
        """Collective."""
        return self.rows.dot(left, right)

    def norms(self, block: Floats) -> Floats:
        """Collective."""
        return np.sqrt(self.rows.paired_inner(block, block))

    def normalize(self, block: Floats) -> None:
        """Scale each nonzero vector to unit length, in place. Collective."""
        lengths = self.norms(block)
        block *= 1 / np.where(lengths > 0, lengths, 1.0)[:, None]

    def random(self, *seed: int) -> Floats:
        return self.rows.random(*seed)

    def fill_residuals(self, vectors: Floats, residuals: Floats, values: Floats | None = None) -> Floats:
        """Write AV − VΛ for unit vectors, and return the values: Rayleigh quotients unless given. Collective."""
        for vector, residual in zip(vectors, residuals, strict=True):
            self.multiply(vector, residual)
        values = self.rows.paired_inner(vectors, residuals) if values is None else values
        for vector, residual, value in zip(vectors, residuals, values, strict=True):
            residual -= value * vector
        return values

    @cached_property
    def _absolute(self) -> Operator:
        assert isinstance(self.matrix, Matrix)
        return self.job.own(operator_for(replace(self.matrix, block=abs(self.matrix.block))))

    def magnitudes(self, vector: Floats) -> tuple[float, float]:
        """‖|A||v|‖₂ and |v|ᵀ|A||v|: the scales of rounding in a residual and in an eigenvalue. Collective."""
        size, product = np.abs(vector), np.empty(len(vector))
        self._absolute.multiply(size, product)
        square, energy = self.rows.sum(np.array([product @ product, size @ product])).tolist()
        return math.sqrt(square), energy

    def bounds(self) -> tuple[float, float]:
        """Proven ones, on the whole spectrum. Collective."""
        lowest, highest = self.matrix.gershgorin() if isinstance(self.matrix, Matrix) else (-math.inf, math.inf)
        return (lowest, highest) if self.sign > 0 else (-highest, -lowest)

    @cached_property
    def _row_sizes(self) -> Floats:
        """Collective."""
        if not isinstance(self.matrix, Matrix):
            product = np.empty(self.rows.size)
            self.operator.multiply(self.rows.random(0, 0, 0, 1), product)
            return np.abs(product) * math.sqrt(self.rows.n)
        largest = grading.row_maxima(self.matrix.block, np.abs(self.matrix.block.data))
        even = self.rows.maximum(largest) <= _EVEN_ROWS * grading.quantiles(self.rows, largest)[0]
        return largest if even else grading.row_sizes(self.matrix)

    @cached_property
    def row_quantiles(self) -> dict[str, float]:
        """As `Spectrum` holds them. Collective."""
        finest, small, typical = grading.quantiles(self.rows, self._row_sizes)
        return {"finest_row": finest * self.stored, "small_row": small, "typical_row": typical}

    def _weights(self) -> Floats:
        """Positive sizes of the rows, by which a factorization scales them. Collective."""
        finest = self.row_quantiles["finest_row"]
        largest = self.rows.maximum(self._row_sizes) or 1.0
        return (
            np.full(self.rows.size, largest)
            if largest <= _EVEN_ROWS * finest
            else np.maximum(self._row_sizes, finest or 1)
        )
