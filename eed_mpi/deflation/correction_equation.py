"""Solves (A − θ)t = r outside a nearly invariant subspace at the low end, for a block of residuals at once.

That system is definite, and only its first digits matter. So conjugate residuals solve it in single precision, under
a short Chebyshev polynomial. Eigenvalues are measured in widths of the spectrum.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from eed_mpi.kernels.block_matrix import BlockMatrix, padded_width
from eed_mpi.kernels.conjugate_residuals import ConjugateResiduals
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import starting
from eed_mpi.problems.problem import Problem


def _richardson_steps(degree: int) -> list[float]:
    """From Chebyshev roots, which begin as near 0 as the degree resolves. Leja's order keeps partial products small."""
    least = 0.5 / degree**2
    roots = list(least + (1 - least) * np.cos(np.pi * (np.arange(degree) + 0.5) / degree / 2) ** 2)
    taken = [roots.pop(0)]
    while roots:
        taken.append(roots.pop(int(np.abs(np.subtract.outer(roots, taken)).prod(axis=1).argmax())))
    return [1 / root for root in taken]


class CorrectionEquation:
    """Collective throughout."""

    def __init__(self, problem: Problem, most: int, width: float, must_stop: Callable[[], bool]) -> None:
        """For blocks of up to `most` residuals. `width` is that of the spectrum."""
        assert isinstance(problem.matrix, Matrix)
        self._problem, self._must_stop = problem, must_stop
        self._solver = ConjugateResiduals(problem.rows, padded_width(most))
        scaling = np.full(problem.rows.size, width**-0.5)
        self._matrix = BlockMatrix(problem.matrix.block, problem.rows, 1).in_single_precision(scaling, scaling)

    def _multiply(self, x: Any, out: Any, times: float, weights: Any, carried: Any = None) -> Any:
        self._matrix.multiply(x, out, times * self._problem.sign, x, weights, carried)
        self._problem.block_products += x.shape[1]
        return out

    def _search(self, values: Floats, steps: list[float]) -> tuple[Any, Any]:
        """The polynomial times the residuals, and its image.

        Each iterate is divided by its step, so that the kernel adds the residuals as they are.
        """
        search = residuals = self._solver.residual
        room = self._solver.room
        for last, step in pairwise(steps):
            search = self._multiply(search, room[0], -last, last / step + last * values, residuals)
            room.reverse()
        return search, self._multiply(search, room[0], 1.0, -values)

    def _project(self, vectors: Any, lower: Any) -> None:
        """With a vector in each row, BLAS combines them faster than `along` does for a block."""
        space = self._problem.space
        overlaps = space.project(lower, np.ascontiguousarray(vectors) if space.is_complex else vectors)
        vectors -= space.combine(overlaps.T, lower)

    def solve(self, residuals: Any, values: Floats, shares: Floats, schedule: starting.Schedule, lower: Any) -> Any:
        """For unit residuals outside the subspace, until each has fallen to its share. In their place.

        `lower` are the subspace's vectors up to the highest of the `values`, which the products magnify.
        """
        steps = _richardson_steps(schedule.degree)
        solver, places = self._solver, np.resize(np.arange(len(values)), padded_width(len(values)))
        solver.start(residuals[places].T)
        for step in range(schedule.most_steps):
            if step and not step % schedule.steps_between_projections:
                self._project(solver.residual.T, lower)
                self._project(solver.direction_image.T, lower)
            is_open = solver.step(*self._search(values[places], steps)) > shares[places] ** 2
            if not is_open.any() or self._must_stop():
                break
            if 2 * (width := padded_width(is_open.sum())) <= len(places):
                residuals[places], kept = solver.solution.T, np.argsort(~is_open, kind="stable")[:width]
                solver.narrow_to(kept)
                places = places[kept]
        residuals[places] = solver.solution.T
        if 2 * (step + 1) > schedule.steps_between_projections:
            self._project(residuals, lower)
        return residuals
