"""Rows in a poor order are partitioned, and nothing that the user sees changes order."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc
from spectra import assert_right, flux_lattice, grid, laplace_eigenvalues

import eed_mpi
from eed_mpi.matrices import partitioning

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks; test_ranks.py provides them")


def shuffled(*matrices, seed=0):
    order = np.random.default_rng(seed).permutation(matrices[0].shape[0])
    return [sp.csr_matrix(matrix)[order][:, order] for matrix in matrices]


GRID, VALUES = shuffled(grid(19, 21))[0], laplace_eigenvalues(19, 21, upper=1.0)


@pytest.fixture(autouse=True)
def small_matrices_too(monkeypatch):
    monkeypatch.setattr(partitioning, "_LEAST_ROWS", 0)


@pytest.fixture(params=["best", "fallback"])
def method(request, monkeypatch):
    if request.param == "fallback":
        monkeypatch.setattr(partitioning, "_PACKAGES", ())
    return partitioning.partitioner()


def test_the_halo_of_a_shuffled_grid_shrinks_to_about_its_side(method):
    matrix = eed_mpi.read_matrix(shuffled(grid(60, 60))[0])
    reordering = partitioning.partition(matrix)
    assert partitioning.largest_halo(matrix) > 1600
    assert partitioning.largest_halo(reordering.matrix(matrix)) <= 150
    assert reordering.rows.counts.max() <= 1.1 * 3600 / WORLD.size and reordering.method == method


def test_a_good_order_and_a_hopeless_one_stay():
    assert partitioning.partition(eed_mpi.read_matrix("laplace:40x40")) is None
    assert partitioning.partition(eed_mpi.read_matrix(np.ones((61, 61)))) is None


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 30))
def test_any_reordering_keeps_the_product(seed, blocks):
    random = np.random.default_rng(seed)
    parts = [sp.random(size, size, random.uniform(0, 1), random_state=seed) for size in random.integers(1, 40, blocks)]
    (whole,) = shuffled(sp.block_diag([part + part.T for part in parts]), seed=seed)
    matrix, x = eed_mpi.read_matrix(whole), random.standard_normal(whole.shape[0])
    if (reordering := partitioning.partition(matrix)) is not None:
        own = slice(matrix.rows.start, matrix.rows.stop)
        moved = reordering.forward(x[None, own], np.empty((1, reordering.rows.size)))[0]
        product = reordering.matrix(matrix).block @ reordering.rows.gather(moved)
        back = reordering.back(product[None], np.empty((1, matrix.rows.size)))[0]
        np.testing.assert_allclose(back, (whole @ x)[own], atol=1e-12)


@pytest.mark.parametrize("factor", ["replicated", "distributed"])
def test_results_are_in_the_users_order(factor, method):
    result = eed_mpi.solve(GRID, upper=1.0, factor=factor)
    assert result.summary["partitioner"] == method
    assert_right(result, GRID, VALUES)
    np.testing.assert_array_equal(result.local_eigenvectors, result.eigenvectors()[slice(*result.row_range)])


def test_a_petsc_matrix_keeps_its_own_uneven_layout():
    cuts = [0, *range(150, 150 + 70 * (WORLD.size - 1), 70), 399]
    own = GRID[cuts[WORLD.rank] : cuts[WORLD.rank + 1]]
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    matrix = PETSc.Mat().createAIJ(((own.shape[0], 399),) * 2, csr=csr)
    result = eed_mpi.solve(matrix, upper=1.0, factor="distributed")
    assert result.summary["partitioner"] and result.row_range == matrix.getOwnershipRange()
    assert_right(result, GRID, VALUES)


def test_checkpoints_pass_between_orders(folder):
    """Written partitioned, read on one rank, and the other way."""
    with pytest.warns(eed_mpi.IncompleteWarning):
        stopped = eed_mpi.solve(GRID, upper=1.0, batch=8, max_seconds=0, out=folder)
    if WORLD.rank == 0:
        (folder / "summary.json").unlink()  # the checkpoint's vectors are in the result's file
        alone = eed_mpi.solve(GRID, upper=0.8, out=folder, resume=True, comm=MPI.COMM_SELF).summary
    alone = WORLD.bcast(alone if WORLD.rank == 0 else None)
    assert alone["resumed"] == stopped.count > 0 and alone["partitioner"] is None
    result = eed_mpi.solve(GRID, upper=1.0, out=folder, resume=True)
    assert result.summary["resumed"] == alone["count"]
    assert result.summary["fingerprint"]["digest"] == alone["fingerprint"]["digest"]
    assert_right(eed_mpi.load(folder), GRID, VALUES)
    assert eed_mpi.verify(folder, GRID).complete


def test_groups_partition_for_themselves():
    result = eed_mpi.solve(GRID, upper=2.5, groups=2, factor="distributed")
    assert len(result.summary["windows"]) > 1
    assert_right(result, GRID, laplace_eigenvalues(19, 21, upper=2.5))


@pytest.mark.parametrize("kind", ["lumped", "consistent", "singular", "complex"])
def test_pencils(kind, folder):
    stiffness = flux_lattice(16, 1 / 16) + 5 * sp.eye(256) if kind == "complex" else grid(16, 16)
    masses = {"lumped": sp.diags(np.linspace(1, 3, 256)), "singular": sp.diags(np.arange(256) % 3 * 1.0)}
    stiffness, mass = shuffled(stiffness, masses.get(kind, 10 * sp.eye(256) - grid(16, 16)))
    result = eed_mpi.solve(stiffness, mass=mass, count=8, out=folder, factor="distributed")
    inverses = scipy.linalg.eigh(mass.toarray(), stiffness.toarray(), eigvals_only=True)
    np.testing.assert_allclose(result.eigenvalues, 1 / inverses[:-9:-1], rtol=1e-7)
    vectors = result.eigenvectors()
    assert np.abs(stiffness @ vectors - mass @ vectors * result.eigenvalues).max() < 1e-6
    assert result.summary["partitioner"] and eed_mpi.verify(folder, stiffness, mass=mass).ok


def test_errors_name_the_users_row():
    mass = (9 * sp.eye(399) - GRID).tolil()
    mass[122, 122] = -1
    with pytest.raises(eed_mpi.MatrixError, match="row 123 is negative"):
        eed_mpi.solve(GRID, mass=mass.tocsr(), count=2)
