"""Badly graded matrices are solved to the accuracy of their low end, or reported as unresolved."""

from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from spectra import assert_right, graded, grid, laplace_eigenvalues, second_difference, with_spectrum
from support import COMPLETENESS, HAS_MUMPS, needs_mumps

import eed_mpi
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.planning.spectrum import Spectrum

LINE = second_difference(5).toarray() + np.diag([1e30, 0, 0, 0, 1e30])
LINE_VALUES = np.r_[laplace_eigenvalues(3), 1e30, 1e30]


def fixed_by_penalty(penalty, side=40):
    boundary = np.pad(np.zeros((side - 2, side - 2)), 1, constant_values=1).ravel()
    return grid(side, side) + sp.diags(penalty * boundary)


def tied_by_penalty(penalty):
    tie = sp.coo_matrix(([1.0, -1.0], ([0, 0], [20, 45])), (1, 80))
    return second_difference(80) + penalty * tie.T @ tie


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize(
    ("request_", "wanted"),
    [
        ({"upper": 1}, [0]),
        ({"lower": 1, "upper": 3}, [1]),
        ({"count": 4}, [0, 1, 2, 3]),
        ({"count": 1, "near": 3}, [2]),
        ({"lower": 1}, [1, 2, 3, 4]),
        ({"upper": np.inf}, [0, 1, 2, 3, 4]),
    ],
    ids=str,
)
def test_penalties_at_both_ends_of_a_line(request_, wanted, completeness):
    result = eed_mpi.solve(LINE, completeness=completeness, **request_)
    assert_right(result, LINE, LINE_VALUES[wanted])
    assert (np.abs(result.eigenvalues - LINE_VALUES[wanted]) <= result.error_radii).all()
    assert (result.error_radii <= 1e-9 * result.eigenvalues).all()


@pytest.mark.parametrize("request_", [{"upper": 0.1}, {"count": 6}], ids=str)
@pytest.mark.parametrize("penalty", [1e8, 1e12, 1e16, 1e25, 1e36])
def test_grid_fixed_by_a_penalty(penalty, request_):
    result = eed_mpi.solve(fixed_by_penalty(penalty), **request_)
    expected = laplace_eigenvalues(38, 38)[: request_.get("count", 8)]
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=0, atol=1e-9)
    assert result.proven and result.error_radii.max() < 1e-8 and result.eigenvectors().shape == (1600, len(expected))


def test_a_window_that_falls_short_of_a_count_is_stretched(monkeypatch):
    expected = laplace_eigenvalues(38, 38)
    monkeypatch.setattr(Spectrum, "interval_for", lambda *_: (-np.inf, expected[16:18].mean()))
    result = eed_mpi.solve(fixed_by_penalty(1e20), count=20)
    np.testing.assert_allclose(result.eigenvalues, expected[:20], rtol=0, atol=1e-9)
    assert result.proven and len(result.summary["windows"]) == 1


@pytest.mark.parametrize("seed", [1, 3])
def test_every_eigenvalue_of_a_matrix_scaled_over_thirty_decades(seed):
    matrix, values = graded(seed, 30, 30)
    result = eed_mpi.solve(matrix, upper=np.inf)
    assert_right(result, matrix, values)
    np.testing.assert_allclose(result.eigenvalues, values, rtol=1e-12)
    assert (result.error_radii < 1e-6 * values).all()


@pytest.mark.parametrize("seed", [1, 3, 5, 1109])
def test_a_count_near_a_huge_eigenvalue_resolves_the_smallest_too(seed):
    matrix, values = graded(seed, 13, 36)
    result = eed_mpi.solve(matrix, count=13, near=values[-3])
    assert result.complete and (result.error_radii < 1e-6 * values).all()
    np.testing.assert_allclose(result.eigenvalues, values, rtol=1e-10)


def test_a_mild_tie_is_resolved_with_honest_radii():
    merge = sp.eye(80).tolil()
    merge[45, 20], merge[45, 45] = 1, 0
    merge = merge.tocsc()[:, np.arange(80) != 45]
    reduced = [(merge.T @ part @ merge).toarray() for part in (second_difference(80), sp.eye(80))]
    expected = np.sort(np.linalg.eigvals(np.linalg.solve(reduced[1], reduced[0])).real)[:3]
    result = eed_mpi.solve(tied_by_penalty(1e10), count=3)
    assert result.complete and (np.abs(result.eigenvalues - expected) <= result.error_radii).all()
    assert result.error_radii.max() < 1e-5


UNRESOLVED = {
    "a tie, up to an end": (tied_by_penalty(1e30), {"upper": 0.02}),
    "a tie, by count": (tied_by_penalty(1e30), {"count": 3}),
    "a rotated penalty": (with_spectrum([1, 2, 3, 1e30]), {"upper": 2.5}),
    "an operator with a tie": (aslinearoperator(with_spectrum([*range(1, 9), 1e30])), {"upper": 2.5}),
    "a polynomial, as asked": (LINE, {"upper": 1, "transform": "chebyshev"}),
    "the paper, as asked": (LINE, {"count": 1, "transform": "none"}),
}


@pytest.mark.parametrize("case", UNRESOLVED)
def test_what_rounding_hides_is_incomplete(case):
    matrix, options = UNRESOLVED[case]
    with pytest.warns(eed_mpi.IncompleteWarning, match="cannot be resolved"):
        result = eed_mpi.solve(matrix, **options)
    assert not result.complete and not result.proven


@pytest.mark.parametrize("request_", [{"upper": 1}, {"count": 3}], ids=str)
def test_an_operators_penalties_are_deflated(request_):
    matrix = fixed_by_penalty(1e30, 8)
    result, free = eed_mpi.solve(aslinearoperator(matrix), **request_), matrix.diagonal() < 1e30
    assert result.complete and result.error_radii.max() < 1e-5 * result.eigenvalues[0]
    assert result.eigenvalues == pytest.approx(np.linalg.eigvalsh(matrix.toarray()[free][:, free])[:3], rel=1e-12)


@pytest.mark.parametrize("request_", [{"upper": 0}, {"count": 5}], ids=str)
def test_stray_nodes_do_not_spoil_a_graphs_null_space(request_):
    points = np.r_[np.random.default_rng(0).standard_normal((60, 2)), [[9, 0], [0, 12]]]
    weights = np.exp(-((points[:, None] - points) ** 2).sum(axis=2)) * (1 - np.eye(62))
    laplacian = np.diag(weights.sum(axis=1)) - weights
    result = eed_mpi.solve(weights, laplacian=True, **request_)
    assert_right(result, laplacian, np.linalg.eigvalsh(laplacian)[: request_.get("count", 3)])


def test_count_and_verify_see_the_low_end(folder):
    counted = eed_mpi.count(LINE, upper=1)
    assert not HAS_MUMPS or (counted.count, counted.exact) == (1, True)
    eed_mpi.solve(LINE, upper=3, out=folder / "right")
    assert eed_mpi.verify(folder / "right", LINE).complete
    with pytest.warns(eed_mpi.IncompleteWarning):
        eed_mpi.solve(LINE, count=2, transform="none", out=folder / "blurred")
    assert "no eigenvalues" in eed_mpi.verify(folder / "blurred", LINE).faults[0]


@needs_mumps
def test_a_count_that_ends_among_many_exact_zeros():
    result = eed_mpi.solve(sp.diags(np.r_[(np.arange(276) / 276) ** 3, np.zeros(258)]), count=1)
    assert result.proven and result.summary["splits_cluster"] and abs(result.eigenvalues[0]) < 1e-20


def test_a_closer_look_at_the_radii_leaves_the_matrix_as_it_was():
    """The lowest eigenvalue of so fine a beam is within a thousand roundings of 0."""
    second = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (1500, 1500))
    matrix, lowest = eed_mpi.read_matrix(second @ second), (2 * np.sin(np.pi / 3002)) ** 4
    before = matrix.block.copy()
    for _ in range(2):
        result = eed_mpi.solve(matrix, count=2)
        assert result.complete and abs(result.eigenvalues[0] - lowest) <= result.error_radii[0] < 0.1 * lowest
        assert np.array_equal(matrix.block.toarray(), before.toarray())


def test_the_entries_that_ghosts_share_cannot_be_reordered():
    matrix = eed_mpi.read_matrix("laplace:9x9")
    before = matrix.block.toarray()
    with suppress(ValueError):
        Ghosts(matrix.rows, matrix.block).block.sort_indices()
    assert np.array_equal(matrix.block.toarray(), before)
