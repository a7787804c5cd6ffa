"""Rayleigh-Ritz, from the small matrices of some vectors' products."""

from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats

_CLEARLY_INDEPENDENT = 1e-3


def orthonormalizer(gram: Any, least: float) -> Any:
    """Orthonormal combinations, less those whose squared length would be under `least` if the vectors were unit."""
    scaling = np.where(gram.diagonal().real > 0, gram.diagonal().real, np.inf) ** -0.5
    weights, directions = np.linalg.eigh(scaling[:, None] * gram * scaling)
    return scaling[:, None] * directions[:, weights > least] / np.sqrt(weights[weights > least])


def rayleigh_ritz(gram: Any, energy: Any, least: float = _CLEARLY_INDEPENDENT) -> tuple[Floats, Any]:
    """The ascending Ritz values, and the combinations that are the Ritz vectors."""
    basis = orthonormalizer(gram, least)
    values, rotation = np.linalg.eigh(basis.conj().T @ ((energy + energy.conj().T) / 2) @ basis)
    return values, basis @ rotation
