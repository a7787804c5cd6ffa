"""The ways to keep the Lanczos basis orthogonal, on bases that would be too small to need them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator
from spectra import assert_right, grid, laplace_eigenvalues

import eed_mpi
from eed_mpi.eigensolvers.reorthogonalization import Reorthogonalization
from eed_mpi.kernels import lanczos
from eed_mpi.planning import costs
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor

GRID = grid(24, 23)
GRID_VALUES = laplace_eigenvalues(24, 23, upper=1.2)


@pytest.fixture
def partly(monkeypatch):
    monkeypatch.setattr(costs, "first_partial_step", lambda rows: 4)


def magnetic_grid():
    hops = sp.triu(GRID, 1).tocsr()
    hops.data = hops.data * np.exp(0.3j * np.random.default_rng(0).standard_normal(hops.nnz))
    return hops + hops.conj().T + 4 * sp.eye(GRID.shape[0])


@pytest.mark.parametrize("transform", ["chebyshev", "invert"])
@pytest.mark.parametrize("kind", ["real", "complex", "pencil"])
def test_partial_reorthogonalization_reads_less_for_the_same_answer(kind, transform, partly):
    matrix = magnetic_grid() if kind == "complex" else GRID
    mass = sp.eye(GRID.shape[0]) * 1.4 - 0.1 * GRID if kind == "pencil" else None
    dense_mass = np.eye(GRID.shape[0]) if mass is None else mass.toarray()
    partial, full = (
        eed_mpi.solve(matrix, mass=mass, upper=1.0, transform=transform, petsc_options=options)
        for options in ({}, {"bv_orthog_type": "cgs"})
    )
    expected = scipy.linalg.eigvalsh(matrix.toarray(), dense_mass, subset_by_value=(-np.inf, 1.0))
    np.testing.assert_allclose(partial.eigenvalues, expected, rtol=0, atol=1e-11)
    vectors = partial.eigenvectors()
    assert np.abs(vectors.conj().T @ dense_mass @ vectors - np.eye(len(expected))).max() < 1e-9
    assert partial.summary["work"]["basis_vectors_read"] < 0.6 * full.summary["work"]["basis_vectors_read"]
    assert partial.summary["work"]["applications"] < 1.1 * full.summary["work"]["applications"]


@pytest.mark.parametrize("count", [3, 6])
def test_an_unfiltered_operator_is_probed_for_its_copies_with_less_reading(count, partly):
    square = aslinearoperator(grid(24, 24))
    chosen, paper = (eed_mpi.solve(square, count=count, transform=transform) for transform in ("auto", "none"))
    np.testing.assert_allclose(chosen.eigenvalues, laplace_eigenvalues(24, 24)[:count], rtol=0, atol=1e-11)
    assert chosen.complete and chosen.summary["transform"] == "none" and chosen.certificate.omega < 1e-7
    ours, whole = (result.summary["work"] for result in (chosen, paper))
    assert ours["basis_vectors_read"] / ours["applications"] < 0.3 * whole["basis_vectors_read"] / whole["applications"]


def test_partial_reorthogonalization_follows_restarts_and_a_tight_tolerance(partly):
    result = eed_mpi.solve(GRID, upper=1.2, transform="chebyshev", ncv=30, tol=1e-12)
    assert_right(result, GRID, GRID_VALUES)
    assert result.certificate.omega < 1e-11


@pytest.mark.parametrize(("new", "stray", "is_left_to_slepc"), [(1, 1e-7, False), (1e-6, 0, True), (1, 0.5, True)])
def test_a_product_is_corrected_unless_one_pass_cannot_do_it(new, stray, is_left_to_slepc):
    matrix = eed_mpi.read_matrix(GRID)
    whole = np.linalg.qr(np.random.default_rng(0).standard_normal((matrix.n, 22)))[0].T
    basis = whole[:, matrix.rows.start : matrix.rows.stop].copy()
    product = basis[19] + basis[20] + new * basis[21] + stray * basis[3]
    with start_job(matrix.rows.comm) as job:
        problem = Problem(job, matrix, Monitor(job.comm, None, None))
        read = Reorthogonalization(problem, basis, 1e-10).correct(20, product)
    assert (read is None) == is_left_to_slepc
    assert is_left_to_slepc or np.abs(whole[:19] @ matrix.rows.gather(product)).max() < 1e-14


@pytest.mark.parametrize("transform", ["chebyshev", "invert"])
def test_a_basis_that_runs_into_rounding_noise_stays_orthogonal(transform, partly):
    """Few distinct eigenvalues soon leave Lanczos nothing else to work on."""
    values = np.repeat([0.0, 1e-9, 0.5, 0.5 + 1e-8, 3.0, 9.0], [9, 9, 14, 14, 20, 14])
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((80, 80)))[0]
    matrix = (rotation * values) @ rotation.T
    matrix = sp.csr_matrix(matrix + matrix.T) / 2
    assert_right(eed_mpi.solve(matrix, upper=1.0, transform=transform, ncv=80), matrix, values[:46])


@pytest.mark.parametrize("form", ["cgs", "mgs"])
def test_the_users_own_gram_schmidt(form):
    assert_right(eed_mpi.solve(GRID, upper=1.2, petsc_options={"bv_orthog_type": form}), GRID, GRID_VALUES)


@given(seed=st.integers(0, 999), count=st.integers(1, 11), length=st.integers(1, 21))
def test_the_kernel_for_two_vectors_is_numpys(seed, count, length):
    vectors = np.random.default_rng(seed).standard_normal((count + 2, length + 3))[:, :length]
    block, pair, before = vectors[:count], vectors[count:], vectors[count:].copy()
    products = lanczos.pair_products(block, pair)
    np.testing.assert_allclose(products, block @ pair.T, atol=1e-13)
    lanczos.pair_subtract(block, pair, products)
    np.testing.assert_allclose(pair, before - products.T @ block, atol=1e-12)


def test_only_declared_dot_products_are_skipped_and_each_once():
    entries = np.arange(1.0, 7.0).reshape(3, 2)
    first, second, third = vectors = [PETSc.Vec().createWithArray(row, comm=PETSc.COMM_SELF) for row in entries]
    lanczos.obey_declarations(third)
    lanczos.declare_orthogonal(entries[:2])
    assert [third.dot(other) for other in (third, first, second, first)] == [61, 0, 0, 17]
    assert lanczos.can_skip_dots()
    for vector in vectors:
        vector.destroy()
