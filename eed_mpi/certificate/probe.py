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
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Ending

MISS_PROBABILITY = 1e-9
_PROGRESS = 0.4  # digits


def _shrinking(values: Floats, threshold: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log((values[1:] - values[0]) / (values[1:] - threshold))


def digits_to_clear(values: Floats, residual: float, threshold: float, n: int) -> float:
    """By which the chance of a miss must still fall, with these ascending Ritz values and no restart so far."""
    with np.errstate(divide="ignore"):
        log_miss = 0.5 * math.log(n) + _shrinking(values, threshold).sum() + np.log(residual / (values[0] - threshold))
    return float(log_miss - math.log(MISS_PROBABILITY)) / math.log(10)


class Probe:
    def __init__(self, threshold: float, n: int, stall_steps: int) -> None:
        self._threshold, self._stall_steps = threshold, stall_steps
        self._n, self._gained = n, 0.0  # digits, by the restarts so far
        self._best, self._idle = math.inf, 0

    def __call__(self, ritz: RitzPairs, cut_short: Ending | None) -> Stop | None:
        inside = np.flatnonzero(ritz.values <= self._threshold)
        ending = (cut_short or Ending.CONVERGED) if len(inside) else (self._ending(ritz) or cut_short)
        return None if ending is None else Stop(ending, np.empty(0, int), inside)

    def _ending(self, ritz: RitzPairs) -> Ending | None:
        order = np.argsort(ritz.values, kind="stable")
        values, residual = ritz.values[order], ritz.residuals[order[0]]
        if (digits := digits_to_clear(values, residual, self._threshold, self._n) - self._gained) <= 0:
            return Ending.CLEAR
        self._gained -= _shrinking(values, self._threshold)[ritz.kept - 1 :].sum() / math.log(10)
        if digits < self._best - _PROGRESS:
            self._best, self._idle = digits, 0
        self._idle += max(1, len(values) - ritz.kept)
        return Ending.STALLED if self._idle > self._stall_steps or ritz.full else None
