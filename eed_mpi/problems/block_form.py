"""A problem as a block solver works on it: with a vector in each column, and each node's neighbours close by."""

from typing import Any

import numpy as np

from eed_mpi.kernels.block_matrix import BlockMatrix, column_dots, new_block, tile_side
from eed_mpi.kernels.products import Operator, multiply_all
from eed_mpi.kernels.tall import tall_combine, tall_inner
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.nodes import tile_fill
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.threads import each_stretch
from eed_mpi.runtime.turns import cached_property

_LEAST_FILL = 0.4  # of its tiles, for a matrix to be stored in them


class _ByColumns:
    """The same product as `BlockMatrix`'s, for an operator."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def multiply(self, x: Floats, out: Floats, addend: Floats | None = None, weights: Any = 1.0) -> None:
        """Collective."""
        products = multiply_all(self._operator, np.ascontiguousarray(x.T), np.empty(x.shape[::-1]))
        out[:] = products.T if addend is None else products.T + weights * addend


def _times_i(block: Floats) -> Floats:
    """The real and the imaginary part of an entry are adjacent rows."""
    turned = np.empty_like(block)
    turned[0::2], turned[1::2] = -block[1::2], block[0::2]
    return turned


class BlockForm:
    """Collective throughout."""

    def __init__(self, problem: Problem, node_size: int, order: Indices | None, stiffness: Matrix | MatrixFree) -> None:
        """Row i here is the problem's row `order[i]` on the same rank. `stiffness` is in that order already."""
        self.problem, self.rows, self._order, self._side = problem, problem.rows, order, tile_side(node_size)
        self._places = None if order is None else np.argsort(order)
        self._stiffness: Matrix | MatrixFree | None = stiffness
        self._mass = None
        if (mass := problem.mass_matrix) is not None:
            if isinstance(mass, Matrix) and problem.space.added is not None:
                mass = mass.with_block(mass.block + diagonal_block(problem.space.added, self.rows))
            self._mass = self._product(in_order(mass, order), problem.space.mass)

    @cached_property
    def stiffness(self) -> Any:
        matrix, self._stiffness = self._stiffness, None  # it may be a reordered copy
        assert matrix is not None
        return self._product(matrix, self.problem.operator)

    @cached_property
    def _weights(self) -> Floats:
        return self.from_problem(self.problem.space.residual_weights())

    def _product(self, matrix: Matrix | MatrixFree, operator: Any) -> Any:
        if isinstance(matrix, MatrixFree):
            return _ByColumns(operator)
        is_tiled = self._side > 1 and tile_fill(matrix.block, self.rows, self._side) >= _LEAST_FILL
        return BlockMatrix(matrix.block, self.rows, self._side if is_tiled else 1)

    def new(self, width: int) -> Floats:
        return new_block(self.rows.size, width)

    def from_problem(self, block: Floats) -> Floats:
        """A vector or a block, from the problem's order of the rows."""
        return block if self._order is None else block.take(self._order, axis=0)

    def to_problem(self, block: Floats) -> Floats:
        return block if self._places is None else block.take(self._places, axis=0)

    def multiply(self, x: Floats, out: Floats, addend: Floats | None = None, weights: Any = 1.0) -> Floats:
        """out = Kx + weights·addend, with a weight for each column."""
        self.stiffness.multiply(x, out, addend=addend, weights=weights)
        if isinstance(self.stiffness, BlockMatrix):  # an operator counts its own
            self.problem.block_products += x.shape[1]
        return out

    def weigh(self, x: Floats, room: Floats) -> Floats:
        """Its product with the metric, in the `room`, or x itself if there is no mass matrix."""
        if self._mass is None:
            return x
        self._mass.multiply(x, room)
        return room

    def dots(self, left: Floats, right: Floats) -> Floats:
        """Of each column with its counterpart."""
        return self.rows.sum(column_dots(left, right))

    def residual_norms(self, residuals: Floats) -> Floats:
        """At least (rᵀM⁻¹r)^(1/2), for each column."""
        return np.sqrt(self.rows.sum(np.einsum("ij,ij,i->j", residuals, residuals, self._weights)))

    def _parts(self, blocks: list[Floats]) -> tuple[list[Floats], Indices, Indices]:
        """Complex blocks with their real and imaginary parts side by side, and the columns in which those are."""
        widths = np.array([block.shape[1] for block in blocks])
        real = np.arange(widths.sum()) + np.repeat(np.cumsum(widths) - widths, widths)
        return [block.reshape(-1, 2 * block.shape[1]) for block in blocks], real, real + np.repeat(widths, widths)

    def inner(self, left: list[Floats], right: list[Floats]) -> Any:
        """leftᴴ·right, where the blocks of a list stand side by side."""
        if not self.problem.is_complex:
            return self.rows.sum(tall_inner(left, right))
        (left, real, imaginary), (right, other_real, other_imaginary) = self._parts(left), self._parts(right)
        products = self.rows.sum(tall_inner(left, right))
        products = products[real] - 1j * products[imaginary]
        return products[:, other_real] + 1j * products[:, other_imaginary]

    def combine(self, source: list[Floats], coefficients: Any, target: list[Floats]) -> None:
        """target = source·coefficients."""
        if not self.problem.is_complex:
            return tall_combine(source, coefficients, target)
        (source, real, imaginary), (target, other_real, other_imaginary) = self._parts(source), self._parts(target)
        both, expanded = np.empty((2 * len(real), len(other_real)), complex), np.empty(2 * np.array(coefficients.shape))
        both[real], both[imaginary] = coefficients, 1j * coefficients
        expanded[:, other_real], expanded[:, other_imaginary] = both.real, both.imag
        tall_combine(source, expanded, target)

    def along(self, vectors: Floats, weights: Any, weighed: Floats) -> Floats:
        """V·diag(weights)·Vᴴ times a block, where the `vectors` are V as the problem keeps it."""
        return self.from_problem(along(self.problem, vectors, np.reshape(weights, (-1, 1)), self.to_problem(weighed)))


def along(problem: Problem, vectors: Floats, weights: Any, block: Floats) -> Floats:
    """V·weights·Vᴴ times a block in the problem's own order. Collective."""
    total, overlaps = np.empty(block.shape), weights * problem.rows.inner(vectors, block.T)
    each_stretch(lambda own, out: np.matmul(own, overlaps, out=out), vectors.T, out=total)
    if problem.is_complex:
        total -= _times_i(vectors.T @ (weights * problem.rows.sum(vectors @ _times_i(block))))
    return total


def in_order(matrix: Matrix | MatrixFree, order: Indices | None) -> Matrix | MatrixFree:
    """With each rank's rows in this order among themselves. Collective."""
    if order is None:
        return matrix
    assert isinstance(matrix, Matrix)
    rows = matrix.rows
    ghosts = Ghosts(rows, matrix.block)
    block, places = ghosts.block[order], ghosts.fetch(rows.start + np.argsort(order))
    columns = places.astype(matrix.block.indices.dtype).take(block.indices)
    return matrix.with_block(type(block)((block.data, columns, block.indptr), matrix.block.shape))
