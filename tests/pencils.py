"""Random pencils with known eigenvalues, and the check of a result against dense arithmetic. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/pencils.py FIRST LAST
"""

import numpy as np
import scipy.linalg
from planted import draw_request, search_seeds
from scipy.sparse.linalg import aslinearoperator
from spectra import made_complex, planted, random_symmetric, with_spectrum
from support import HAS_MUMPS

import eed_mpi

KINDS = ("diagonal", "consistent", "ill-conditioned", "lumped with zeros", "singular", "constrained")


def element_eigenvalues(*sizes):
    """Of `stiffness:` with `mass:`."""
    cosines = [np.cos(np.pi * np.arange(1, size + 1) / (size + 1)) for size in sizes]
    return np.sort(sum(np.ix_(*(6 * (1 - cosine) / (2 + cosine) for cosine in cosines))), axis=None)


def random_pencil(seed, kind):
    """K, M and the finite eigenvalues: K = XΛXᵀ and M = XDXᵀ, with zeros in D, and in wild units."""
    random = np.random.default_rng([seed, 2])
    values = planted(seed, 50)[1]
    values = np.sort(values / np.abs(values).max())
    if seed % 2:  # with rigid-body modes
        values = np.sort(np.abs(values) * (np.arange(len(values)) >= min(6, len(values) - 1)))
    finite = len(values)
    massless = int(random.integers(1, finite + 1)) if kind in KINDS[3:] else 0
    n = finite + massless
    stiffness = scipy.linalg.block_diag(with_spectrum(values, seed), np.diag(random.uniform(0.5, 2, massless)))
    mass, mixing = np.diag(1.0 * (np.arange(n) < finite)), np.eye(n)
    if kind == "constrained":  # each multiplier fixes a further freedom that has mass
        unit = np.eye(massless)
        stiffness = scipy.linalg.block_diag(stiffness[:finite, :finite], np.block([[unit, unit], [unit, 0 * unit]]))
        mass, mixing, n = np.diag(1.0 * (np.arange(n + massless) < n)), np.eye(n + massless), n + massless
    if kind in ("consistent", "singular"):
        coupling = random_symmetric(seed, n)
        mixing += 0.6 * coupling / max(1e-9, np.linalg.norm(coupling, 2))
    if kind == "ill-conditioned":
        mixing = with_spectrum(np.logspace(-2.5, 0, n), seed + 1)
    if kind in ("lumped with zeros", "constrained"):
        mixing[:finite, finite:] = random.standard_normal((finite, n - finite)) / n**0.5 * (kind != "constrained")
    units = 10.0 ** (random.uniform(-3, 3, n) * (seed % 3 == 0))
    mixing = (units[:, None] * mixing)[random.permutation(n)]
    scales = 10.0 ** np.array(random.choice([[0, 0], [0, 0], [-19, -19], [9, -6], [-12, 3]]))
    stiffness, mass = (
        scale * mixing @ matrix @ mixing.T for scale, matrix in zip(scales, (stiffness, mass), strict=True)
    )
    return (stiffness + stiffness.T) / 2, (mass + mass.T) / 2, values * scales[0] / scales[1]


def assert_right_pencil(result, stiffness, mass, expected, slack):
    """`slack` is the error of the expected values."""
    assert result.complete, result.warnings
    assert result.count == len(expected)
    vectors, certificate, values = result.eigenvectors(), result.certificate, result.eigenvalues
    assert (np.abs(values - expected) <= result.error_radii.max(initial=0) + slack).all()
    omega = np.linalg.norm(vectors.conj().T @ (mass @ vectors) - np.eye(result.count))
    assert omega <= 5 * np.sqrt(result.count) * 1e-8 and abs(omega - certificate.omega) <= 1e-9
    residuals = stiffness @ vectors - mass @ vectors * values
    roots = np.sqrt(np.abs(stiffness.diagonal()) + np.abs(values).max(initial=0) * mass.diagonal().real)[:, None]
    scaled = np.linalg.norm(residuals / np.where(roots > 0, roots, np.inf), axis=0)
    assert (scaled <= 1e-5 * np.linalg.norm(roots * vectors, axis=0)).all() and certificate.stable


def _assert_true_certificate(result, stiffness, mass, slack):
    """For the equivalent standard problem, L⁻¹KL⁻ᴴ with M = LLᴴ."""
    root, certificate = np.linalg.cholesky(mass), result.certificate
    standard, vectors = (
        np.linalg.solve(root, np.linalg.solve(root, stiffness).conj().T),
        root.conj().T @ result.eigenvectors(),
    )
    residuals = np.linalg.norm(standard @ vectors - vectors * result.eigenvalues, axis=0)
    np.testing.assert_allclose(result.residuals, residuals, rtol=1e-3, atol=slack)
    left, _, right = np.linalg.svd(vectors, full_matrices=False)
    misfit = standard @ (basis := left @ right) - basis * result.eigenvalues
    change = np.linalg.norm(
        basis @ (basis.conj().T @ misfit) @ basis.conj().T - misfit @ basis.conj().T - basis @ misfit.conj().T
    )
    np.testing.assert_allclose(certificate.backward_error, change, rtol=1e-3, atol=10 * slack)
    assert (
        certificate.backward_error <= certificate.backward_error_bound and certificate.omega <= certificate.omega_bound
    )


def _is_singular_beyond_fixed_rows(stiffness, mass):
    kept = (np.diag(mass) != 0) | (np.count_nonzero(stiffness, axis=1) > 1)
    return np.linalg.matrix_rank(mass[kept][:, kept], hermitian=True) < kept.sum()


def check_random_pencil(seed, kind, is_complex=False):
    random = np.random.default_rng([seed, 3])
    stiffness, mass, values = random_pencil(seed, kind)
    if is_complex:  # mixing the rows would lose the digits of wild units, and the exact zeros of M
        stiffness, mass = made_complex(seed if seed % 3 and kind in KINDS[:2] else 2 * seed, stiffness, mass)
    size, definite = np.abs(values).max(), kind in KINDS[:3]
    request, expected = draw_request(random, values, np.full(len(values), 1e-5 * size))
    transform = random.choice(["auto", "auto", "invert", *(["none", "chebyshev"] * (kind in KINDS[:2]))])
    options = {"transform": transform, "completeness": random.choice(["inertia" if HAS_MUMPS else "auto", "probe"])}
    forms = random.choice(2, 2) * (transform != "invert" and options["completeness"] == "probe" and kind in KINDS[:2])
    given = [
        aslinearoperator(matrix) if form else matrix for form, matrix in zip(forms, (stiffness, mass), strict=True)
    ]
    result = eed_mpi.solve(given[0], mass=given[1], **options, **request)
    slack = size * (1e-9 if kind == "ill-conditioned" else 1e-12)
    assert_right_pencil(result, stiffness, mass, expected, slack)
    assert (result.error_radii <= 1e-6 * size).all() and (result.proven or options["completeness"] != "inertia")
    if definite and result.count:
        _assert_true_certificate(result, stiffness, mass, slack)
    elif result.count and _is_singular_beyond_fixed_rows(stiffness, mass):
        assert result.certificate.backward_error is None and result.summary["anorm"] is None


if __name__ == "__main__":
    search_seeds(lambda seed, kind: check_random_pencil(seed, kind, seed % 5 == 0), KINDS)
