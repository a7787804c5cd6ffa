"""Checks without a factorization that no eigenvalue below t is missing, by conjugate gradients from random vectors.

The deflated operator C = K − tM + MV̂ΣV̂ᵀM is positive definite only if V̂ holds every pair below t.
A direction p with pᵀCp ≤ 0 therefore shows a missing pair. While there is none, the residual polynomials have
positive roots, so every residual keeps all of its part along any eigenvector of TC whose eigenvalue is not positive.
That part is a normal variable, whose variance is at least ω if the draw is D^(1/2)·g and T is at least ωD⁻¹.
So a small residual is improbable if a pair is missing, and independent columns multiply their odds. It is no proof.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eed_mpi.certificate.probe import MISS_PROBABILITY
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.kernels.block_matrix import WIDTH_STEP
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Ending

_JACOBI_SHARE = 0.1  # ω
_LEAST_DEFLATED = 0.03  # of the block's highest value: where C puts a pair that lies at 0
_ASYMMETRY = 1e-4  # of a preconditioner; single precision gives less
_STALL_STEPS = 60  # in which the odds must improve tenfold


@dataclass(frozen=True)
class Probed:
    ending: Ending  # CLEAR; CONVERGED if a pair is missing; STALLED if it cannot tell; INTERRUPTED
    directions: Floats | None = None  # towards the missing pairs


class BlockProbe:
    """For one threshold, on the solver's form and with its preconditioner. Collective throughout."""

    def __init__(self, solver: Lobpcg, vectors: Floats, values: Floats, threshold: float) -> None:
        """`vectors` and `values` are the deflated pairs. The solver's own Ritz values must lie above the threshold."""
        self._solver, self._form, self._vectors, self._threshold = solver, solver.form, vectors, threshold
        ritz = solver.values[np.isfinite(solver.values)]
        origin = min(0.0, values.min(initial=threshold), ritz.min(initial=threshold))
        # Each pair goes to where the preconditioner expects it, so that it slows nothing down.
        least = _LEAST_DEFLATED * (max(threshold, ritz.max(initial=threshold), values.max(initial=origin)) - origin)
        self._shifts = threshold - values + np.maximum(values - origin, least)
        # The next eigenvalues are C's lowest. Their Ritz vectors join the preconditioner, never the operator.
        self._lifts = 1 / (np.maximum(solver.values - threshold, solver.descents) + 1e-9 * least)[:, None]
        self._sizes = self._form.from_problem(self._form.problem.sizes.at(0.0))[:, None]
        self._jacobi, self._spare, self._scale = _JACOBI_SHARE / self._sizes, self._form.new(WIDTH_STEP), 1.0

    def _multiply(self, directions: Floats, out: Floats) -> Floats:
        form = self._form
        pulled = form.along(self._vectors, self._shifts, form.weigh(directions, self._spare))
        pulled -= self._threshold * directions
        return form.multiply(directions, out, form.weigh(pulled, self._spare))

    def _precondition(self, residuals: Floats, out: Floats) -> Floats:
        form, ritz = self._form, self._solver.vectors
        self._solver.precondition(residuals, out)
        lifted = self._lifts * form.inner([ritz], [residuals])
        mixing = np.r_[lifted, self._scale * np.eye(WIDTH_STEP), np.eye(WIDTH_STEP)]
        form.combine([ritz, out, np.multiply(residuals, self._jacobi, out=self._spare)], mixing, [out])
        return out

    def _is_symmetric_and_definite(self, residuals: Floats, products: Floats) -> bool:
        """As far as one block shows. Also finds the scale on which the preconditioner is about K⁻¹."""
        form = self._form
        self._solver.precondition(residuals, products)
        gram = form.inner([residuals], [products]).real
        energy = form.dots(
            products, form.multiply(products, self._spare, form.weigh(products, self._spare), -self._threshold)
        )
        trace, asymmetry = gram.trace(), np.abs(gram - gram.T).max()
        self._scale = form.rows.agreed(trace / energy.sum() if energy.sum() > 0 else 1.0)
        # Two random vectors meet in about 1/√n of what each gives with itself.
        is_symmetric = asymmetry <= _ASYMMETRY * trace / math.sqrt(form.rows.n)
        return form.rows.agreed(bool((gram.diagonal() > 0).all() and is_symmetric))

    def run(self, normals: Floats, must_stop: Callable[[], bool]) -> Probed:
        """From a block of standard normal numbers."""
        form, (residuals, directions, work) = self._form, (self._form.new(WIDTH_STEP) for _ in range(3))
        np.multiply(normals, np.sqrt(self._sizes), out=residuals)
        is_usable = self._is_symmetric_and_definite(residuals, work)
        squares, sums, best, idle = np.full(WIDTH_STEP, np.inf), np.zeros(WIDTH_STEP), math.inf, 0
        while is_usable and idle < _STALL_STEPS:
            last, squares = squares, form.rows.agreed(form.dots(residuals, self._precondition(residuals, work)))
            if not (squares >= 0).all():
                break
            # A mean of the residuals so far keeps that part too, and the best one has this length.
            sums += 1 / np.maximum(squares, 1e-300)
            odds = float(np.log(np.minimum(1, np.sqrt(2 / math.pi / _JACOBI_SHARE / sums))).sum())
            if odds <= math.log(MISS_PROBABILITY):
                return Probed(Ending.CLEAR)
            progress = -float(np.log(sums).sum())
            best, idle = (progress, 0) if progress < best - WIDTH_STEP else (best, idle + 1)
            directions *= squares / np.maximum(last, 1e-300)
            directions += work
            curvatures = form.rows.agreed(form.dots(directions, self._multiply(directions, work)))
            if (is_negative := (curvatures <= 0) & (squares > 0)).any():
                return Probed(Ending.CONVERGED, directions.T[is_negative])
            work *= squares / np.maximum(curvatures, 1e-300)
            residuals -= work
            form.problem.block_steps += 1
            if must_stop():
                return Probed(Ending.INTERRUPTED)
        return Probed(Ending.STALLED)
