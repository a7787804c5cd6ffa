"""Calls to `eigsh`, and what they must return by dense LAPACK. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/calls.py FIRST LAST
"""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from planted import search_seeds
from scipy.sparse.linalg import aslinearoperator
from spectra import random_hermitian, random_symmetric

from eed_mpi.linalg import eigsh

WHICH = ("LM", "SM", "LA", "SA", "BE")
SHIFTS = ((None, "normal"), (0.0, "normal"), (0.5, "normal"), (0.5, "buckling"), (0.5, "cayley"))
DTYPES = (np.float32, np.float64, np.complex64, np.complex128)
FORMS = {"dense": lambda matrix: matrix.toarray(), "sparse": lambda matrix: matrix, "operator": aslinearoperator}
COMBINATIONS = list(itertools.product(WHICH, SHIFTS, (False, True), DTYPES, FORMS))


def random_problem(seed, n, dtype, with_mass, definite):
    """A and M, sparse. Buckling needs a definite A."""
    draw = random_hermitian if np.dtype(dtype).kind == "c" else random_symmetric
    matrix, coupling = (draw(seed + step, n, min(0.9, 4 / n)) for step in (0, 1))
    matrix = matrix + np.diag(np.random.default_rng(seed).uniform(-2, 2, n))
    if definite:
        matrix = matrix + (0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(n)
    mass = np.eye(n) + 0.8 * coupling / np.abs(coupling).sum(axis=0).max()
    return sp.csr_matrix(matrix.astype(dtype)), sp.csr_matrix(mass.astype(dtype)) if with_mass else None


def dense(matrix):
    return None if matrix is None else matrix.toarray().astype(np.result_type(matrix.dtype, float))


def wanted(values, k, which, sigma=None, mode="normal"):
    """Of the ascending values, those that SciPy's manual promises."""
    if sigma is None:
        ranks = values
    else:
        ranks = {"normal": 1, "buckling": values, "cayley": values + sigma}[mode] / (values - sigma)
    order = np.argsort({"LM": -np.abs(ranks), "SM": np.abs(ranks), "LA": -ranks}.get(which, ranks))
    return values[np.sort(np.r_[order[: k // 2], order[::-1][: k - k // 2]] if which == "BE" else order[:k])]


def assert_pairs(values, vectors, matrix, mass, expected, mode="normal"):
    """In ascending order, in the matrix's own precision, and orthonormal in M, or in A for buckling."""
    precision = np.finfo(matrix.dtype)
    assert values.dtype == precision.dtype and vectors.dtype == matrix.dtype
    single, scale = precision.bits == 32, abs(matrix).sum(axis=0).max()
    np.testing.assert_allclose(values, expected, rtol=0, atol=(1e-6 if single else 1e-12) * scale)
    vectors = vectors * np.abs(values) ** 0.5 if mode == "buckling" else vectors
    weighted = vectors if mass is None else mass @ vectors
    assert np.abs(matrix @ vectors - weighted * values).max() <= (1e-5 if single else 1e-10) * scale
    assert np.abs(vectors.conj().T @ weighted - np.eye(len(values))).max() <= (1e-5 if single else 1e-9)


def check_call(seed, n, k, which, shift, with_mass, dtype, form):
    """Returns the call's arguments and our values, to compare with SciPy's."""
    sigma, mode = shift
    matrix, mass = random_problem(seed, n, dtype, with_mass, mode == "buckling")
    arguments = {"k": k, "which": which, "sigma": sigma, "mode": mode}
    arguments |= {"A": FORMS[form](matrix), "M": FORMS[form](mass) if with_mass else None}
    values, vectors = eigsh(**arguments)
    spectrum = scipy.linalg.eigvalsh(dense(matrix), dense(mass))
    assert_pairs(values, vectors, matrix, mass, wanted(spectrum, k, which, sigma, mode), mode)
    return arguments, values


def check_random_call(seed, which):
    random = np.random.default_rng([seed, 4])
    _, (sigma, mode), *rest = COMBINATIONS[random.integers(len(COMBINATIONS))]
    sigma = sigma and random.uniform(-3, 7)
    check_call(seed, int(random.integers(41, 90)), int(random.integers(1, 20)), which, (sigma, mode), *rest)


if __name__ == "__main__":
    search_seeds(check_random_call, WHICH)
