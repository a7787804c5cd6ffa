"""Matrices with known spectra, and the check of a result against independent arithmetic."""

from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgejsv


def path_laplacian(n):
    degrees = np.r_[1.0, np.full(n - 2, 2.0), 1.0]
    return sp.diags([-np.ones(n - 1), degrees, -np.ones(n - 1)], [-1, 0, 1]).tocsr()


def cube_laplacian(dimensions):
    return reduce(sp.kronsum, [path_laplacian(2)] * dimensions).tocsr()


def second_difference(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).tocsr()


def grid(*sizes):
    return reduce(sp.kronsum, map(second_difference, sizes)).tocsr()


def laplace_eigenvalues(*sizes, upper=np.inf):
    lines = [2 - 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1)) for size in sizes]
    values = np.sort(reduce(np.add.outer, lines), axis=None)
    return values[values <= upper]


def random_symmetric(seed, n, density=0.3):
    random = np.random.default_rng(seed)
    lower = np.tril(random.standard_normal((n, n)) * (random.random((n, n)) < density))
    return lower + np.tril(lower, -1).T


def random_hermitian(seed, n, density=0.3):
    real = random_symmetric(seed, n, density)
    lower = np.tril(real, -1) * np.exp(2j * np.pi * np.random.default_rng(seed).random((n, n)))
    return lower + lower.conj().T + np.diag(real.diagonal())


def flux_lattice(side, flux):
    """Hopping on a periodic square lattice, with this much of a flux quantum through each cell."""
    step = sp.eye(side, k=1) + sp.eye(side, k=1 - side)
    hops = sp.kron(step, sp.eye(side)) + sp.kron(sp.diags(np.exp(2j * np.pi * flux * np.arange(side))), step)
    return -(hops + hops.conj().T).tocsr()


def made_complex(seed, *matrices):
    """QAQᴴ for each, with one unitary Q that is a phase on each row, or for odd seeds is dense."""
    random, n = np.random.default_rng([seed, 5]), len(matrices[0])
    unitary = np.diag(np.exp(2j * np.pi * random.random(n)))
    if seed % 2:
        unitary = np.linalg.qr(random.standard_normal((n, n)) + 1j * random.standard_normal((n, n)))[0]
    turned = [unitary @ matrix @ unitary.conj().T for matrix in matrices]
    return [(matrix + matrix.conj().T) / 2 for matrix in turned]


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    matrix = (basis * values) @ basis.T
    return (matrix + matrix.T) / 2


def planted(seed, largest=120):
    """A matrix with repeats and tight clusters, its eigenvalues, and an upper end inside a clear gap."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, largest))
    centres = np.sort(random.uniform(-1, 1, n)) if seed % 3 else np.sort(10 ** random.uniform(-5, 0, n))
    sizes = random.choice([1, 1, 1, 2, 3, 7, 20], n)
    spreads = random.choice([0, 0, 1e-14, 1e-11, 1e-8, 1e-6], n)
    clusters = [c + spread * random.random(size) for c, size, spread in zip(centres, sizes, spreads, strict=True)]
    chosen = random.permutation(n)
    values = np.sort(np.concatenate([clusters[i] for i in chosen])[:n])
    scale = 10.0 ** random.choice([0, 0, 0, -15, 3, 15])
    ends = np.r_[values[0] - 0.1, values, values[-1] + 0.1]
    gap = random.choice(np.flatnonzero(np.diff(ends) > 1e-6))
    matrix = with_spectrum(values, seed) * scale
    return matrix, np.linalg.eigvalsh(matrix), (ends[gap] + ends[gap + 1]) / 2 * scale


def assert_right(result, matrix, expected):
    """Complete, with these eigenvalues, orthonormal vectors, and a certificate that tells the truth."""
    assert result.status == "complete", result.warnings
    assert result.count == len(expected)
    certificate, summary, vectors = result.certificate, result.summary, result.eigenvectors()
    rounding = 2e-14 * (summary["anorm"] or 1)
    assert vectors.shape == (matrix.shape[0], len(expected))
    assert np.abs(result.eigenvalues - expected).max(initial=0) <= certificate.backward_error + 10 * rounding
    residuals = np.linalg.norm(matrix @ vectors - vectors * result.eigenvalues, axis=0)
    assert (residuals <= result.error_radii + rounding).all()
    promised = 5 * np.sqrt(len(expected)) * summary["tol"]
    omega = np.linalg.norm(vectors.conj().T @ vectors - np.eye(len(expected)))
    assert omega <= promised
    assert np.linalg.norm(residuals) <= promised * (summary["anorm"] or 1)
    assert certificate.stable
    assert certificate.omega <= certificate.omega_bound
    assert certificate.backward_error <= certificate.backward_error_bound


def graded(seed, n, decades):
    """D·B·D for a well-conditioned B, in a random row order, and its eigenvalues, each to nearly all its digits.

    They come from Jacobi's method on a Cholesky factor (LAPACK's gejsv), which is accurate under any scaling.
    """
    random = np.random.default_rng(seed)
    coupling = random_symmetric(seed, n, 0.2)
    inner = np.eye(n) + 0.7 * coupling / max(1e-9, np.linalg.norm(coupling, 2))
    powers = random.uniform(0, decades, n) if seed % 2 else decades * (random.random(n) < random.uniform(0.1, 0.9))
    scaling = 2.0 ** np.round(powers / 2 * np.log2(10))
    singular, _, _, work, _, _ = dgejsv(np.linalg.cholesky(inner).T * scaling, joba=0, jobu=3, jobv=3)
    return scaling[:, None] * inner * scaling, np.sort(singular * work[0] / work[1]) ** 2
