"""Rayleigh-Ritz, from the small matrices of some vectors' products."""

from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats

_CLEARLY_INDEPENDENT = 1e-3


def _orthonormal(gram: Any, least: float) -> Any:
    weights, directions = np.linalg.eigh(gram)
    return directions[:, weights > least] / np.sqrt(weights[weights > least])


def orthonormalizer(gram: Any, least: float) -> Any:
    """Orthonormal combinations, less those whose squared length would be under `least` if the vectors were unit."""
    scaling = np.where(gram.diagonal().real > 0, gram.diagonal().real, np.inf)[:, None] ** -0.5
    return scaling * _orthonormal(scaling * gram * scaling.T, least)


def rayleigh_ritz(gram: Any, energy: Any, basis: Any = None) -> tuple[Floats, Any]:
    """The ascending Ritz values and the combinations that are their vectors, within the orthonormal ones of `basis`.

    By default the vectors were once unit, so a short one is only the remnant of a copy, and is dropped.
    """
    basis = _orthonormal(gram, _CLEARLY_INDEPENDENT) if basis is None else basis
    values, rotation = np.linalg.eigh(basis.conj().T @ ((energy + energy.conj().T) / 2) @ basis)
    return values, basis @ rotation
