"""Operators whose products are all that counts, against dense LAPACK and beside SciPy's own products."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as scipys
from spectra import grid, laplace_eigenvalues, made_complex

import eed_mpi
from eed_mpi.linalg import eigsh, svds

N = 1500
DECAYING = 10 * np.arange(1, N + 1.0) ** -0.7
SPECTRA = {
    "decaying": DECAYING,
    "both signs": DECAYING * np.where(np.arange(N) % 3 == 1, -1, 1),
    "low rank": np.r_[np.linspace(9, 1, 40), np.zeros(N - 40)],
    "even": np.linspace(1, 0, N),
}


class Counted(scipys.LinearOperator):
    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.products = matrix, 0

    def _matvec(self, x):
        self.products += 1
        return self.matrix @ x


def largest(values, k):
    return np.sort(values[np.argsort(-np.abs(values), kind="stable")[:k]])


@pytest.mark.parametrize("k", [1, 12])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_default_call_takes_about_scipys_products(name, k):
    theirs, checked, unchecked = (Counted(sp.diags(SPECTRA[name])) for _ in range(3))
    scipys.eigsh(theirs, k, v0=np.random.default_rng(0).standard_normal(N))
    for values in (eigsh(checked, k)[0], eigsh(unchecked, k, completeness="none")[0]):
        np.testing.assert_allclose(values, largest(SPECTRA[name], k), rtol=1e-12)
    assert unchecked.products < checked.products <= 2 * theirs.products + 40
    assert unchecked.products <= 1.2 * theirs.products + 10


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_copies_at_both_ends_are_all_found(seed, is_complex):
    random = np.random.default_rng(seed)
    outliers = np.repeat(random.uniform(2, 9, 7) * random.choice([-1, 1], 7), random.choice([1, 1, 2, 4, 30], 7))
    values, k = np.r_[outliers, random.uniform(-1, 1, 200)], int(random.integers(1, 12))
    matrix = made_complex(seed, np.diag(values))[0] if is_complex else sp.diags(values)
    found, vectors = eigsh(scipys.aslinearoperator(matrix), k)
    np.testing.assert_allclose(found, largest(values, k), rtol=1e-10)
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(k), atol=1e-9)


def test_a_loose_tolerance_saves_products():
    tight, loose = (Counted(sp.diags(SPECTRA["decaying"])) for _ in range(2))
    eigsh(tight, 20, completeness="none")
    values, vectors = eigsh(loose, 20, tol=1e-3, completeness="none")
    assert (np.linalg.norm(DECAYING[:, None] * vectors - vectors * values, axis=0) <= 1e-3 * values).all()
    assert loose.products <= tight.products - 8


def test_an_unchecked_result_is_not_called_complete(folder):
    operator = scipys.aslinearoperator(grid(20, 21))
    result = eed_mpi.solve(operator, upper=0.5, completeness="none", out=folder)
    assert (result.status, result.complete, result.proven, result.summary["below"]) == ("unchecked", False, False, None)
    assert result.summary["work"]["probe_matvecs"] == 0 and eed_mpi.load(folder).status == "unchecked"
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(20, 21, upper=0.5))
    assert eed_mpi.solve(operator, upper=0.5, out=folder, resume=True).complete


def test_an_empty_interval_costs_few_products():
    operator = Counted(sp.diags(np.arange(1, N + 1.0) ** -2.6))
    assert eed_mpi.solve(operator, lower=1.1).count == 0 and operator.products < 40


def test_a_rough_product_needs_a_tolerance_to_match():
    skew = sp.diags(1e-6 * np.cos(np.arange(N - 1)), 1)
    operator = scipys.aslinearoperator(sp.diags(DECAYING) + skew)
    np.testing.assert_allclose(eigsh(operator, 4, tol=1e-3)[0], DECAYING[3::-1], rtol=1e-4)
    with pytest.raises(eed_mpi.MatrixError, match="or allow for it with tol="):
        eigsh(operator, 4)


def test_matmat_is_called_only_if_it_was_written():
    matrix, widths = grid(25, 26).tocsc(), []

    def product(block):
        widths.append(block.shape[1:])
        return matrix @ block

    for matmat in (None, product):
        operator = 1.0 * scipys.LinearOperator(matrix.shape, product, matmat=matmat, dtype=float)
        result = eed_mpi.solve(operator, count=9, preconditioner=scipys.splu(matrix).solve)
        np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(25, 26)[:9])
        assert any(widths) == bool(matmat)


@pytest.mark.parametrize("is_singular", [False, True])
def test_opinv_needs_no_inverse_of_the_mass(is_singular):
    stiffness, n = grid(50, 45).tocsc(), 2250
    weights = np.random.default_rng(0).uniform(1e-6, 1, n) * (np.arange(n) % 3 > 0 if is_singular else 1)
    mass, inverse = Counted(sp.diags(weights)), Counted(scipys.LinearOperator((n, n), scipys.splu(stiffness).solve))
    values, vectors = eigsh(scipys.aslinearoperator(stiffness), 6, mass, sigma=0, OPinv=inverse)
    exact = np.sort(scipys.eigsh(sp.diags(weights), 6, stiffness)[0] ** -1)
    np.testing.assert_allclose(values, exact, rtol=1e-11)
    np.testing.assert_allclose(stiffness @ vectors, weights[:, None] * vectors * values, atol=1e-11)
    np.testing.assert_allclose(vectors.T @ (weights[:, None] * vectors), np.eye(6), atol=1e-12)
    assert inverse.products < 120 and mass.products < 700


@pytest.mark.parametrize("shape", [(90, 60), (60, 90)])
@pytest.mark.parametrize("which", ["LM", "SM"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, scipys.aslinearoperator])
def test_svds_gives_every_copy(form, which, shape):
    random, values = np.random.default_rng(0), np.r_[[0.5] * 3, np.linspace(1, 2, 53), [3] * 4]
    left, right = (la.qr(random.standard_normal((size, 60)), mode="economic")[0] for size in shape)
    matrix = left * values @ right.T
    u, found, vh = svds(form(matrix), 5, which=which)
    np.testing.assert_allclose(found, values[:5] if which == "SM" else values[-5:], rtol=1e-12)
    np.testing.assert_allclose(matrix @ vh.T, u * found, atol=1e-9)
    np.testing.assert_allclose(matrix.T @ u, vh.T * found, atol=1e-9)
