"""The inner product in which a problem is symmetric, and the dense work that is done in it.

Vectors are always arrays of doubles, where a complex entry takes two. Only their inner products and coefficients
are complex.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from eed_mpi.kernels.lanczos import pair_products, pair_subtract
from eed_mpi.kernels.products import CallersOperator, Operator, multiply_all
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.options import EPSILON
from eed_mpi.runtime.threads import by_stretches, each_stretch, thread_count

_AT_ONCE = 24  # vectors
_PANEL_BYTES, _NARROWEST_PANEL = 4 << 20, 8  # for each thread
_STRETCH = 1024  # of the entries of all vectors, that are combined at once
_MOST_PASSES = 3
_CANCELLATION = 0.5  # of a unit vector: once this much is removed, what is left needs another pass


def _as_complex(vectors: Any) -> Any:
    """In their own precision."""
    return vectors.view(np.result_type(vectors.dtype, np.complex64))


def _nanoseconds(coefficients: Any, vectors: Any) -> float:
    return vectors.shape[1] * (0.25 * len(vectors) + 0.04 * coefficients.size)


class InnerProduct:
    mass: Operator | None = None
    metric: Callable[[Floats], Floats] | None = None  # the matrix of Lanczos's inner product, unless that is I
    added: Floats | None = None  # to M's diagonal, in that matrix
    # That needs an inner product that sees every direction, and that runs none of the user's code.
    allows_partial_reorthogonalization = True

    def __init__(self, rows: Rows, is_complex: bool) -> None:
        self.rows, self.is_complex, self.scalar = rows, is_complex, complex if is_complex else float
        self._panel = max(_NARROWEST_PANEL, _PANEL_BYTES // (32 * int(rows.counts.max())) * 4)
        self.direction = 1  # in which `add_outer_products` last read a block

    def weigh(self, vector: Floats) -> Floats:
        """Its product with the mass matrix. Collective."""
        return vector

    def weigh_all(self, vectors: Floats) -> Floats:
        """Collective."""
        return vectors if self.mass is None else multiply_all(self.mass, vectors, np.empty(vectors.shape))

    def weigh_each(self, vectors: Floats) -> Iterator[Floats]:
        """Collective."""
        for first in range(0, len(vectors), _AT_ONCE):
            yield from self.weigh_all(vectors[first : first + _AT_ONCE])

    def inner(self, block: Floats, other: Floats) -> Any:
        """Of each vector in `block` with the vector, or each vector in, `other`. Collective."""
        if other.ndim == 1 or (self.mass is None and not self.is_complex):
            return self.project(block, self.weigh(other))
        # In chunks, since the products with all of `other` would double the memory.
        same = block.shape == other.shape and block.ctypes.data == other.ctypes.data
        products = np.empty((len(block), len(other)), self.scalar)
        chunk = _AT_ONCE * min(4, 1 + len(other) // (8 * _AT_ONCE))  # wider is faster, but takes memory
        for first in range(0, len(other), chunk):
            part, above = slice(first, first + chunk), slice(first + chunk if same else None)
            products[above, part] = self.project(block[above], self.weigh_all(other[part]))
            if same:
                products[part, :first] = products[:first, part].conj().T
        return products

    def project(self, block: Floats, residuals: Floats) -> Any:
        """The same with residuals, or with products by the metric. Collective."""
        if self.is_complex:  # conjugating the small side spares a copy of the block
            return self.rows.inner(_as_complex(block), _as_complex(residuals).conj()).conj()
        return self.rows.inner(block, residuals)

    def combine(self, coefficients: Any, vectors: Floats) -> Floats:
        """A combination of the vectors for the coefficients, or for each row of them."""
        entries = _as_complex(vectors) if self.is_complex else vectors
        out = np.empty((*coefficients.shape[:-1], entries.shape[1]), np.result_type(coefficients, entries))
        by_stretches(
            entries.shape[1],
            _nanoseconds(coefficients, entries),
            lambda part: np.matmul(coefficients, entries[:, part], out=out[..., part]),
        )
        return out.view(vectors.dtype) if self.is_complex else out

    def _in_stretches(self, coefficients: Any, vectors: Floats, use: Callable[[slice, Floats], object]) -> None:
        """The same for each row, a short stretch at a time, so that it needs no copy of the vectors' size."""

        def stretches(own: slice) -> None:
            for first in range(2 * own.start, 2 * own.stop, _STRETCH):  # no complex entry is cut in two
                part = slice(first, min(first + _STRETCH, 2 * own.stop))
                use(part, self.combine(coefficients, vectors[:, part]))

        by_stretches(-(-vectors.shape[1] // 2), _nanoseconds(coefficients, vectors), stretches)

    def subtract(self, coefficients: Any, vectors: Floats, out: Floats) -> None:
        """Take such a combination from each row of `out`."""
        self._in_stretches(coefficients, vectors, lambda part, sums: np.subtract(out[:, part], sums, out=out[:, part]))

    def rotate(self, coefficients: Any, vectors: Floats) -> Floats:
        """Put such a combination for each row in place of the first vectors."""
        self._in_stretches(coefficients, vectors, lambda part, sums: np.copyto(vectors[: len(sums), part], sums))
        return vectors[: len(coefficients)]

    def add_outer_products(self, vectors: Floats, weights: Floats, x: Floats, out: Floats) -> float:
        """out += Σ weight · v⟨v, x⟩, for one x or two in one reading of the vectors. Returns Σ |⟨v, x⟩|². Collective.

        Each panel of the vectors takes two passes and one all-reduce; the second pass finds it in the cache.
        """
        if not len(vectors):
            return 0.0
        x, out, squares = np.atleast_2d(x), np.atleast_2d(out), 0.0
        weighed = x if self.metric is None else np.array([self.metric(vector) for vector in x])
        parts = [(weighed, out)]
        if self.is_complex:  # the kernel is real, so the imaginary parts are gathered apart
            parts.append(((-1j * weighed.view(complex)).view(float), np.zeros_like(out)))
        self.direction *= -1  # so that it begins with the panels that the last reading has left in the cache
        size = self._panel * thread_count()
        for panel in [slice(first, first + size) for first in range(0, len(vectors), size)][:: self.direction]:
            products = self.rows.sum(np.array([pair_products(vectors[panel], measured) for measured, _ in parts]))
            for (_, total), overlaps in zip(parts, products, strict=True):
                pair_subtract(vectors[panel], total, -weights[panel, None] * overlaps)
            squares += float(np.vdot(products, products))
        if self.is_complex:
            out += (1j * parts[1][1].view(complex)).view(float)
        return squares

    def remove_along(self, block: Floats, vectors: Floats) -> float:
        """Take their parts along an orthonormal block out of one vector or two, and return the square. Collective."""
        return self.add_outer_products(block, np.full(len(block), -1.0), vectors, vectors)

    def remove_rotations(self, basis: Floats, vector: Floats) -> None:
        """Take i·q out of a new Lanczos vector for each q of the basis. Collective.

        SLEPc's real arithmetic leaves it in, and it would grow into a second copy of each eigenvector. Only
        rounding or a breakdown puts it there, so the Lanczos relation holds without it.
        """
        for _ in range(_MOST_PASSES):
            removed = self.remove_along(basis, vector)
            vector /= abs(self.dot(vector, vector)) ** 0.5 or 1.0  # SLEPc's norms compound any error in earlier ones
            if self.rows.agreed(removed <= _CANCELLATION**2):
                return

    def dot(self, left: Floats, right: Floats) -> float:
        """Collective."""
        return self.rows.dot(left, right if self.metric is None else self.metric(right))

    def least_square(self, x: Floats) -> float:
        """This rank's part of a lower bound on ‖x‖², for no message."""
        return float(x @ x)

    def residual_weights(self) -> Floats:
        """With which the squares of a residual's entries add up to at least its squared norm."""
        return np.ones(self.rows.size)

    def overlap_noise(self, block: Floats) -> Floats:
        """What rounding adds to each unit vector's inner products, where that is more than a few ε. Collective."""
        return np.zeros(len(block))

    def norms(self, block: Floats) -> Floats:
        """Collective."""
        return np.sqrt(self.rows.paired_inner(block, block))

    def normalize(self, block: Floats) -> Floats:
        """Scale each nonzero vector to unit length, in place. Returns them weighed. Collective."""
        weighed = self.weigh_all(block)
        squares = self.rows.paired_inner(block, weighed)
        for vectors in [block] if weighed is block else [block, weighed]:
            each_stretch(np.multiply, vectors, np.where(squares > 0, squares, 1.0)[:, None] ** -0.5, out=vectors)
        return weighed


class MassInnerProduct(InnerProduct):
    mass: Operator

    def __init__(self, mass: Operator, is_complex: bool, diagonal: Floats, lowest: float, added: Floats | None) -> None:
        """`lowest` is M's least eigenvalue beside a unit diagonal. Lanczos alone sees the `added` masses."""
        super().__init__(mass.rows, is_complex)
        self.mass, self._diagonal, self._lowest, self.added = mass, diagonal, lowest, added
        self.allows_partial_reorthogonalization = added is None and not isinstance(mass, CallersOperator)

    def weigh(self, vector: Floats) -> Floats:
        """Collective."""
        self.mass.multiply(vector, product := np.empty(len(vector)))
        return product

    def metric(self, vector: Floats) -> Floats:  # type: ignore[override]
        """Collective."""
        return self.weigh(vector) if self.added is None else self.weigh(vector) + self.added * vector

    def least_square(self, x: Floats) -> float:
        return self._lowest * float(x @ (self._diagonal * x))

    def residual_weights(self) -> Floats:
        return 1 / (self._lowest * self._diagonal)

    def overlap_noise(self, block: Floats) -> Floats:
        """A vector that M nearly cancels has huge entries. Collective."""
        diagonal = self._diagonal
        return 8 * EPSILON * self.rows.sum(np.array([vector @ (diagonal * vector) for vector in block], float))

    def norms(self, block: Floats) -> Floats:
        """Collective."""
        squares = [vector @ weighed for vector, weighed in zip(block, self.weigh_each(block), strict=True)]
        return np.sqrt(np.maximum(self.rows.sum(np.array(squares, float)), 0))
