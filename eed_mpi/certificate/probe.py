"""Judges a run from a fresh random start, whose purpose is to show that nothing is left. Plain NumPy.

Let x be an eigenvector with its value at or below the threshold t, and θ₁ ≤ θ₂ ≤ … the Ritz values,
all above t. Each restart filters the start vector by the polynomial whose roots are the discarded
Ritz values, which magnifies x's share by at least ∏(θᵢ − t)/(θᵢ − θ₁). The Lanczos relation caps that
share at ρ₁/(θ₁ − t) · ∏ᵢ₌₂(θᵢ − θ₁)/(θᵢ − t), where ρ₁ is the first residual. Together they bound the
share of x in the random start, which falls below δ/√n with probability about δ. It is no proof.
"""

import math

import numpy as np

from eed_mpi.eigensolvers.krylov_schur import RitzPairs, Stop
from eed_mpi.planning.outcomes import Ending

MISS_PROBABILITY = 1e-9


class Probe:
    def __init__(self, threshold: float, n: int, stall_steps: int) -> None:
        self._threshold, self._stall_steps = threshold, stall_steps
        self._log_share = 0.5 * math.log(n)  # from the restarts so far, times √n
        self._best, self._idle = math.inf, 0

    def __call__(self, ritz: RitzPairs, cut_short: Ending | None) -> Stop | None:
        inside = np.flatnonzero(ritz.values <= self._threshold)
        ending = (cut_short or Ending.CONVERGED) if len(inside) else (self._ending(ritz) or cut_short)
        return None if ending is None else Stop(ending, np.empty(0, int), inside)

    def _ending(self, ritz: RitzPairs) -> Ending | None:
        order = np.argsort(ritz.values, kind="stable")
        values, residual = ritz.values[order], ritz.residuals[order[0]]
        with np.errstate(divide="ignore"):
            shrinking = np.log((values[1:] - values[0]) / (values[1:] - self._threshold))
            log_miss = self._log_share + shrinking.sum() + np.log(residual / (values[0] - self._threshold))
        if log_miss <= math.log(MISS_PROBABILITY):
            return Ending.CLEAR
        self._log_share += shrinking[ritz.kept - 1 :].sum()
        if log_miss < self._best - 1:
            self._best, self._idle = log_miss, 0
        self._idle += max(1, len(values) - ritz.kept)
        return Ending.STALLED if self._idle > self._stall_steps or ritz.full else None
