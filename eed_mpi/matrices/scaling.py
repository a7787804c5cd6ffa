"""New matrices from old ones, whether stored or known only by their product."""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from eed_mpi.matrices.entries import by_cached_rows
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.precision import DOUBLE
from eed_mpi.matrices.rows import Floats

Either = TypeVar("Either", bound=Matrix | MatrixFree)


def scaled(matrix: Either, scaling: Floats) -> Either:
    """S·A·S for a diagonal S, of which this rank gives its part. It is exactly as symmetric as A. Collective."""
    if isinstance(matrix, MatrixFree):

        def multiply(x: Floats, out: Floats) -> None:
            matrix.multiply(scaling * x, out)
            out *= scaling

        return cast(Either, replace(matrix, multiply=multiply))
    assert isinstance(matrix, Matrix)
    ghosts, block = Ghosts(matrix.rows, matrix.block), matrix.block.copy()
    of_columns, lengths = ghosts.fetch(scaling), np.diff(block.indptr)

    def scale(rows: slice, entries: slice) -> None:
        block.data[entries] *= np.repeat(scaling[rows], lengths[rows]) * of_columns.take(ghosts.block.indices[entries])

    by_cached_rows(block, scale)
    return cast(Either, replace(matrix, block=block))


def product_of(matrix: Matrix | MatrixFree) -> MatrixFree:
    """By SciPy for a stored matrix, which shares nothing with the kernel. Collective."""
    if isinstance(matrix, MatrixFree):
        return matrix
    ghosts = Ghosts(matrix.rows, matrix.block)
    return MatrixFree(
        matrix.rows, lambda x, out: np.copyto(out, ghosts.multiply(x)), matrix.name, is_complex=matrix.is_complex
    )


def combined(
    weight: float, matrix: Matrix | MatrixFree, other_weight: float, other: Matrix | MatrixFree
) -> Matrix | MatrixFree:
    """A weighted sum of two matrices on one layout. Collective."""
    if isinstance(matrix, Matrix) and isinstance(other, Matrix):
        return matrix.with_block(weight * matrix.block + other_weight * other.block)
    first, second = product_of(matrix), product_of(other)

    def multiply(x: Floats, out: Floats) -> None:
        first.multiply(x, out)
        second.multiply(x, addend := np.empty_like(out))
        out *= weight
        out += other_weight * addend

    precision = second.precision if first.precision is DOUBLE else first.precision
    return replace(
        first, multiply=multiply, precision=precision, takes_blocks=first.takes_blocks and second.takes_blocks
    )
