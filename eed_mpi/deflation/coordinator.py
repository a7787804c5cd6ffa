"""Takes in converged pairs, sets the shifts and says when to stop. Plain NumPy.

Every rank keeps the accepted pairs, but only rank 0 compares floating-point numbers: `on_root` runs a
decision there and hands the answer to all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.deflation.pairs import AcceptedPairs, Candidates
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.outcomes import Ending

_BARREN_STEPS = 4
_CLEAR_PROBES = 2
_COPIES_BY_SYMMETRY = 6  # as of a cube


@dataclass(frozen=True)
class Target:
    lower: float
    upper: float
    accuracy: Accuracy
    expected: int | None = None  # eigenvalues between the ends, by inertia
    enough: float = math.inf
    mu: float | None = None  # as forced by the user


@dataclass(frozen=True)
class Step:
    pairs: Candidates
    accepted: Indices  # of those candidates
    mu: float

    @property
    def rejected(self) -> Indices:
        return np.flatnonzero(np.bincount(self.accepted, minlength=len(self.pairs.values)) == 0)


def recommended_mu(lowest: float, upper: float, scale: float) -> float:
    """λ₁ + Anorm, raised so that the gap above the interval is at least Anorm/2."""
    return max(lowest + scale, upper + scale / 2)


class Coordinator:
    def __init__(
        self,
        target: Target,
        deflated: AcceptedPairs,
        radii: Floats,
        on_root: Callable[[Callable[[], Any]], Any] = lambda decide: decide(),
    ) -> None:
        """Starts from the pairs that the window already holds. Collective."""
        self.target, self.deflated, self.radii, self._on_root = target, deflated, radii, on_root
        self.mu = self._mu_for(deflated.values) if len(deflated) else -math.inf
        self.rejected: Floats = np.empty(0)  # the values of the latest candidates that failed
        self._barren = self._clear = 0
        self.found, self.ending = on_root(lambda: self._assess(Ending.CONVERGED))

    @property
    def done(self) -> bool:
        return self.ending is not None

    @property
    def missing(self) -> float:
        expected = math.inf if self.target.expected is None else self.target.expected
        return min(expected, self.target.enough) - self.found

    def has_many_copies(self) -> bool:
        """Of some value, so that more are likely. Collective."""
        values, near = np.sort(self.deflated.values), self.target.accuracy.residual
        return self._on_root(lambda: (values[_COPIES_BY_SYMMETRY:] - values[:-_COPIES_BY_SYMMETRY] <= near).any())

    def _mu_for(self, values: Floats) -> float:
        target = self.target
        return (
            recommended_mu(float(values.min()), target.upper, target.accuracy.scale) if target.mu is None else target.mu
        )

    def test(self, pairs: Candidates) -> Step:
        """Which candidates have ‖Â_j v − λv‖₂ ≤ tol·Anorm, each given those accepted before it. Collective."""
        return Step(pairs, *self._on_root(lambda: self._passing(pairs)))

    def _passing(self, pairs: Candidates) -> tuple[Indices, float]:
        deflated, accuracy = self.deflated, self.target.accuracy
        accepted: Indices = np.flatnonzero(
            np.abs(np.diag(pairs.gram, -len(deflated)) - 1) < 1e-10 + pairs.overlap_noise
        )
        if accuracy.graded:
            deflated = replace(deflated, projected=None)
            gram = pairs.gram * (np.abs(pairs.gram) > pairs.overlap_noise)
            pairs = replace(pairs, residuals=pairs.own_errors, gram=gram)
        while len(accepted):
            mu = self.mu if len(deflated) else self._mu_for(pairs.values[accepted])
            passed = deflated.extended(pairs, accepted).deflated_residuals(mu, len(deflated)) <= accuracy.residual
            if passed.all():
                return accepted, mu
            accepted = accepted[passed]
        return accepted, self.mu

    def take_in(self, step: Step, *, searched: bool = True) -> None:
        """Stored vectors are not `searched` for, so their failure is no sign of a stall. Collective."""
        pairs, gained = step.pairs, len(step.accepted) > 0
        self.deflated, self.mu = self.deflated.extended(pairs, step.accepted), step.mu
        self.radii = np.append(self.radii, (pairs.errors + pairs.rounding)[step.accepted])
        if searched:
            self.rejected = pairs.values[step.rejected]
            self._barren = 0 if gained else self._barren + 1
            self._clear = 0 if gained else self._clear + (pairs.ending is Ending.CLEAR)
        self.found, self.ending = self._on_root(lambda: self._assess(pairs.ending))

    def take_as_clear(self) -> None:
        """A probe other than Krylov-Schur's has found nothing more. Collective."""
        self.take_in(Step(Candidates(ending=Ending.CLEAR), np.empty(0, int), self.mu))

    def _assess(self, run: Ending) -> tuple[int, Ending | None]:
        """The pairs between the ends, and why to stop, if there is a reason."""
        target, values = self.target, self.deflated.values
        found = int(((values <= target.upper) & (values > target.lower)).sum())
        # A pair that the count puts just inside an end may have come out just beyond it.
        possible = int(((values - self.radii <= target.upper) & (values + self.radii >= target.lower)).sum())
        if target.expected is not None and (possible if self._barren else found) >= target.expected:
            return found, Ending.COUNTED
        if found >= target.enough:
            return found, Ending.ENOUGH
        if run is Ending.CLEAR and target.expected is None:
            return found, Ending.CLEAR
        if self._clear >= _CLEAR_PROBES:
            return found, Ending.MISMATCH
        if run in (Ending.MISFIT, Ending.STALLED, Ending.INTERRUPTED):
            return found, run
        return found, Ending.STALLED if self._barren >= _BARREN_STEPS else None
