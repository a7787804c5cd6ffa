"""Cheap estimates from plain Lanczos: the ends of the spectrum, ‖A‖₂ and how many eigenvalues lie where.

The counts are Gauss quadratures, as in Lin, Saad and Yang, SIAM Review 58(1), 2016.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh_tridiagonal

from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.options import EPSILON

Product = Callable[[Floats, Floats], None]

_FIRST_STEPS = 40
_MOST_STEPS = 400
_CROWD = 200


@dataclass(frozen=True)
class Spectrum:
    nodes: Floats  # Ritz values, ascending
    counts: Floats  # the eigenvalues that each node stands for
    bottom_error: float  # how far below the first node λ₁ may plausibly lie
    top: float
    anorm: float
    resolved: bool = True  # whether the run saw into the interval

    @property
    def bottom(self) -> float:
        return float(self.nodes[0])

    @property
    def scale(self) -> float:
        """‖A‖₂, or 1 for the zero matrix."""
        return self.anorm or 1.0

    @property
    def rounding(self) -> float:
        """The allowance for rounding in one residual."""
        return 16 * EPSILON * self.scale

    @property
    def crowded(self) -> bool:
        """Whether the lowest node blurs more distinct eigenvalues together than one run could tell apart."""
        return bool(self.counts[0] > _CROWD and self.bottom_error > 1e3 * self.rounding)

    def _cumulative(self) -> Floats:
        return np.cumsum(self.counts) - self.counts / 2

    def count_below(self, limit: float) -> float:
        return float(np.interp(limit, self.nodes, self._cumulative(), left=0, right=self.counts.sum()))

    def node_reaching(self, count: float) -> float:
        """The first node at which the counts add up to `count`."""
        return float(self.nodes[min(int(np.searchsorted(np.cumsum(self.counts), count)), len(self.nodes) - 1)])

    def into_gap(self, limit: float) -> float:
        """`limit`, or a point well above it if hardly any eigenvalue lies between, as above a graph's zero modes."""
        within = self.counts[self.nodes <= limit + self.bottom_error + self.rounding].sum()
        return max(limit, self.bottom + (self.node_reaching(1.1 * within + 3) - self.bottom) / 4)

    def limit_for(self, count: float) -> float:
        """A value that probably has a few more than `count` eigenvalues below it."""
        return float(np.interp(1.1 * count + 2 * math.sqrt(count) + 2, self._cumulative(), self.nodes))


class Lanczos:
    """Without reorthogonalization: copies of converged values share their weight and do no harm."""

    def __init__(self, rows: Rows, multiply: Product, start: Floats) -> None:
        """Collective."""
        self._rows, self._multiply = rows, multiply
        self._previous, self._current = np.zeros_like(start), start / math.sqrt(rows.dot(start, start))
        self._alphas: list[float] = []
        self._betas = [0.0]
        self.exhausted = False

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def run_to(self, steps: int) -> tuple[Floats, Floats, Floats]:
        """Ritz values, the eigenvalues that each stands for, and residual norms. Collective."""
        rows, product, size = self._rows, np.empty_like(self._current), 0.0
        while self.steps < steps and not self.exhausted:
            self._multiply(self._current, product)
            self._previous *= -self._betas[-1]
            self._previous += product
            alpha = rows.dot(self._previous, self._current)
            self._previous -= np.multiply(self._current, alpha, out=product)
            beta = math.sqrt(rows.dot(self._previous, self._previous))
            self._alphas.append(alpha)
            self._betas.append(beta)
            size = max(size, abs(alpha), beta)
            self.exhausted = rows.comm.bcast(not beta > 64 * EPSILON * size)
            if not self.exhausted:
                self._previous *= 1 / beta
                self._previous, self._current = self._current, self._previous
        alphas, betas = np.array(self._alphas), np.array(self._betas[1:])
        values, vectors = (
            eigh_tridiagonal(alphas, betas[:-1], lapack_driver="stev") if self.steps > 1 else (alphas, np.eye(1))
        )
        return rows.comm.bcast((values, rows.n * vectors[0] ** 2, betas[-1] * np.abs(vectors[-1])))


def estimate(rows: Rows, multiply: Product, limit_of: Callable[[Spectrum], float], seed: int) -> Spectrum:
    """Run until the interval holds a few nodes and the lowest has settled, or for a bounded while. Collective."""
    lanczos = Lanczos(rows, multiply, rows.random(seed, 0))
    steps, last_bottom = _FIRST_STEPS, float(lanczos.run_to(_FIRST_STEPS // 2)[0][0])
    while True:
        nodes, counts, residuals = lanczos.run_to(steps)
        bottom, top = float(nodes[0]), float(nodes[-1])
        bottom_error = min(float(residuals[0]), (top - bottom) * (2 / steps) ** 2)
        spectrum = Spectrum(nodes, counts, bottom_error, top, max(abs(bottom), abs(top)))
        width = max(abs(limit_of(spectrum) - bottom), spectrum.rounding)
        needed = 7 * math.sqrt((top - bottom) / width)
        settled = last_bottom - bottom <= width / 4
        if lanczos.exhausted or (settled and steps >= needed):
            return spectrum
        if steps == _MOST_STEPS:
            return replace(spectrum, resolved=settled and steps >= needed / 2)
        steps, last_bottom = int(min(_MOST_STEPS, max(1.25 * steps, min(1.05 * needed, 3 * steps)))), bottom
