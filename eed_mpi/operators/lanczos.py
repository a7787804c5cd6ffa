"""Plain Lanczos, for estimates."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eig_banded

from eed_mpi.matrices.rows import Floats, Rows

_MOST_KEPT = 100  # vectors: less than the basis that takes their place


class Lanczos:
    """Without reorthogonalization: copies of converged values share their weight and do no harm."""

    def __init__(
        self,
        rows: Rows,
        multiply: Callable[[Floats, Floats], None],
        start: Floats,
        eigenvalues: float,
        epsilon: float,
        dot: Callable[[Floats, Floats], float] | None = None,
    ) -> None:
        """The nodes' counts add up to `eigenvalues`. Collective."""
        self._rows, self._multiply, self._dot = rows, multiply, dot or rows.dot
        self._eigenvalues, self._epsilon = eigenvalues, epsilon
        self._previous, self._current = np.zeros_like(start), start / math.sqrt(self._dot(start, start))
        self._alphas: list[float] = []
        self._betas = [0.0]
        self.exhausted = False
        self._kept: list[Floats] | None = None

    def keep_vectors(self) -> None:
        """For `ritz_sum`. Call this before the first step."""
        self._kept = []

    def ritz_sum(self, upper: float) -> Floats | None:
        """Of the lowest Ritz vector and the others up to `upper`; None if the run was too long to keep."""
        if not self._kept:
            return None
        values, vectors = self._ritz
        weights = vectors[:, values <= max(upper, values[0])].sum(axis=1)
        return sum(weight * vector for weight, vector in zip(self._rows.agreed(weights), self._kept, strict=True))  # type: ignore[return-value]

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def run_to(self, steps: int) -> tuple[Floats, Floats, Floats]:
        """Ritz values, the eigenvalues that each stands for, and residual norms. Collective."""
        product, size = np.empty_like(self._current), 0.0
        while self.steps < steps and not self.exhausted:
            if self._kept is not None:
                self._kept = [*self._kept, self._current.copy()] if self.steps < _MOST_KEPT else None
            self._multiply(self._current, product)
            self._previous *= -self._betas[-1]
            self._previous += product
            alpha = self._dot(self._previous, self._current)
            self._previous -= np.multiply(self._current, alpha, out=product)
            beta = math.sqrt(max(0.0, self._dot(self._previous, self._previous)))
            self._alphas.append(alpha)
            self._betas.append(beta)
            size = max(size, abs(alpha), beta)
            self.exhausted = self._rows.agreed(not beta > 64 * self._epsilon * size)
            if not self.exhausted:
                self._previous *= 1 / beta
                self._previous, self._current = self._current, self._previous
        alphas, betas = np.array(self._alphas), np.array(self._betas[1:])
        # By divide and conquer: QR is 20 times slower at 400 steps, and MRRR can fail on the copies.
        self._ritz = values, vectors = (
            eig_banded([alphas, betas], lower=True) if self.steps > 1 else (alphas, np.eye(1))
        )
        return self._rows.agreed((values, self._eigenvalues * vectors[0] ** 2, betas[-1] * np.abs(vectors[-1])))
