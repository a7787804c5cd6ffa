"""Plain Lanczos, for estimates."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eig_banded

from eed_mpi.matrices.rows import Floats, Mask, Rows
from eed_mpi.problems.inner_product import InnerProduct

_MOST_KEPT = 128  # vectors: about the basis that takes their place
_SLIGHT = 1e-4  # of a new vector's squared length: a pass that removes no more needs no second
_FULL_COUNT = 0.1  # eigenvalues that a node must stand for, to enter a start vector in full
_ALWAYS_KEPT, _KEPT_BYTES = 40, 256 << 20  # more vectors than the first are kept only within the second


class Lanczos:
    """As a rule without reorthogonalization: copies of converged values share their weight and do no harm."""

    def __init__(
        self,
        rows: Rows,
        multiply: Callable[[Floats, Floats], None],
        start: Floats,
        eigenvalues: float,
        epsilon: float,
        metric: Callable[[Floats], Floats] | None = None,
        *,
        multiplies_images: bool = False,
    ) -> None:
        """The nodes' counts add up to `eigenvalues`. Collective.

        If it `multiplies_images`, the operator is the product with `metric` and then that with `multiply`.
        """
        self._rows, self._multiply, self._metric, self._multiplies_images = rows, multiply, metric, multiplies_images
        self._eigenvalues, self._epsilon = eigenvalues, epsilon
        self._previous, self._current = np.zeros_like(start), start.copy()
        self._normalize(self._length(self._current))
        self._alphas: list[float] = []
        self._betas = [0.0]
        self.exhausted, self.sign = False, 1  # with −1, it reports on the negated operator
        self._kept: Floats | None = None
        self._space: InnerProduct | None = None

    def _length(self, vector: Floats) -> float:
        self._image = vector if self._metric is None else self._metric(vector)
        return math.sqrt(max(0.0, self._rows.dot(vector, self._image)))

    def _normalize(self, length: float) -> None:
        self._current *= 1 / length
        if self._metric is not None:
            self._image *= 1 / length

    def keep_vectors(self, orthogonal_in: InnerProduct | None = None, most: int | None = None) -> None:
        """For `ritz_vectors`, and to keep copies out, while there is room for all. Call this before the first step."""
        most = most or min(_MOST_KEPT, max(_ALWAYS_KEPT, _KEPT_BYTES // (8 * int(self._rows.counts.max()))))
        self._kept, self._space = np.empty((most, self._rows.size)), orthogonal_in

    @property
    def room(self) -> int:
        """The steps up to which its vectors are kept."""
        return 0 if self._kept is None else len(self._kept)

    @property
    def is_orthogonal(self) -> bool:
        """Then the kth Ritz value from either end is a bound on the kth eigenvalue."""
        return self._space is not None and self._kept is not None

    def _new_length(self) -> float:
        """Of the next vector, once it is orthogonal to those that are kept."""
        if self._space is None or self._kept is None:
            return self._length(self._previous)
        for _ in range(2):
            removed = self._space.remove_along(self._kept[: self.steps + 1], self._previous)
            if self._rows.agreed(removed <= _SLIGHT * (length := self._length(self._previous)) ** 2):
                break
        return length

    def ritz_vectors(self, wanted: Mask) -> Floats:
        """Of the latest `run_to`, whose vectors must have been kept."""
        assert self._kept is not None
        return self._rows.agreed(self._ritz_vectors[:, wanted].T) @ self._kept[: self.steps]

    def ritz_sum(self, wanted: Mask) -> Floats | None:
        """Of those; None if they were not kept. Collective."""
        if self._kept is None:
            return None
        # A copy of a converged vector has next to no part in the start. At full weight, it could cancel the original.
        parts = np.clip(self._ritz_vectors[0, wanted] * math.sqrt(self._eigenvalues / _FULL_COUNT), -1, 1)
        return self._rows.agreed(self._ritz_vectors[:, wanted] @ parts) @ self._kept[: self.steps]

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def run_to(self, steps: int) -> tuple[Floats, Floats, Floats]:
        """Ritz values, the eigenvalues that each stands for, and residual norms. Collective."""
        product, size = np.empty_like(self._current), max(map(abs, [*self._alphas, *self._betas]))
        while self.steps < steps and not self.exhausted:
            self._kept = self._kept if self.steps < self.room else None
            if self._kept is not None:
                self._kept[self.steps] = self._current
            self._multiply(self._image if self._multiplies_images else self._current, product)
            self._previous *= -self._betas[-1]
            self._previous += product
            alpha = self._rows.dot(self._previous, self._image)
            self._previous -= np.multiply(self._current, alpha, out=product)
            beta = self._new_length()
            self._alphas.append(alpha)
            self._betas.append(beta)
            size = max(size, abs(alpha), beta)
            self.exhausted = self._rows.agreed(not beta > 64 * self._epsilon * size)
            if not self.exhausted:
                self._previous, self._current = self._current, self._previous
                self._normalize(beta)
        alphas, betas = np.array(self._alphas), np.array(self._betas[1:])
        # By divide and conquer: QR is 20 times slower at 400 steps, and MRRR can fail on the copies.
        values, vectors = eig_banded([alphas, betas], lower=True) if self.steps > 1 else (alphas, np.eye(1))
        self._ritz_vectors = vectors = vectors[:, :: self.sign]
        values = self.sign * values[:: self.sign]
        return self._rows.agreed((values, self._eigenvalues * vectors[0] ** 2, betas[-1] * np.abs(vectors[-1])))
