"""Solves (A − θ)t = r outside a nearly invariant subspace at the low end, for a block of residuals at once.

That system is definite, and only its first digits matter. So conjugate gradients solve it in single precision, under
a Chebyshev polynomial. Eigenvalues are measured in widths of the spectrum.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from eed_mpi.kernels.block_matrix import BlockMatrix, new_block, padded_width
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import starting
from eed_mpi.problems.problem import Problem


def _richardson_steps(least: float, degree: int) -> list[float]:
    """From the Chebyshev roots between `least` and 1. Leja's order keeps every partial product small."""
    roots = list(least + (1 - least) * np.cos(np.pi * (np.arange(degree) + 0.5) / degree / 2) ** 2)
    taken = [roots.pop(0)]
    while roots:
        taken.append(roots.pop(int(np.abs(np.subtract.outer(roots, taken)).prod(axis=1).argmax())))
    return [1 / root for root in taken]


class CorrectionEquation:
    """Collective throughout."""

    def __init__(self, problem: Problem, width: float, must_stop: Callable[[], bool]) -> None:
        """`width` is that of the spectrum."""
        assert isinstance(problem.matrix, Matrix)
        self._problem, self._rows, self._must_stop = problem, problem.rows, must_stop
        scaling = np.full(problem.rows.size, width**-0.5)
        self._matrix = BlockMatrix(problem.matrix.block, problem.rows, 1).in_single_precision(scaling, scaling)

    def _dots(self, left: Any, right: Any) -> Any:
        return self._rows.agreed(self._rows.sum(np.einsum("ij,ij->j", left, right)))

    def _multiply(self, x: Any, out: Any, times: float, weights: Any, carried: Any = None) -> Any:
        self._matrix.multiply(x, out, times * self._problem.sign, x, weights, carried)
        self._problem.block_products += x.shape[1]
        return out

    def _precondition(self, residuals: Any, values: Floats, steps: list[float], lower: Any) -> Any:
        """Each iterate is divided by its step, so that the kernel adds the residuals as they are."""
        space, current = self._problem.space, residuals
        blocks = [new_block(len(residuals), len(values), np.float32) for _ in range(2)]
        for number, (last, step) in enumerate(pairwise(steps)):
            current = self._multiply(current, blocks[number % 2], -last, last / step + last * values, residuals)
        # With a vector in each row, BLAS combines them faster than `along` does for a block.
        current -= space.combine(space.project(lower, current.T.copy() if space.is_complex else current.T).T, lower).T
        return current

    def solve(self, residuals: Any, values: Floats, gaps: Floats, shares: Floats, lower: Any) -> Any:
        """For unit residuals, until each has fallen to its share.

        `lower` are the subspace's vectors up to the highest of the `values`, which the polynomial magnifies.
        """
        least, degree, iterations = starting.correction_polynomial(gaps, shares)
        steps, places = _richardson_steps(least, degree), np.resize(np.arange(len(values)), padded_width(len(values)))
        left, total, directions = (new_block(self._rows.size, len(places), np.float32) for _ in range(3))
        left[:], solutions = residuals[places].T, np.empty(residuals.shape, np.float32)
        squares = first = np.full(len(places), np.inf, np.float32)
        for iteration in range(iterations):
            smoothed = self._precondition(left, values[places], steps, lower)
            last, squares = squares, self._dots(left, smoothed)
            first = first if iteration else squares
            directions *= squares / np.where(last > 0, last, np.inf)
            directions += smoothed
            product = self._multiply(directions, smoothed, 1.0, -values[places])
            curvatures = self._dots(directions, product)
            lengths = squares / np.where(curvatures > 0, curvatures, np.inf)
            total += lengths * directions
            left -= lengths * product
            # Part of the residual lies within the subspace, and stays. The preconditioned one leaves that out.
            fallen = np.minimum(self._dots(left, left), squares / np.maximum(first, 1e-30))
            is_open = (fallen > shares[places] ** 2) & (lengths > 0)
            if not is_open.any() or self._must_stop():
                break
            if (width := padded_width(is_open.sum())) < len(places):
                solutions[places], kept = total.T, np.argsort(~is_open, kind="stable")[:width]
                left, total, directions = (block.take(kept, axis=1) for block in (left, total, directions))
                places, squares, first = places[kept], squares[kept], first[kept]
        solutions[places] = total.T
        return solutions
