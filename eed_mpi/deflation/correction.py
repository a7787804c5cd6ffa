"""Newton's method for a nearly invariant subspace at the low end of a standard problem, with no factorization.

After Rayleigh-Ritz, each vector x gets the correction t ⟂ X that solves (A − θ)t = −r, as in Jacobi-Davidson
(Sleijpen and van der Vorst, SIAM J. Matrix Anal. Appl. 17, 1996). That system is definite, and only its first digits
matter. So conjugate gradients solve it in single precision, for a block at a time, under a Chebyshev polynomial.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from eed_mpi.deflation.refinement import rayleigh_ritz
from eed_mpi.kernels.block_matrix import WIDTH_STEP, BlockMatrix, new_block
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import starting
from eed_mpi.problems.block_form import along
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.agreement import on_root

_WIDTH, _AT_ONCE = 32, 56  # vectors in a block, and in one dense product
_MOST_ROUNDS = 3
_LEAST_SHARE = 1e-4  # of a residual, that one round can leave in single precision


def _richardson_steps(least: float, degree: int) -> list[float]:
    """From the Chebyshev roots between `least` and 1. Leja's order keeps every partial product small."""
    roots = list(least + (1 - least) * np.cos(np.pi * (np.arange(degree) + 0.5) / degree / 2) ** 2)
    taken = [roots.pop(0)]
    while roots:
        taken.append(roots.pop(int(np.abs(np.subtract.outer(roots, taken)).prod(axis=1).argmax())))
    return [1 / root for root in taken]


class SubspaceCorrection:
    """Collective throughout. Inside, eigenvalues are measured in widths of the spectrum."""

    def __init__(self, problem: Problem, width: float, must_stop: Callable[[], bool]) -> None:
        assert isinstance(problem.matrix, Matrix)
        self._problem, self._rows, self._width, self._must_stop = problem, problem.rows, width, must_stop
        scaling = np.full(problem.rows.size, width**-0.5)
        self._matrix = BlockMatrix(problem.matrix.block, problem.rows, 1).in_single_precision(scaling, scaling)
        self._subspace: Any = None

    def _dots(self, left: Any, right: Any) -> Any:
        return self._rows.agreed(self._rows.sum(np.einsum("ij,ij->j", left, right)))

    def _multiply(self, x: Any, out: Any, times: float, weights: Any, carried: Any = None) -> Any:
        self._matrix.multiply(x, out, times * self._problem.sign, x, weights, carried)
        self._problem.block_products += x.shape[1]
        return out

    def _precondition(self, residuals: Any, values: Floats, steps: list[float]) -> Any:
        """Each iterate is divided by its step, so that the kernel adds the residuals as they are."""
        current, blocks = residuals, [new_block(len(residuals), len(values), np.float32) for _ in range(2)]
        for number, (last, step) in enumerate(pairwise(steps)):
            current = self._multiply(current, blocks[number % 2], -last, last / step + last * values, residuals)
        current -= along(self._problem, self._subspace, np.float32(1), current)
        return current

    def _solve(self, residuals: Floats, values: Floats, gaps: Floats, shares: Floats) -> Any:
        """(A − θ)⁻¹r for unit residuals, until each has fallen to its share."""
        least, degree, iterations = starting.correction_polynomial(gaps, shares)
        steps, places = (
            _richardson_steps(least, degree),
            np.resize(np.arange(len(values)), -(-len(values) // WIDTH_STEP) * WIDTH_STEP),
        )
        left, total, directions = (new_block(self._rows.size, len(places), np.float32) for _ in range(3))
        left[:], solutions = residuals[places].T, np.empty(residuals.shape, np.float32)
        squares = first = np.full(len(places), np.inf, np.float32)
        for iteration in range(iterations):
            smoothed = self._precondition(left, values[places], steps)
            last, squares = squares, self._dots(left, smoothed)
            first = first if iteration else squares
            directions *= squares / np.where(last > 0, last, np.inf)
            directions += smoothed
            product = self._multiply(directions, smoothed, 1.0, -values[places])
            curvatures = self._dots(directions, product)
            lengths = squares / np.where(curvatures > 0, curvatures, np.inf)
            total += lengths * directions
            left -= lengths * product
            is_open = (np.minimum(self._dots(left, left), squares / np.maximum(first, 1e-30)) > shares[places] ** 2) & (
                lengths > 0
            )
            if not is_open.any() or self._must_stop():
                break
            if (width := -(-is_open.sum() // WIDTH_STEP) * WIDTH_STEP) < len(places):
                solutions[places], kept = total.T, np.argsort(~is_open, kind="stable")[:width]
                left, total, directions = (block.take(kept, axis=1) for block in (left, total, directions))
                places, squares, first = places[kept], squares[kept], first[kept]
        solutions[places] = total.T
        return solutions

    def _rayleigh_ritz(self, vectors: Floats) -> tuple[Floats, Floats, Floats]:
        """The Ritz vectors, their values and their residuals."""
        problem, space = self._problem, self._problem.space
        gram, residuals = space.inner(vectors, vectors), np.empty_like(vectors)
        problem.fill_residuals(vectors, residuals, np.zeros(len(vectors)))
        energy = np.zeros_like(gram)
        for first in range(0, len(vectors), _AT_ONCE):  # one triangle, since it is symmetric
            part = slice(first, first + _AT_ONCE)
            energy[: part.stop, part] = space.project(vectors[: part.stop], residuals[part])
        energy = np.triu(energy) + np.triu(energy, 1).conj().T
        vectors = space.combine(on_root(self._rows.comm, lambda: rayleigh_ritz(gram, energy)).T, vectors)
        residuals = residuals[: len(vectors)]
        return vectors, self._rows.agreed(problem.fill_residuals(vectors, residuals)), residuals

    def improve(self, vectors: Floats, wanted: int, aim: float) -> Floats:
        """Ritz vectors, of which the lowest `wanted` ones should have residuals below the `aim`."""
        for _ in range(_MOST_ROUNDS):
            vectors, values, residuals = self._rayleigh_ritz(vectors)
            norms, gaps = self._rows.agreed(self._problem.space.norms(residuals)), starting.gaps_above(values)
            if not len(failing := np.flatnonzero(norms[:wanted] > aim)) or self._must_stop():
                break
            self._subspace, lengths = vectors.astype(np.float32), np.zeros(len(vectors))
            for chunk in np.split(failing, range((len(failing) - 1) % _WIDTH + 1, len(failing), _WIDTH)):
                shares = np.maximum(starting.CORRECTED_SHARE * aim / norms[chunk], _LEAST_SHARE)
                units, sizes = residuals[chunk] / norms[chunk, None], norms[chunk] / self._width
                corrections = self._solve(units, values[chunk] / self._width, gaps[chunk] / self._width, shares)
                vectors[chunk] -= sizes[:, None] * corrections
                lengths[chunk] = sizes * self._problem.space.norms(corrections)
            # Corrections overlap one another, and deflation would magnify that by the spectrum's width.
            is_orthogonal = self._width * lengths.max() * np.linalg.norm(lengths) < aim
            if self._rows.agreed(is_orthogonal and norms[:wanted].max() * _LEAST_SHARE < aim):
                return vectors
        else:
            vectors = self._rayleigh_ritz(vectors)[0]
        return vectors
