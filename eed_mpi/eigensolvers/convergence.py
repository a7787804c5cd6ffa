"""Judges a run that looks for pairs: when it has brought enough, and when it has stalled. Plain NumPy."""

import math

import numpy as np

from eed_mpi.eigensolvers.krylov_schur import RitzPairs, Stop
from eed_mpi.planning.outcomes import Ending


class ConvergenceTest:
    def __init__(
        self, threshold: float, tol: float, lenient: bool, goal: int, most: int, stall_steps: float, in_order: bool
    ) -> None:
        """Stops with `goal` converged values below `threshold`, and takes at most `most`.

        If `lenient`, a converged value may lie above the threshold by its residual.
        `in_order` says that they must be the lowest: a warm start or an inner shift may bring a higher one first.
        """
        self._in_order, self._lenient = in_order, lenient
        self._threshold, self._tol, self._goal, self._most, self._stall_steps = threshold, tol, goal, most, stall_steps
        self._ready, self._best, self._idle = 0, math.inf, 0
        self._patience = self._waited = 0

    def wait_for_copies(self, steps: int) -> None:
        """Go on while rounding brings another within so many steps. The vectors that a run keeps speed that up."""
        self._patience = steps

    def __call__(self, ritz: RitzPairs, cut_short: Ending | None) -> Stop | None:
        converged = ritz.residuals <= self._tol
        inside = ritz.values - ritz.residuals * (converged & self._lenient) <= self._threshold
        ready = np.flatnonzero(inside & converged)
        ending = cut_short or self._ending(ritz, len(ready), inside, converged)
        if ending is None:
            return None
        take = np.sort(ready[np.argsort(ritz.values[ready], kind="stable")][: self._most])
        inside[take] = False
        return Stop(ending, take, np.flatnonzero(inside))

    def _ending(self, ritz: RitzPairs, ready: int, inside: np.ndarray, converged: np.ndarray) -> Ending | None:
        gained, self._ready = ready > self._ready, max(ready, self._ready)
        in_order = not self._in_order or converged[np.argsort(ritz.values, kind="stable")[: self._goal]].all()
        if (ready >= self._goal and in_order) or ritz.full:
            return Ending.CONVERGED
        if converged.all():  # an invariant subspace: SLEPc draws a new start, which may bring further copies
            return None if gained else Ending.CONVERGED
        self._waited = 0 if gained else self._waited + max(1, len(ritz.values) - ritz.kept)
        if ready == inside.sum() and (self._waited >= self._patience or not ready):
            lowest_outside = np.argmin(np.where(inside, np.inf, ritz.values))
            if ritz.values[lowest_outside] - 2 * ritz.residuals[lowest_outside] > self._threshold:
                return Ending.CONVERGED
        leading = float(ritz.residuals[np.argmin(converged)])
        if gained or leading < self._best / 2:
            self._best, self._idle = leading, 0
        self._idle += max(1, len(ritz.values) - ritz.kept)
        if self._idle < self._stall_steps:
            return None
        return Ending.CONVERGED if ready else Ending.STALLED
