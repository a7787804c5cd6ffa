"""The loop, the shifts, the factor layouts and the certificate, against dense arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator, eigsh
from spectra import assert_right, grid, laplace_eigenvalues
from support import SHARED, TRANSFORMS, needs_shared

import eed_mpi
from eed_mpi.deflation import basis, memory
from eed_mpi.planning import costs
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems import inner_product
from eed_mpi.search import findings
from eed_mpi.surveys.survey import SurveyWork

GRID = grid(16, 16)
GRID_VALUES = laplace_eigenvalues(16, 16, upper=1.2)


@pytest.mark.parametrize("layout", ["replicated", "distributed"])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_every_transform_and_layout(transform, layout, monkeypatch):
    monkeypatch.setattr(inner_product, "_PANEL_BYTES", 1)
    result = eed_mpi.solve(GRID, upper=1.2, transform=transform, factor=layout, ncv=24, batch=5)
    assert_right(result, GRID, GRID_VALUES)
    assert (result.summary["transform"], result.summary["factor"]) == (transform, layout)
    assert max(row["pairs"] for row in result.history) <= 5
    vectors, summary = result.eigenvectors()[:, np.argsort(result.found_order)], result.summary
    values, deflated = result.eigenvalues[np.argsort(result.found_order)], GRID.toarray()
    for value, vector in zip(values, vectors.T, strict=True):
        assert np.linalg.norm(deflated @ vector - value * vector) <= summary["tol"] * summary["anorm"]
        deflated += (summary["mu"] - value) * np.outer(vector, vector)


@needs_shared
@pytest.mark.parametrize("layout", ["replicated", "distributed"])
def test_si2_by_the_letter(layout, expected_spectra):
    result = eed_mpi.solve(SHARED / "matrices/Si2.mat", upper=4.2, transform="none", factor=layout)
    np.testing.assert_allclose(result.eigenvalues, expected_spectra["Si2.mat"]["eigenvalues"], rtol=0, atol=1e-10)


def test_auto_layout_turns_distributed_as_the_factor_grows(monkeypatch):
    monkeypatch.setattr(basis, "REPLICATED_BYTES", 8 * 256 * 15)
    monkeypatch.setattr(memory, "check_solve_fits", lambda *_: 2)
    monkeypatch.setattr(Spectrum, "count_between", lambda *_: 3.0)
    result = eed_mpi.solve(GRID, upper=1.2, completeness="probe", batch=4)
    assert_right(result, GRID, GRID_VALUES)
    assert result.summary["factor"] == "distributed"


def test_shift_rule():
    narrow, wide = (eed_mpi.solve(GRID, upper=upper).summary for upper in (1.2, 7.0))
    assert narrow["anorm"] == pytest.approx(laplace_eigenvalues(16, 16)[-1], rel=1e-2)
    assert narrow["mu"] == pytest.approx(GRID_VALUES[0] + narrow["anorm"])
    assert narrow["gap"] == pytest.approx(narrow["mu"] - GRID_VALUES[-1])
    assert wide["gap"] >= wide["anorm"] / 2


@pytest.mark.parametrize("mu", [None, 1.21])
def test_certificate_and_history_match_dense_arithmetic(mu):
    result = eed_mpi.solve(GRID, upper=1.2, transform="none", tol=1e-5, ncv=12, batch=1, mu=mu, warm_start=False)
    certificate, vectors, values = result.certificate, result.eigenvectors(), result.eigenvalues
    left, _, right = np.linalg.svd(vectors, full_matrices=False)
    basis = left @ right
    misfit = GRID @ basis - basis * values
    change = basis @ (basis.T @ misfit) @ basis.T - misfit @ basis.T - basis @ misfit.T
    assert certificate.backward_error == pytest.approx(np.linalg.norm(change), rel=1e-5)
    assert certificate.omega == pytest.approx(np.linalg.norm(vectors.T @ vectors - np.eye(len(values))), rel=1e-6)
    assert certificate.residual_fro == pytest.approx(np.linalg.norm(GRID @ vectors - vectors * values), rel=1e-6)
    for name in ("gap", "tau", "omega", "omega_bound", "deflated_residual_fro", "residual_fro", "backward_error_bound"):
        assert result.history[-1][name] == pytest.approx(getattr(certificate, name), rel=1e-6)
    assert certificate.stable == (mu is None) != any("Anorm/γ" in warning for warning in result.warnings)


def test_the_paper_starts_at_the_low_end_whatever_the_lower_end():
    result = eed_mpi.solve(GRID, lower=0.5, upper=1.2, transform="none")
    assert_right(result, GRID, GRID_VALUES[GRID_VALUES >= 0.5])
    assert result.history[-1]["count"] == len(GRID_VALUES)


def test_same_seed_same_result():
    first, again, other = (eed_mpi.solve(GRID, upper=1.2, seed=seed).eigenvectors() for seed in (3, 3, 4))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_basis_does_not_grow_with_the_count():
    result = eed_mpi.solve("laplace:30x30", upper=5.7, transform="chebyshev")
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(30, 30, upper=5.7), atol=1e-10)
    assert result.summary["ncv"] <= 320 < result.count / 2


@pytest.mark.parametrize("count", [1, 6, 20])
def test_a_few_separated_pairs_of_an_operator_take_few_products(count):
    """Beside ARPACK's, which makes no check of completeness."""
    values, products = np.r_[np.arange(-31.0, -1), np.linspace(1, 10, 3000)], []
    operator = LinearOperator((len(values),) * 2, lambda x: products.append(1) or values * x.ravel(), dtype=float)
    eigsh(operator, count, which="SA", tol=1e-8, v0=np.random.default_rng(0).standard_normal(len(values)))
    arpack = len(products)
    result = eed_mpi.solve(operator, count=count)
    np.testing.assert_allclose(result.eigenvalues, values[:count], atol=1e-10)
    assert 0 < result.summary["work"]["probe_matvecs"] < len(products) - arpack
    assert len(products) - arpack - result.summary["work"]["probe_matvecs"] <= 2 * arpack


def test_spare_ranks_form_groups_unless_the_user_fixes_them(monkeypatch):
    monkeypatch.setattr(costs, "WORTH_GROUPING", 0.0)
    options, values = {"upper": 1.5, "transform": "invert"}, laplace_eigenvalues(40, 41, upper=1.5)
    for groups, expected in ((None, MPI.COMM_WORLD.size), (1, 1)):
        result = eed_mpi.solve("laplace:40x41", groups=groups, progress=(reports := []).append, **options)
        assert reports[-1].found == len(values)
        np.testing.assert_allclose(result.eigenvalues, values, atol=1e-10)
        assert result.summary["groups"] == expected and result.proven


def test_half_of_a_small_spectrum_needs_no_transform():
    assert eed_mpi.solve("laplace:100", count=58).summary["transform"] == "none"


def test_a_few_pairs_start_from_the_view_through_the_inverse():
    warm = eed_mpi.solve("laplace:3000", count=4)
    assert warm.proven and warm.eigenvalues == pytest.approx(laplace_eigenvalues(3000)[:4], rel=1e-8)
    assert warm.summary["factorizations"] <= 3
    cold = eed_mpi.solve("laplace:3000", count=4, warm_start=False)
    assert warm.summary["work"]["applications"] < cold.summary["work"]["applications"]


@pytest.mark.parametrize("request_", [{"count": 24}, {"upper": 0.4}], ids=str)
def test_a_shift_among_the_lowest_pairs_takes_fewer_steps(request_, monkeypatch):
    """On an oblong, since the steps that bring copies of repeated eigenvalues depend on rounding."""
    oblong, values = grid(28, 30), laplace_eigenvalues(28, 30, upper=0.4)
    expected = laplace_eigenvalues(28, 30)[: request_.get("count", len(values))]

    def steps(repays):
        monkeypatch.setattr(costs.FactorPrice, "repays_a_shift", lambda self, pairs: repays)
        result = eed_mpi.solve(oblong, transform="invert", **request_)
        assert_right(result, oblong, expected)
        assert result.proven
        return result.summary["work"]["applications"]

    assert steps(repays=True) < 0.85 * steps(repays=False)


def test_a_shift_among_the_lowest_pairs_finds_one_that_the_survey_missed(monkeypatch):
    matrix, survey = sp.block_diag([GRID, [[-30.0]]]), findings.survey

    def blind(*arguments, **keywords):
        problem, seen, start = survey(*arguments, **keywords)
        rest = {name: getattr(seen.spectrum, name)[1:] for name in ("nodes", "counts", "errors")}
        return problem, replace(seen, spectrum=replace(seen.spectrum, **rest)), SurveyWork(start.given)

    monkeypatch.setattr(findings, "survey", blind)
    monkeypatch.setattr(costs.FactorPrice, "repays_a_shift", lambda self, pairs: True)
    assert_right(eed_mpi.solve(matrix, upper=1.2, transform="invert"), matrix, np.r_[-30, GRID_VALUES])


def test_a_count_whose_guess_falls_short_needs_no_probe(monkeypatch):
    values = laplace_eigenvalues(16, 16)
    monkeypatch.setattr(Spectrum, "reach_for", lambda self, request, count: (values[12] + values[13]) / 2)
    result = eed_mpi.solve(GRID, count=17, transform="invert")
    assert_right(result, GRID, values[:17])
    assert result.proven and result.summary["work"]["probe_matvecs"] == 0


def test_a_crowded_low_end_takes_few_factorizations():
    result = eed_mpi.solve("laplace:2000x6", count=4, transform="invert")
    assert result.eigenvalues == pytest.approx(laplace_eigenvalues(2000, 6)[:4], rel=1e-10)
    assert result.summary["factorizations"] <= 5


def test_a_copy_in_the_survey_does_not_cancel_the_lowest_vector():
    assert len(eed_mpi.solve("stiffness:70x71", mass="mass:70x71", count=1).history) == 1
