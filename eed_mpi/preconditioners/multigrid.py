"""One V-cycle on a whole block, in single precision. It is a fixed, symmetric and positive definite operator.

Every level is scaled to a unit diagonal, which makes its smoother a plain polynomial and keeps it within range.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.kernels.block_matrix import WIDTH_STEP, BlockMatrix, new_block, tile_side
from eed_mpi.matrices.entries import exchange, on_rank_0
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.preconditioners.hierarchy import Hierarchy
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.threads import each_stretch

_DEGREES = (3, 4)  # of the smoother: on the finest level, and on the others
_NORM_STEPS, _NORM_MARGIN = 10, 1.1
_LARGEST_DENSE = 2000  # rows of a coarsest level. One that is larger is only smoothed
_NULL = 1e-7  # of a diagonal entry: less is rounding, as where one aggregate covers a whole free body
# The coarsest level's eigenvalues are raised to a share of a low one, so that null vectors are not magnified.
_REFERENCE_PLACE, _LEAST_SHARE = 32, 0.03


@dataclass(frozen=True)
class _Level:
    rows: Rows
    matrix: BlockMatrix
    steps: tuple[float, ...]  # of Richardson's iteration
    prolongator: BlockMatrix | None = None
    restrictor: BlockMatrix | None = None


def _smoother_steps(matrix: BlockMatrix, rows: Rows, degree: int) -> tuple[float, ...]:
    """From the roots of a Chebyshev polynomial of the fourth kind. Collective."""
    x, product = (new_block(rows.size, WIDTH_STEP, np.float32) for _ in range(2))

    def multiply(vector: Floats, out: Floats) -> None:
        x[:, 0] = vector
        matrix.multiply(x, product)
        out[:] = product[:, 0]

    largest = float(Lanczos(rows, multiply, rows.random(0, 0, 0, 10), 1, 1e-7).run_to(_NORM_STEPS)[0][-1])
    roots = np.sin(np.pi * np.arange(1, degree + 1) / (2 * degree + 1)) ** 2
    return tuple(1 / (roots * _NORM_MARGIN * max(largest, 1.0)))


def _dense_inverse(matrix: Matrix, scaling: Floats) -> Any:
    """This rank's rows of it. Collective."""
    rows, whole, scaling = matrix.rows, on_rank_0(matrix.block, matrix.rows), matrix.rows.gather(scaling)

    def inverse() -> Any:
        values, vectors = np.linalg.eigh(scaling[:, None] * whole.toarray() * scaling)
        regular = values[values > _NULL]
        least = _LEAST_SHARE * regular[:_REFERENCE_PLACE].max() if len(regular) else 1.0
        return ((vectors / np.maximum(np.abs(values), least)) @ vectors.T).astype(np.float32)

    return on_root(rows.comm, inverse)[rows.start : rows.stop]


def _transposed(block: Any, rows: Rows, columns: Rows, side: int) -> Any:
    """This rank's rows of the transpose, in the same tiles. Collective."""
    if rows.comm.size == 1:
        return block.T.asformat(block.format)
    own = np.repeat(np.arange(len(block.indptr) - 1) + rows.start // side, np.diff(block.indptr))
    owners, tiles = columns.owners(side * block.indices), block.data.reshape(-1, side * side)
    places, others, *entries = exchange(rows.comm, owners, block.indices, own, *tiles.T)
    order = np.lexsort((others, places))
    pointers = np.r_[0, np.cumsum(np.bincount(places - columns.start // side, minlength=columns.size // side))]
    tiles = np.transpose(entries)[order].reshape(-1, side, side).transpose(0, 2, 1).copy()
    return scipy.sparse.bsr_matrix((tiles, others[order], pointers), (columns.size, rows.n))


class Multigrid:
    def __init__(self, matrix: Matrix, tiled: BlockMatrix, node_size: int, hierarchy: Hierarchy) -> None:
        """`tiled` is the `matrix` for blocks. Collective."""
        self._rows, diagonal, coarse_size = matrix.rows, np.abs(matrix.diagonal()), hierarchy.node_size
        least = 1 / (matrix.rows.maximum(1 / diagonal[diagonal > 0]) or 1.0)
        self._scaling = scaling = np.maximum(diagonal, least) ** -0.5
        self._largest_scale = least**-0.5
        self._levels: list[_Level] = []
        self._work: list[Any] = []  # three blocks for each level
        for coarse in [*hierarchy.levels, None]:
            single = tiled.in_single_precision(scaling, scaling)
            steps = _smoother_steps(single, matrix.rows, _DEGREES[bool(self._levels)])
            if coarse is None:
                self._inverse = _dense_inverse(matrix, scaling) if matrix.n <= _LARGEST_DENSE else None
                self._levels.append(_Level(matrix.rows, single, steps))
                break
            fine, rows, side = matrix.rows, Rows(matrix.rows.comm, coarse.offsets), tile_side(node_size, coarse_size)
            matrix = Matrix(rows, coarse.matrix, 0, "")
            below = np.maximum(matrix.diagonal(), _NULL * least) ** -0.5
            transfers = (
                BlockMatrix(coarse.prolongator, rows, side).in_single_precision(1 / scaling, below),
                BlockMatrix(_transposed(coarse.prolongator, fine, rows, side), fine, side).in_single_precision(
                    below, 1 / scaling
                ),
            )
            self._levels.append(_Level(fine, single, steps, *transfers))
            scaling, node_size, tiled = below, coarse_size, BlockMatrix(matrix.block, rows, tile_side(coarse_size))

    def _cycle(self, number: int) -> Any:
        """For the right-hand sides in the level's first block."""
        level, (right, x, other) = self._levels[number], self._work[number]
        matrix, (first, second, *later) = level.matrix, level.steps
        if level.restrictor is None and self._inverse is not None:
            whole = Rows(level.rows.comm, level.rows.offsets * right.shape[1]).gather(right.ravel())
            return np.matmul(self._inverse, whole.reshape(-1, right.shape[1]), out=x)

        def smooth(steps: Sequence[float]) -> None:
            nonlocal x, other
            for step in steps:
                matrix.multiply(x, other, -step, right, step, x)
                x, other = other, x

        matrix.multiply(right, x, -first * second, right, first + second)  # two steps from zero
        smooth(later)
        if level.restrictor is not None and level.prolongator is not None:
            matrix.multiply(x, other, -1.0, right)
            level.restrictor.multiply(other, self._work[number + 1][0])
            level.prolongator.multiply(self._cycle(number + 1), x, carried=x)
        smooth(level.steps)
        return x

    def __call__(self, block: Floats, out: Floats) -> None:
        """Collective."""
        if not self._work or self._work[0][0].shape != block.shape:
            self._work.clear()
            self._work += [
                [new_block(each.rows.size, block.shape[1], np.float32) for _ in range(3)] for each in self._levels
            ]
        size = math.sqrt(self._rows.agreed(self._rows.dot(block.ravel(), block.ravel()))) * self._largest_scale or 1.0
        each_stretch(np.multiply, block, self._scaling[:, None] / size, out=self._work[0][0])
        each_stretch(np.multiply, self._cycle(0), self._scaling[:, None] * size, out=out)
