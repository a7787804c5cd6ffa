"""Random buckling problems of any sign, rank and scale, against dense LAPACK. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/loads.py FIRST LAST
"""

import numpy as np
import scipy.linalg as la
from planted import search_seeds
from spectra import random_symmetric, with_spectrum

import eed_mpi


def load_factors(stiffness, geometric):
    inverses = la.eigvalsh(geometric, stiffness)
    return np.sort(-1 / inverses[np.abs(inverses) > 1e-10 * np.abs(inverses).max()])


def check_random_load(seed, _=None):
    """K = XXᵀ and G = X·diag(−1/λ)·Xᵀ, with repeated factors and infinite ones."""
    random = np.random.default_rng([seed, 8])
    rank, n = np.cumsum(random.integers((1, 0), 40))
    factors = 10 ** random.uniform(0, random.choice([1, 3]), rank) * np.where(
        random.random(rank) < random.random(), 1, -1
    )
    factors = np.sort(random.choice(factors, rank)) * 10.0 ** random.choice([0, -6, 6])
    mixing = (
        with_spectrum(np.logspace(-random.choice([0.3, 2.5]), 0, n), seed)
        if seed % 2
        else np.eye(n) + random_symmetric(seed, n, 0.1) / 12
    )
    mixing *= 10.0 ** (random.uniform(-3, 3, (n, 1)) * (seed % 3 == 0))
    stiffness, geometric = mixing @ mixing.T, mixing[:, :rank] / -factors @ mixing[:, :rank].T
    distinct = np.unique(factors)
    gaps = np.r_[
        distinct[0] - abs(distinct[0]) / 9, (distinct[1:] + distinct[:-1]) / 2, distinct[-1] + abs(distinct[-1]) / 9
    ]
    (lower, upper), count = np.sort(random.choice(gaps, 2)), int(random.integers(1, rank + 3))
    request, expected = [
        ({"count": count}, factors[factors > 0][:count]),
        ({"count": count, "lower": lower}, factors[factors > lower][:count]),
        ({"lower": lower, "upper": upper}, factors[(factors > lower) & (factors < upper)]),
    ][random.integers((factors < 0).all(), 3)]
    result = eed_mpi.solve(
        (stiffness + stiffness.T) / 2, buckling=(geometric + geometric.T) / 2, drop_fixed=False, **request
    )
    assert result.complete, result.warnings
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-7)
    vectors = result.eigenvectors()
    np.testing.assert_allclose(vectors.T @ stiffness @ vectors, np.eye(len(expected)), atol=1e-6)


if __name__ == "__main__":
    search_seeds(check_random_load, ["loads"])
