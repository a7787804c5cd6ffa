"""Newton's method for a nearly invariant subspace X at the low end of a standard problem, with no factorization.

Each vector gets the correction t that solves (A − θ)t = −r outside X, as in Jacobi-Davidson (Sleijpen and van der
Vorst, SIAM J. Matrix Anal. Appl. 17, 1996). Rayleigh-Ritz then removes the parts XᵀR of the residuals. The
corrections change those only in the second order, so it needs no further product with A.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.deflation.correction_equation import CorrectionEquation
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import starting
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.ritz import rayleigh_ritz
from eed_mpi.runtime.agreement import on_root

_CHUNK, _BLOCK = 64, 32  # vectors in one dense product, and in one sparse product
_CACHED = 8  # exact residuals held at once
_MOST_ROUNDS = 5
_ORTHONORMAL = 1e-5  # vectors that are less so give no projection, and must pass through Rayleigh-Ritz first


class SubspaceCorrection:
    """Collective throughout."""

    def __init__(self, problem: Problem, count: int, width: float, must_stop: Callable[[], bool]) -> None:
        """For so many vectors. `width` is that of the spectrum."""
        self._problem, self._width, self._must_stop = problem, width, must_stop
        self._equation = CorrectionEquation(problem, min(count, _BLOCK), width, must_stop)
        self._room: Any = np.empty((min(count, _CHUNK), problem.rows.size), np.float32)

    def _residuals(self, vectors: Floats, subspace: Any) -> tuple[Floats, Any, Any, Floats]:
        """Their values and residuals R, then XᵀR, and the norms of the rest of R. R is in widths of the spectrum."""
        problem, space = self._problem, self._problem.space
        residuals, (values, squares) = self._room[: len(vectors)], np.empty((2, len(vectors)))
        for first in range(0, len(vectors), _CACHED):
            part = slice(first, first + _CACHED)
            values[part] = problem.fill_residuals(vectors[part], exact := np.empty(vectors[part].shape))
            np.multiply(exact, 1 / self._width, out=residuals[part], casting="same_kind")
            squares[part] = (space.norms(exact) / self._width) ** 2
        inside = space.project(subspace, residuals)
        outside = np.sqrt(np.maximum(squares - np.sum(np.abs(inside) ** 2, axis=0), _ORTHONORMAL * squares))
        values, inside, outside = problem.rows.agreed((values, inside, outside))
        return values, residuals, inside, outside

    def _round(self, vectors: Floats, subspace: Any, values: Floats, wanted: int, aim: float) -> tuple[Any, float]:
        """Correct the `wanted` vectors, and all values, in place. Gives XᵀR, and the residual that may be left."""
        space, agreed, width, count = self._problem.space, self._problem.rows.agreed, self._width, len(vectors)
        coupling, (norms, shares, lengths) = np.empty((count, count), space.scalar), np.zeros((3, count))
        for stop in range(count, 0, -_CHUNK):  # the highest values set the gaps of all others
            part = slice(first := max(0, stop - _CHUNK), stop)
            values[part], residuals, inside, norms[part] = self._residuals(vectors[part], subspace)
            coupling[:, part], gaps = inside, starting.gaps_above(np.sort(values)) / width
            spoilt = np.linalg.norm(inside, axis=0) / gaps[part]
            shares[part] = starting.shares_to_correct(norms[part], aim / width, spoilt)
            failing = first + np.flatnonzero(shares[first : min(stop, wanted)] < 1)
            for block in np.split(failing, range(len(failing) % _BLOCK, len(failing), _BLOCK)):
                if not len(block) or self._must_stop():
                    continue
                units = residuals[block - first] - space.combine(inside[:, block - first].T, subspace)
                units /= np.float32(norms[block, None])
                height = float(values[block].max() - values.min()) / width
                schedule = starting.correction_schedule(gaps[block], shares[block], height, norms[block].max())
                lower = subspace[: block[-1] + 1]
                with np.errstate(all="ignore"):
                    corrections = self._equation.solve(units, values[block] / width, shares[block], schedule, lower)
                    lengths[block] = agreed(np.fmin(norms[block] * space.norms(corrections), 1))
                for number, correction in zip(block, corrections, strict=True):
                    if lengths[number] < 1:  # or the system is nearly singular, as where X lacks an eigenvector
                        vectors[number] -= norms[number] * correction
        second_order = np.linalg.norm(coupling * lengths[:, None], axis=0) + norms.max() * lengths
        return width * coupling, width * float(np.hypot(shares * norms, second_order)[:wanted].max(initial=0))

    def improve(self, vectors: Floats, values: Floats, wanted: int, aim: float) -> Floats:
        """Ritz vectors in place of these, whose `values` ascend. The first `wanted` ones should meet the `aim`."""
        space, rows = self._problem.space, self._problem.rows
        subspace: Any = vectors.astype(np.float32)
        skew = np.abs(space.project(subspace, subspace) - np.eye(len(vectors))).max()
        is_orthonormal = rows.agreed(bool(skew <= _ORTHONORMAL))
        for _ in range(_MOST_ROUNDS):
            coupling, left = self._round(vectors, subspace, values, wanted if is_orthonormal else 0, aim)
            energy = (gram := space.inner(vectors, vectors)) * values + coupling
            values, mixing = on_root(rows.comm, partial(rayleigh_ritz, gram, energy))
            vectors = space.rotate(mixing.T, vectors)
            if (is_orthonormal and left <= aim) or self._must_stop() or not len(vectors):
                break
            is_orthonormal = True
            np.copyto(subspace := subspace[: len(vectors)], vectors, casting="same_kind")
        return vectors
