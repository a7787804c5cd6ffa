"""The size of each row's entries, which tells a graded matrix from one that is merely stiff."""

import math

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels.block_matrix import BlockMatrix, as_block, column_dots
from eed_mpi.kernels.products import Operator
from eed_mpi.matrices.checks import row_maxima
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.pencils import Either
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.options import EPSILON
from eed_mpi.runtime.turns import cached_property

_EXPONENTS = 2200  # more than a double has
_ROUNDINGS = 64 * EPSILON
_EVEN_ROWS = 1e3  # if the rows' largest entries differ by less, the sizes of rows differ by less than its square


def row_sizes(matrix: Matrix) -> Floats:
    """Sizes w with |aᵢⱼ| ≤ √(wᵢwⱼ): the diagonal of a definite matrix, and the largest entry beside a zero one.

    A row's largest entry would not do, since in D·B·D it grows with the row's neighbours. Collective.
    """
    sizes = np.abs(matrix.diagonal())
    weak = np.flatnonzero(row_maxima(matrix.block) > sizes)
    ghosts = Ghosts(matrix.rows, matrix.block[weak])
    block, diagonal = ghosts.block, ghosts.fetch(sizes)
    entries = np.abs(block.data)
    block.data = entries * (entries / np.maximum(np.maximum(diagonal[block.indices], entries), np.finfo(float).tiny))
    sizes[weak] = np.maximum(sizes[weak], row_maxima(block))
    return sizes


def quantiles(rows: Rows, sizes: Floats) -> tuple[float, float, float]:
    """Of the nonzero sizes: the least, and to a factor of two the first percentile and quartile. Collective."""
    sizes = sizes[sizes > 0]
    counts = np.cumsum(rows.sum(np.bincount(np.frexp(sizes)[1] + _EXPONENTS // 2, minlength=_EXPONENTS)))
    if not counts[-1]:
        return 0.0, 0.0, 0.0
    finest = rows.comm.allreduce(float(sizes.min(initial=np.inf)), MPI.MIN)
    small, typical = np.ldexp(1.0, np.searchsorted(counts, counts[-1] * np.array([0.01, 0.25])) - _EXPONENTS // 2)
    return finest, float(small), float(typical)


class RowSizes:
    """Of K, and of M if there is one. Nothing is measured until it is asked for, and then that is collective."""

    def __init__(self, matrix: Either, operator: Operator, mass: tuple[Either, Floats, float] | None = None) -> None:
        """`mass` is M, its diagonal, and its least eigenvalue beside a unit diagonal."""
        self._matrix, self._operator, self._rows = matrix, operator, matrix.rows
        self._given_mass, self._mass = mass, mass[0] if mass else None
        self._masses = mass[1] if mass else None
        self._lowest_mass = mass[2] if mass else 1.0

    def of(self, matrix: Either, operator: Operator) -> "RowSizes":
        """Of another K beside the same M."""
        return RowSizes(matrix, operator, self._given_mass)

    @cached_property
    def of_stiffness(self) -> Floats:
        matrix, rows = self._matrix, self._rows
        if not isinstance(matrix, Matrix):
            self._operator.multiply(rows.random(0, 0, 0, 1), product := np.empty(rows.size))
            return np.abs(product) * math.sqrt(rows.n)
        if self._masses is None:
            largest = row_maxima(matrix.block)
            if rows.maximum(largest) <= _EVEN_ROWS * quantiles(rows, largest)[0]:
                return largest
        return row_sizes(matrix)

    @property
    def of_eigenvalues(self) -> Floats:
        """Kᵢᵢ/Mᵢᵢ, and 0 on the rows without mass."""
        masses = self._masses
        return self.of_stiffness if masses is None else self.of_stiffness / np.where(masses > 0, masses, np.inf)

    @cached_property
    def quantiles(self) -> dict[str, float]:
        """Of the eigenvalues' sizes, as `Spectrum` holds them."""
        finest, small, typical = quantiles(self._rows, self.of_eigenvalues)
        finest = finest if isinstance(self._matrix, Matrix) else 0.0
        return {"finest_row": finest, "small_row": small, "typical_row": typical}

    def are_drowned(self) -> bool:
        """Whether many rows lie below the rounding of a constant null vector, as in the Laplacian of a narrow kernel.

        That vector lives on the largest rows too, so no factorization is accurate on the scale of the small ones.
        """
        largest = self._rows.maximum(self.of_stiffness)
        if self._masses is not None or self.quantiles["small_row"] > EPSILON * largest:
            return False
        self._operator.multiply(np.ones(self._rows.size), sums := np.empty(self._rows.size))
        return self._rows.maximum(np.abs(sums)) <= _ROUNDINGS * largest

    @cached_property
    def _positive(self) -> Floats:
        finest = self.quantiles["finest_row"]
        if self._masses is not None:
            sizes = self.of_stiffness + (finest or 1.0) * self._masses
            return np.where(sizes > 0, sizes, 1.0)
        largest = self._rows.maximum(self.of_stiffness) or 1.0
        even = largest <= _EVEN_ROWS * finest
        return np.full(self._rows.size, largest) if even else np.maximum(self.of_stiffness, finest or 1)

    def at(self, shift: float) -> Floats:
        """Positive sizes of the rows of K − shift·M, by which a factorization scales them."""
        return self._positive + abs(shift) * (1.0 if self._masses is None else self._masses)

    @cached_property
    def stored(self) -> list[BlockMatrix]:
        """K, and M if there is one. They share the matrices' entries."""
        return [
            BlockMatrix(part.block, self._rows, 1) for part in (self._matrix, self._mass) if isinstance(part, Matrix)
        ]

    def magnitudes(self, vectors: Floats, values: Floats) -> Floats:
        """For each pair, ‖(|K| + |λ||M|)|v|‖ and |v|ᵀ(|K| + |λ||M|)|v|: the rounding in its residual and its value."""
        (stiffness, *mass), sizes = self.stored, as_block(vectors)
        total, weights = np.abs(sizes, out=sizes).copy(), np.abs(np.pad(values, (0, sizes.shape[1] - len(values))))
        if mass:
            mass[0].multiply(sizes, total, absolute=True)
        stiffness.multiply(sizes, total, addend=total, weights=weights, absolute=True)
        energies = self._rows.sum(column_dots(sizes, total))[: len(values)]
        if not self._lowest_mass:
            return np.c_[np.full(len(values), math.inf), energies]
        if self._masses is not None:
            total /= np.sqrt(np.where(self._masses > 0, self._masses, np.inf))[:, None]
        squares = self._rows.sum(column_dots(total, total))[: len(values)]
        return np.c_[np.sqrt(squares / self._lowest_mass), energies]
