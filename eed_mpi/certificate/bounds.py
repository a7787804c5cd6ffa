"""The paper's stability quantities and bounds, and the exact backward error. Plain NumPy.

Theorem and lemma numbers are those of Lin, Lu and Bai. docs/method.md gives the formulas.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np

from eed_mpi.certificate.sketch import SketchedPairs
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import EPSILON

Pairs = AcceptedPairs | SketchedPairs

_STABLE_AMPLIFICATION = 10.0  # of Anorm/γ and of τ; the recommended shifts keep both within 5
_NEGLIGIBLE_OMEGA = 1e-7


@dataclass(frozen=True)
class Stability:
    """What can be kept up to date at every step. Norms are absolute; a bound is None if its assumptions fail."""

    gap: float | None = None
    tau: float | None = None
    omega: float = 0.0
    omega_bound: float | None = 0.0
    deflated_residual_fro: float | None = 0.0
    residual_fro: float | None = 0.0
    backward_error_bound: float | None = 0.0
    omega_apriori_bound: float | None = 0.0
    backward_error_apriori_bound: float | None = 0.0
    rounding_allowance: float = 0.0


@dataclass(frozen=True)
class Certificate(Stability):
    mu: float | None = None
    stable: bool = True
    max_residual: float | None = 0.0
    backward_error: float | None = 0.0

    @property
    def assumptions(self) -> dict[str, bool]:
        return {
            "tau_omega_below_sqrt2": self.omega_bound is not None,
            "omega_below_one": self.omega < 1,
            "lemma_3_3": self.omega_apriori_bound is not None,
        }


@dataclass(frozen=True)
class Promise:
    """What the paper's theorems assume: each pair passed ‖Â_j v − λv‖₂ ≤ tol·anorm with these shifts."""

    mu: float
    anorm: float
    tol: float
    rounding: float = 0.0  # in one residual, if that is more than double precision's
    has_norm: bool = True  # false for a singular mass matrix, in whose norm a residual has no length


def stability(values: Floats, omega: float, deflated: float, residual: float, promise: Promise) -> Stability:
    """Theorems 3.1 and 3.3 and Lemma 3.3, given ω, ‖E‖_F and ‖R‖_F."""
    mu, anorm = promise.mu, promise.anorm
    count = len(values)
    if not count:
        return Stability()
    gap, largest_shift = float(np.abs(mu - values).min()), float(np.abs(mu - values).max())
    tau = largest_shift / gap if gap else None
    allowance = max(16 * EPSILON * (anorm + largest_shift), promise.rounding) * math.sqrt(count)
    if not promise.has_norm:
        return Stability(gap, tau, omega, None, None, None, None, None, None, allowance)
    omega_bound = delta_bound = omega_apriori = delta_apriori = None
    if tau is not None and tau * omega < math.sqrt(2):
        c, error = 1 / (1 - tau * omega / math.sqrt(2)), deflated + allowance
        omega_bound = 2 * c / gap * (1 + 2 * c / gap * error) * error
        if omega < 1:
            delta_bound = math.sqrt(2) * (1 + c * tau * (1 + omega)) / math.sqrt(1 - omega) * error
    promised = max(math.sqrt(count) * promise.tol * anorm, deflated) + allowance
    if tau is not None and 4 * tau * promised / gap < 0.1:
        omega_apriori, delta_apriori = 5 * promised / gap, 5 * tau * promised
    return Stability(
        gap, tau, omega, omega_bound, deflated, residual, delta_bound, omega_apriori, delta_apriori, allowance
    )


def stability_by_step(pairs: Pairs, counts: Iterable[int], promise: Promise) -> list[Stability]:
    """After each of these numbers of pairs."""
    squares = pairs.overlaps(), pairs.deflated_residuals(promise.mu) ** 2, pairs.residuals**2
    norms = np.sqrt(np.cumsum(squares, axis=1)).T.tolist()
    return [stability(pairs.values[:count], *norms[count - 1], promise) for count in counts]  # type: ignore[call-arg]


def needs_residual_gram(pairs: Pairs) -> bool:
    return pairs.omega > _NEGLIGIBLE_OMEGA


def backward_error(pairs: Pairs, residual_gram: Floats | None) -> float:
    """δ, from δ² = 2‖S‖²_F − ‖QᵀS‖²_F with Q = V̂G^(−1/2) and S = AQ − QΛ, in count × count algebra.

    `residual_gram` is RᵀR. Off its diagonal it changes δ² by a part in 1/ω, so a small ω spares it.
    Without V̂ᵀR, only its skew part is known, from G. Leaving out the rest overstates δ by a factor of √2 at the most.
    """
    if isinstance(pairs, SketchedPairs):
        return math.sqrt(2 * (1 + 4 * pairs.omega) * np.sum(pairs.residuals**2))
    if pairs.projected is None:
        skew = sum(
            np.linalg.norm((pairs.values - value) * row / 2) ** 2
            for value, row in zip(pairs.values, pairs.gram, strict=True)
        )
        return math.sqrt(2 * max(0.0, (1 + 4 * pairs.omega) * np.sum(pairs.residuals**2) - skew))
    spread = pairs.values[:, None] - pairs.values
    if residual_gram is None:
        inside = pairs.projected - spread * pairs.gram / 2
        outside = (1 + 4 * pairs.omega) * np.sum(pairs.residuals**2) - np.linalg.norm(pairs.projected) ** 2
    else:
        weights, directions = np.linalg.eigh(pairs.gram)
        root = (directions / np.sqrt(np.maximum(weights, EPSILON))) @ directions.conj().T
        within = root @ pairs.projected @ root
        inside = within + root @ pairs.gram @ (spread * root)
        outside = np.trace(root @ residual_gram @ root).real - np.linalg.norm(within) ** 2
    return math.sqrt(np.linalg.norm(inside) ** 2 + 2 * max(outside, 0.0))


def certify(pairs: Pairs, promise: Promise, residual_gram: Floats | None) -> Certificate:
    mu, anorm = promise.mu, promise.anorm
    if not len(pairs):
        return Certificate(mu=mu if math.isfinite(mu) else None)
    deflated, residual = (float(np.linalg.norm(norms)) for norms in (pairs.deflated_residuals(mu), pairs.residuals))
    bounds = stability(pairs.values, pairs.omega, deflated, residual, promise)
    amplification = max(anorm / bounds.gap, bounds.tau) if bounds.gap and bounds.tau else math.inf
    if not promise.has_norm:
        stable = amplification <= _STABLE_AMPLIFICATION and amplification * bounds.omega < 1
        return Certificate(**asdict(bounds), mu=mu, stable=stable, max_residual=None, backward_error=None)
    return Certificate(
        **asdict(bounds),
        mu=mu,
        stable=amplification <= _STABLE_AMPLIFICATION and bounds.backward_error_bound is not None,
        max_residual=float(pairs.residuals.max()),
        backward_error=backward_error(pairs, residual_gram),
    )


def instability_warning(certificate: Certificate, anorm: float) -> str:
    gap, tau = certificate.gap or EPSILON * anorm, certificate.tau or 1 / EPSILON
    if max(anorm / gap, tau) <= _STABLE_AMPLIFICATION:
        return f"The vectors are so far from orthogonal (ω = {certificate.omega:.1e}) that no bound holds. Lower --tol."
    return (
        f"μ = {certificate.mu:g} is not stable: the gap γ = {gap:.3g} can multiply the loss of orthogonality by "
        f"Anorm/γ = {anorm / gap:.3g}, and the shift-gap ratio can multiply the backward error by τ = {tau:.3g}. "
        "Drop --mu to get the recommended shifts."
    )
