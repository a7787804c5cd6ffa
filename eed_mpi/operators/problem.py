"""The eigenproblem as the rest of the package sees it: a product, an inner product and a factorization.

Vectors are always arrays of doubles on `rows`, where a complex entry takes two; only their inner products and
coefficients are complex. Residuals are of another kind than vectors once there is a
mass matrix, so they have functions of their own.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.precision import DOUBLE
from eed_mpi.matrices.reordering import Reordering
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.operators.factorization import Factorization, Shiftable
from eed_mpi.operators.grading import RowSizes
from eed_mpi.operators.horizon import Horizon
from eed_mpi.operators.kernel.lanczos import pair_products, pair_subtract
from eed_mpi.operators.lanczos import Lanczos
from eed_mpi.operators.products import Operator, operator_for
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.runtime.turns import cached_property

_CHUNK = 96  # vectors
_PANEL_BYTES, _NARROWEST_PANEL = 2 << 20, 8
_MOST_PASSES = 3
_CANCELLATION = 0.5  # of a unit vector: once this much is removed, what is left needs another pass


@dataclass(frozen=True)
class Given:
    """The problem as the user gave it."""

    matrix: Matrix | MatrixFree
    mass: Matrix | MatrixFree | None = None
    scaling: Floats | None = None  # the user's vectors are ours times this
    reordering: Reordering | None = None  # from the user's order of the rows to ours


@dataclass(frozen=True)
class Variable:
    """The operator of which filters are polynomials: A itself, or −(A − pole)⁻¹."""

    recur: Callable[[Floats, Floats, Floats], None]  # as `Operator.recur`
    cost: float
    pole: float = -math.inf

    def of(self, eigenvalues: Any) -> Any:
        return eigenvalues if math.isinf(self.pole) else -1 / (eigenvalues - self.pole)


class Problem:
    """A x = λ x, or its mirror image −A x = λ x, whose low end is A's high end."""

    mass_matrix: Matrix | MatrixFree | None = None
    horizon: Horizon | None = None  # only a singular M has infinite eigenvalues
    has_norm = True  # whether ‖A‖₂ and the norms of residuals exist
    metric: Callable[[Floats], Floats] | None = None  # the matrix of Lanczos's inner product, unless that is I
    condition = 1.0  # of that matrix, which magnifies rounding errors
    survey_error = 0.0  # relative, of the eigenvalues that `lanczos` sees
    purifications = 1  # products with the inverse that clear a vector of M's null space
    needs_grading = False  # whether ‖A‖₂ says little of the eigenvalues, whatever the rows' sizes

    def __init__(self, job: Job, matrix: Matrix | MatrixFree, monitor: Monitor, given: Given | None = None) -> None:
        """Collective."""
        self.job, self.matrix, self.monitor, self.rows = job, matrix, monitor, matrix.rows
        self.given = given or Given(matrix)
        self.operator = job.own(operator_for(matrix))
        self.epsilon = (matrix.precision if isinstance(matrix, MatrixFree) else DOUBLE).epsilon
        self.dimension = self.given.matrix.rows.n  # the number of eigenvalues
        self.is_complex = self.rows.n > self.dimension
        self.users_rows = Rows(self.rows.comm, (1 + self.is_complex) * self.given.matrix.rows.offsets)
        self._panel = max(_NARROWEST_PANEL, _PANEL_BYTES // (32 * int(self.rows.counts.max())) * 4)
        self.sizes = RowSizes(matrix, self.operator)
        self.sign = 1

    def mirrored(self) -> "Problem":
        """Collective."""
        twin = copy(self)
        twin.sign = -self.sign
        if "factorization" in vars(self):
            vars(twin).pop("factorization").close()
        return twin

    @property
    def scalar(self) -> Any:
        return complex if self.is_complex else float

    @property
    def stored(self) -> bool:
        return isinstance(self.matrix, Matrix)

    @property
    def allows_partial_reorthogonalization(self) -> bool:
        """It needs an inner product that sees every direction, and that runs none of the user's code."""
        return True

    @cached_property
    def factorization(self) -> Factorization:
        """Of a stored matrix. Nothing is analysed until it is used."""
        return self.job.own(Factorization(self._shiftable(), self.sign, self.monitor))

    def _shiftable(self) -> Shiftable:
        assert isinstance(self.matrix, Matrix)
        return Shiftable(self.matrix, self.operator, self.sizes, (0, self.dimension), 1 + self.is_complex)

    @property
    def work_done(self) -> int:
        """Products with A, and with its inverse."""
        return self.operator.products + (self.factorization.solves if "factorization" in vars(self) else 0)

    @property
    def product_cost(self) -> float:
        """Modelled seconds for `multiply`."""
        return self.operator.cost

    def filter_costs(self, spectrum: Spectrum, upper: float) -> tuple[float, float]:
        """The same for each degree of a filter up to `upper`, and the least for a whole one."""
        return self.operator.cost, 0.0

    def multiply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._multiply_stiffness(x, out)

    def _multiply_stiffness(self, x: Floats, out: Floats) -> None:
        self.operator.multiply(x, out)
        if self.sign < 0:
            np.negative(out, out=out)

    def invert(self, x: Floats, out: Floats) -> None:
        """out = (A − sI)⁻¹ x, at the factorization's shift. Collective."""
        self.factorization.solve(x if self.metric is None else self.metric(x), out)

    def variable(self, spectrum: Spectrum, upper: float) -> Variable:
        """For a filter that passes eigenvalues up to `upper`. Collective."""
        signs = np.array([self.sign, 1, 1, 1])
        return Variable(lambda steps, x, out: self.operator.recur(steps * signs, x, out), self.operator.cost)

    def forget(self) -> None:
        """Drop whatever an overflow has left behind."""
        self.operator.forget()

    def lanczos(self, start: Floats, *, accurate: bool = False) -> Lanczos:
        """A plain run that sees the spectrum evenly if `start` is random. Collective."""
        return Lanczos(self.rows, self.multiply, start, self.dimension, self.epsilon)

    def random(self, *seed: int) -> Floats:
        return self.rows.random(*seed)

    def inner(self, block: Floats, other: Floats) -> Any:
        """Of each vector in `block` with the vector, or each vector in, `other`. Collective."""
        if self.is_complex and other.ndim > 1:
            return self._inner_by_chunks(block, other, lambda part: part)
        return self.project(block, other)

    def _inner_by_chunks(self, block: Floats, other: Floats, weigh: Callable[[Floats], Floats]) -> Any:
        """For a metric whose products with all of `other` would double the memory. Collective."""
        same = block.shape == other.shape and block.ctypes.data == other.ctypes.data
        products = np.empty((len(block), len(other)), self.scalar)
        for first in range(0, len(other), _CHUNK):
            part, above = slice(first, first + _CHUNK), slice(first + _CHUNK if same else None)
            products[above, part] = self.project(block[above], weigh(other[part]))
            if same:
                products[part, :first] = products[:first, part].conj().T
        return products

    def project(self, block: Floats, residuals: Floats) -> Any:
        """The same with residuals, or with products by the metric. Collective."""
        if self.is_complex:  # conjugating the small side spares a copy of the block
            return self.rows.inner(block.view(complex), residuals.view(complex).conj()).conj()
        return self.rows.inner(block, residuals)

    def combine(self, coefficients: Any, vectors: Floats) -> Floats:
        """A combination of the vectors for the coefficients, or for each row of them."""
        return (coefficients @ vectors.view(complex)).view(float) if self.is_complex else coefficients @ vectors

    def add_outer_products(self, vectors: Floats, weights: Floats, x: Floats, out: Floats) -> float:
        """out += Σ weight · v⟨v, x⟩, and returns Σ |⟨v, x⟩|². Collective.

        Each panel of the vectors takes two BLAS-2 calls and one all-reduce; the second call finds it in the cache.
        """
        if not len(vectors):
            return 0.0
        conjugate, squares = (x if self.metric is None else self.metric(x)).view(self.scalar).conj(), 0.0
        total = out.view(self.scalar)
        for first in range(0, len(vectors), self._panel):
            panel = slice(first, first + self._panel)
            overlaps = self.rows.inner(block := vectors[panel].view(self.scalar), conjugate).conj()
            scaled = weights[panel] * overlaps
            total += scaled @ block if len(block) > 1 else scaled * block[0]  # for one row, NumPy's @ is far slower
            squares += float(np.vdot(overlaps, overlaps).real)
        return squares

    def remove_from_pair(self, block: Floats, pair: Floats) -> None:
        """Take small parts along an orthonormal block out of two vectors, in one reading of the block. Collective."""
        weighed = pair if self.metric is None else np.array([self.metric(vector) for vector in pair])
        parts = [(weighed, pair)]
        if self.is_complex:  # the kernel is real, so the imaginary parts are gathered apart
            parts.append(((-1j * weighed.view(complex)).view(float), np.zeros_like(pair)))
        for first in range(0, len(block), self._panel):
            panel = block[first : first + self._panel]
            products = self.rows.sum(np.array([pair_products(panel, measured) for measured, _ in parts]))
            for (_, corrected), overlaps in zip(parts, products, strict=True):
                pair_subtract(panel, corrected, overlaps)
        if self.is_complex:
            pair += (1j * parts[1][1].view(complex)).view(float)

    def remove_rotations(self, basis: Floats, vector: Floats) -> None:
        """Take i·q out of a new Lanczos vector for each q of the basis. Collective.

        SLEPc's real arithmetic leaves it in, and it would grow into a second copy of each eigenvector. Only
        rounding or a breakdown puts it there, so the Lanczos relation holds without it.
        """
        for _ in range(_MOST_PASSES):
            removed = self.add_outer_products(basis, np.full(len(basis), -1.0), vector, vector)
            vector /= abs(self.dot(vector, vector)) ** 0.5 or 1.0  # SLEPc's norms compound any error in earlier ones
            if self.rows.agreed(removed <= _CANCELLATION**2):
                return

    def dot(self, left: Floats, right: Floats) -> float:
        """Collective."""
        return self.rows.dot(left, right if self.metric is None else self.metric(right))

    def least_square(self, x: Floats) -> float:
        """This rank's part of a lower bound on ‖x‖², for no message."""
        return float(x @ x)

    def overlap_noise(self, block: Floats) -> Floats:
        """What rounding adds to each unit vector's inner products, where that is more than a few ε. Collective."""
        return np.zeros(len(block))

    def norms(self, block: Floats) -> Floats:
        """Collective."""
        return np.sqrt(self.rows.paired_inner(block, block))

    def normalize(self, block: Floats) -> None:
        """Scale each nonzero vector to unit length, in place. Collective."""
        lengths = self.norms(block)
        block *= 1 / np.where(lengths > 0, lengths, 1.0)[:, None]

    def fill_residuals(self, vectors: Floats, residuals: Floats, values: Floats | None = None) -> Floats:
        """Write AV − VΛ for unit vectors, and return the values: Rayleigh quotients unless given. Collective."""
        for vector, residual in zip(vectors, residuals, strict=True):
            self._multiply_stiffness(vector, residual)
        values = self.rows.paired_inner(vectors, residuals) if values is None else values
        for vector, residual, value in zip(vectors, residuals, values, strict=True):
            residual -= value * self._weigh(vector)
        return values

    def _weigh(self, vector: Floats) -> Floats:
        return vector

    def as_vectors(self, residuals: Floats) -> Floats:
        """Residuals, as vectors of the equivalent standard problem. Collective."""
        return residuals

    def residual_norms(self, residuals: Floats) -> Floats:
        """Collective."""
        return self.norms(residuals)

    def norms_of_users_residuals(self, residuals: Any, vectors: Any) -> Floats:
        """For residuals and vectors of the problem as it was given. Collective."""
        scaled = residuals if self.given.scaling is None else residuals * self.given.scaling
        return self.residual_norms(self.from_users_order(scaled.view(float)))

    @cached_property
    def _absolute(self) -> Operator:
        assert isinstance(self.matrix, Matrix)
        return self.job.own(operator_for(replace(self.matrix, block=abs(self.matrix.block))))

    def magnitudes(self, vector: Floats, value: float) -> tuple[float, float]:
        """‖(|A| + |λ|)|v|‖₂ and |v|ᵀ(|A| + |λ|)|v|: the scales of rounding in a residual and a value. Collective."""
        size, product = np.abs(vector), np.empty(len(vector))
        self._absolute.multiply(size, product)
        square, energy = self.rows.sum(np.array([product @ product, size @ product])).tolist()
        return math.sqrt(square) + abs(value), energy + abs(value)

    def bounds(self) -> tuple[float, float]:
        """Proven ones, on the whole spectrum. Collective."""
        lowest, highest = self.matrix.gershgorin() if isinstance(self.matrix, Matrix) else (-math.inf, math.inf)
        return (lowest, highest) if self.sign > 0 else (-highest, -lowest)

    def to_users_order(self, vectors: Floats, out: Floats | None = None) -> Floats:
        """`out` must be the vectors' own memory, as the factor lays it out for the user. Collective."""
        if (reordering := self.given.reordering) is None:
            return vectors
        out = np.empty((len(vectors), self.users_rows.size)) if out is None else out
        return reordering.back(vectors.view(self.scalar), out.view(self.scalar)).view(float)

    def from_users_order(self, vectors: Floats, out: Floats | None = None) -> Floats:
        """The other way. Collective."""
        if (reordering := self.given.reordering) is None:
            return vectors
        out = np.empty((len(vectors), self.rows.size)) if out is None else out
        return reordering.forward(vectors.view(self.scalar), out.view(self.scalar)).view(float)

    def for_the_user(self, vectors: Floats, out: Floats | None = None) -> Any:
        """The vectors of the problem as it was given; in place if there is an `out`, as above. Collective."""
        vectors = self.to_users_order(vectors, out).view(self.scalar)
        if self.given.scaling is None:
            return vectors
        return np.multiply(vectors, self.given.scaling, out=None if out is None else vectors)

    def from_the_user(self, vectors: Any) -> Floats:
        """Collective."""
        vectors = vectors if self.given.scaling is None else vectors / self.given.scaling
        return self.from_users_order(np.ascontiguousarray(vectors, self.scalar).view(float))
