"""What a transform offers the deflated operator."""

import math
from abc import ABC, abstractmethod
from typing import Any

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.costs import ConvergenceRate


class Transform(ABC):
    """A function f that makes a window's eigenvalues stand out. Krylov-Schur sees f(A)."""

    name: str
    rate: ConvergenceRate | None = None  # None if f separates nothing
    stall_steps: int  # Lanczos steps without progress that count as a stall
    degree: int | None = None
    two_sided = False  # whether the window maps to both ends of f(A)'s spectrum, rather than to its low end
    has_pole = False  # an eigenvalue beside it makes the errors of a single Gram-Schmidt pass grow fast
    slack_if_smooth = 1.0  # by which the tolerance may grow if the start has been through f already
    overflowed = False  # on this rank, since the transform was built on a wrong estimate

    @abstractmethod
    def apply(self, x: Floats, out: Floats) -> None:
        """out = f(A) x. Collective."""

    def apply_all(self, vectors: Floats) -> None:
        """In place, with a vector in each row. Collective."""
        for vector in vectors:
            self.apply(vector.copy(), vector)

    @abstractmethod
    def value(self, eigenvalues: Any) -> Any:
        """f(λ)."""

    @abstractmethod
    def tolerance(self, residual: float, lower: float, upper: float) -> float:
        """A residual with f(A) that should give `residual` with A, for the eigenvalues between these ends."""

    def still_serves(self, upper: float) -> bool:
        """For its window, which now ends here."""
        return True

    def thresholds(self, lower: float, upper: float) -> tuple[float, float]:
        """The eigenvalues between these ends map below the first, or above the second."""
        return float(self.value(upper)), math.inf

    def shifts(self, eigenvalues: Floats, mu: float) -> Floats:
        """Σ′. On the scale of f(A), the paper's μ = f(λ₁) + ‖f(A)‖ is 0, among the damped values."""
        return -self.value(eigenvalues)

    def fits(self, eigenvalues: Floats) -> bool:
        """Whether these Rayleigh quotients agree with the estimates that f was built on."""
        return True
