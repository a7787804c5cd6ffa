"""Spectra that mislead the planner. The bounds are on steps and factorizations, which no machine changes."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import eigvals_banded, eigvalsh_tridiagonal
from scipy.spatial.distance import cdist
from spectra import grid, laplace_eigenvalues, path_laplacian
from support import needs_mumps

import eed_mpi
from eed_mpi.factorizations.separator import separator_size


def lowest(matrix, count):
    """By LAPACK, for a matrix whose entries lie within 61 of the diagonal."""
    return eigvals_banded([np.pad(matrix.diagonal(-k), (0, k)) for k in range(62)], lower=True)[:count]


def joined(n, first, second):
    edges = sp.coo_matrix((np.ones(len(first)), (first, second)), (n, n))
    return sp.csgraph.laplacian(edges + edges.T).tocsr()


def steps_to_find(expected, matrix, **request):
    result = eed_mpi.solve(matrix, groups=1, **request)
    assert result.complete
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-7, atol=1e-12)
    return result.summary["work"]["applications"]


def test_wide_levels_are_no_separator_in_a_tree_or_around_hubs():
    def guess(matrix):
        return separator_size(eed_mpi.read_matrix(matrix), 1)

    n, random = 3600, np.random.default_rng(0)
    children, mesh = np.arange(1, n), sp.triu(grid(60, 60), 1).tocoo()
    spokes, hubs = random.choice(n, 800, replace=False), n + np.arange(800) % 4
    assert guess(joined(n, children, (children - 1) // 3)) == 1
    assert guess(joined(n + 4, np.r_[mesh.row, spokes], np.r_[mesh.col, hubs])) < 70
    assert guess(joined(n, np.repeat(np.arange(n), 3), random.integers(0, n, 3 * n))) > 500


@pytest.mark.parametrize("transform", ["chebyshev", "invert"])
def test_a_few_stiff_rows_do_not_make_a_cluster_of_the_rest(transform):
    matrix = grid(60, 61) + sp.diags(1e3 * (np.arange(3660) % 367 == 0))
    assert steps_to_find(lowest(matrix, 5), matrix, count=5, transform=transform) < 150


@needs_mumps
def test_the_shift_comes_straight_to_the_low_end_of_a_long_chain():
    assert steps_to_find(laplace_eigenvalues(60_000)[:10], "laplace:60000", count=10) < 100
    assert eed_mpi.solve("laplace:60000", count=10).summary["factorizations"] <= 4


@needs_mumps
@pytest.mark.parametrize("by", ["count", "upper"])
def test_a_crowded_band_edge_above_a_bound_state(by):
    diagonal = np.r_[-1.0, np.full(5999, 2.0)]
    values = eigvalsh_tridiagonal(diagonal, -np.ones(5999), select="i", select_range=(0, 10))
    matrix = sp.diags([-1.0, diagonal, -1.0], [-1, 0, 1], (6000, 6000))
    request = {"count": 10} if by == "count" else {"upper": values[9:].mean()}
    assert steps_to_find(values[:10], matrix, **request) < 700


@needs_mumps
def test_a_count_stands_for_the_copies_that_are_not_returned():
    result = eed_mpi.solve(sp.block_diag([path_laplacian(5 + size % 7) for size in range(500)]), count=2)
    np.testing.assert_allclose(result.eigenvalues, 0, atol=1e-12)
    assert result.proven and result.summary["splits_cluster"] and result.history[-1]["count"] < 25


def test_nearly_equal_states_far_below_the_rest_need_no_inverse():
    wells = np.zeros(3660)
    wells[np.random.default_rng(0).choice(3660, 30, replace=False)] = -300
    matrix = grid(60, 61) + sp.diags(wells)
    result = eed_mpi.solve(matrix, count=10)
    np.testing.assert_allclose(result.eigenvalues, lowest(matrix, 10), atol=1e-9)
    assert result.complete and result.summary["transform"] == "chebyshev"


@needs_mumps
def test_a_narrow_kernel_that_leaves_its_points_nearly_apart():
    points = np.random.default_rng(2).standard_normal((400, 3))
    weights = np.exp(-cdist(points, points, "sqeuclidean") / 0.008) * (1 - np.eye(400))
    matrix = sp.csgraph.laplacian(sp.csr_matrix(weights * (weights >= np.sort(weights)[:, -10:].min(axis=1).min())))
    result = eed_mpi.solve(matrix, count=10)
    assert result.complete and result.summary["factorizations"] < 15
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(matrix.toarray())[:10], atol=1e-12)
