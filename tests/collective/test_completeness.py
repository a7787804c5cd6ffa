"""No eigenvalue is missed, whatever the size and shape."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from spectra import (
    assert_right,
    cube_laplacian,
    laplace_eigenvalues,
    path_laplacian,
    planted,
    second_difference,
    with_spectrum,
)
from support import COMPLETENESS, HAS_MUMPS, TRANSFORMS, needs_mumps

import eed_mpi
from eed_mpi.factorizations.factorization import Factorization
from eed_mpi.planning import costs
from eed_mpi.search import state
from eed_mpi.surveys.plain import PlainSurvey

PATHS = sp.block_diag([path_laplacian(n) for n in range(30, 36)])
PATH_VALUES = sorted([0] * 6 + [2 - 2 * np.cos(np.pi / n) for n in range(30, 36)])
CUBE_VALUES = [0] + [2] * 8 + [4] * 28
CASES = {
    "8-cube": (cube_laplacian(8), {"upper": 5}, CUBE_VALUES),
    "paths": (PATHS, {"lower": 0, "upper": 0.02}, PATH_VALUES),
    "diagonal": (sp.diags(np.arange(100.0)), {"upper": 4.5}, range(5)),
    "zero": (np.zeros((4, 4)), {"upper": 1}, [0] * 4),
    "identity": (np.eye(4), {"upper": 1}, [1] * 4),
    "two values": (sp.diags(np.repeat([1.0, 2.0], 100)), {"upper": 1.5}, [1] * 100),
    "three rows": (second_difference(3), {"upper": 10}, laplace_eigenvalues(3)),
    "one row": (np.array([[-3.0]]), {"upper": 0}, [-3]),
    "whole spectrum": (second_difference(150), {"upper": np.inf}, laplace_eigenvalues(150)),
    "zero rows": (sp.block_diag([second_difference(50), np.zeros((220, 220))]), {"upper": 1e-3}, [0] * 220),
    "tiny": (cube_laplacian(8) * 1e-15, {"upper": 5e-15}, np.multiply(CUBE_VALUES, 1e-15)),
    "huge": (cube_laplacian(8) * 1e15, {"upper": 5e15}, np.multiply(CUBE_VALUES, 1e15)),
    "indefinite": (cube_laplacian(8) - 8 * sp.eye(256), {"upper": -3}, np.subtract(CUBE_VALUES, 8)),
    "both ends on clusters": (cube_laplacian(8), {"lower": 2, "upper": 4}, CUBE_VALUES[1:]),
    "null space": (PATHS, {"upper": 0}, [0] * 6),
    "far outlier": (sp.diags(np.r_[-1e6, np.arange(300) / 1e3]), {"upper": 0.0105}, np.r_[-1e6, np.arange(11) / 1e3]),
}


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize("case", CASES)
def test_known_spectra(case, completeness):
    matrix, request, expected = CASES[case]
    result = eed_mpi.solve(matrix, completeness=completeness, **request)
    assert_right(result, matrix, np.array(expected))
    assert result.summary["completeness"]["method"] == completeness
    assert result.proven == (completeness == "inertia")


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("seed", range(6))
def test_planted_spectra(seed, transform):
    matrix, values, upper = planted(seed, largest=60)
    assert_right(eed_mpi.solve(matrix, upper=upper, transform=transform), matrix, values[values <= upper])


@pytest.mark.parametrize("completeness", COMPLETENESS)
def test_ends_are_flagged_with_all_their_copies(completeness):
    result = eed_mpi.solve(cube_laplacian(8), upper=4, completeness=completeness)
    assert result.at_end.tolist() == [False] * 9 + [True] * 28
    assert "included: 28" in result.warnings[0]


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize(("count", "splits"), [(1, False), (5, True), (9, False), (10, True), (37, False)])
def test_count_says_whether_it_splits_a_cluster(count, splits, completeness):
    result = eed_mpi.solve(cube_laplacian(8), count=count, completeness=completeness)
    assert_right(result, cube_laplacian(8), CUBE_VALUES[:count])
    assert result.summary["splits_cluster"] == splits == any("splits a cluster" in text for text in result.warnings)


def test_count_does_not_chase_every_copy_of_a_huge_cluster():
    result = eed_mpi.solve(sp.diags(np.r_[0.0, np.ones(5000)]), count=3)
    np.testing.assert_allclose(result.eigenvalues, [0, 1, 1], atol=1e-12)
    assert result.complete and result.summary["splits_cluster"] and result.history[-1]["count"] < 1000


@pytest.mark.parametrize("completeness", COMPLETENESS)
def test_empty_interval_says_where_the_spectrum_starts(completeness):
    result = eed_mpi.solve("laplace:20x20", upper=0.01, completeness=completeness)
    assert result.complete and result.count == 0 and result.eigenvectors().shape == (400, 0)
    assert result.summary["spectrum_start"] == pytest.approx(laplace_eigenvalues(20, 20)[0], rel=1e-8)


def test_stiff_matrix_gets_invert_and_a_tighter_tolerance():
    beam, expected = second_difference(600) @ second_difference(600), laplace_eigenvalues(600)[:6] ** 2
    result = eed_mpi.solve(beam, upper=1.3e-6)
    assert_right(result, beam, expected)
    assert result.summary["transform"] == "invert" and result.summary["tol"] < 1e-11
    loose = eed_mpi.solve(beam, upper=1.3e-6, tol=1e-8)
    assert loose.summary["tol"] == 1e-8 and "cannot resolve the interval" in loose.warnings[0]


def test_spectrum_that_crowds_over_many_decades():
    values = np.logspace(-7, 0, 700)
    result = eed_mpi.solve(sp.diags(values), upper=0.1)
    assert_right(result, sp.diags(values), values[values <= 0.1])
    assert result.summary["work"]["applications"] < 20 * result.count


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_tolerance_coarser_than_the_interval_still_finds_all(transform):
    result = eed_mpi.solve("laplace:30x30", upper=0.3, tol=0.1, transform=transform)
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(30, 30, upper=0.3), atol=1e-3)
    assert result.complete and "cannot resolve" in result.warnings[0]


@needs_mumps
def test_invert_through_mumps(monkeypatch):
    monkeypatch.setattr(costs, "unpivoted_price", lambda *_: costs.FactorPrice(True, 1e9, 1e9, 1e9))
    assert_right(eed_mpi.solve(PATHS, upper=0.02, transform="invert"), PATHS, PATH_VALUES)


@needs_mumps
def test_inertia_survives_a_zero_diagonal():
    """Every pivot is delayed, which overruns the workspace that MUMPS's analysis foresaw."""
    line = second_difference(30) - 2 * sp.eye(30)
    counted = eed_mpi.count(sp.kronsum(line, line), upper=0)
    assert (counted.count, counted.exact) == (465, True)


@pytest.mark.parametrize("completeness", COMPLETENESS)
def test_unreachable_tolerance_is_refused_or_incomplete(completeness):
    with pytest.raises(eed_mpi.OptionError, match="rounding"):
        eed_mpi.solve(path_laplacian(100), upper=0.1, tol=1e-18, completeness=completeness)
    with pytest.warns(eed_mpi.IncompleteWarning, match="stalled"):
        result = eed_mpi.solve(with_spectrum(np.linspace(-1, 1, 60)), upper=0, tol=2.3e-16, completeness=completeness)
    assert result.status == "incomplete" and not result.proven


@needs_mumps
@pytest.mark.parametrize("error", [1, -1])
def test_a_count_that_disagrees_is_never_complete(error, monkeypatch):
    honest = Factorization.count_below
    monkeypatch.setattr(Factorization, "count_below", lambda *given: honest(*given) + error)
    with pytest.warns(eed_mpi.IncompleteWarning, match="disagree"):
        result = eed_mpi.solve("laplace:59", upper=1.01, transform="none")
    assert not result.complete and not result.proven and result.count == 20


@pytest.mark.parametrize("share", [0.5, 0.95])
def test_filter_recovers_from_an_underestimated_top(share, monkeypatch):
    honest = PlainSurvey.complete

    def underestimate(*arguments):
        spectrum, start = honest(*arguments)
        return replace(spectrum, top=share * spectrum.top), start

    monkeypatch.setattr(PlainSurvey, "complete", underestimate)
    messages = []
    result = eed_mpi.solve(
        "laplace:24x24", upper=0.3, transform="chebyshev", progress=lambda p: messages.append(p.message)
    )
    assert result.complete and any("Changing course" in message for message in messages)
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(24, 24, upper=0.3), atol=1e-10)


def test_auto_changes_course_when_the_filter_stalls(monkeypatch):
    """The low end is far more crowded than the estimates say."""
    honest = PlainSurvey.complete
    monkeypatch.setattr(PlainSurvey, "complete", lambda *given: (replace(honest(*given)[0], resolved=True), None))
    values = np.r_[np.logspace(-7, -4, 300), np.linspace(0.5, 1, 100)]
    monkeypatch.setattr(costs, "unpivoted_price", lambda *_: costs.FactorPrice(True, 0.5, 0, 0))
    steps, inverting = costs.ConvergenceRate.steps, (costs.INVERT_BELOW, costs.INVERT_LOWEST, costs.INVERT_INSIDE)
    monkeypatch.setattr(
        costs.ConvergenceRate, "steps", lambda rate, count: steps(rate, count) if rate in inverting else 2.0
    )
    matrix = with_spectrum(values)  # as a diagonal it would be graded, and inverted from the start
    result = eed_mpi.solve(matrix, upper=2e-7, ncv=24, tol=1e-12)
    assert_right(result, matrix, values[values <= 2e-7])
    assert (result.summary["transform"], result.summary["transform_reason"]) == ("invert", "chebyshev stalled")


def test_a_request_beyond_memory_is_refused_before_any_factorization(monkeypatch):
    monkeypatch.setattr(state, "make_plan", lambda _: pytest.fail("a transform was chosen first"))
    with pytest.raises(eed_mpi.OptionError, match="memory"):
        eed_mpi.solve("laplace:1000x1000", upper=4)


def test_count_is_exact_or_has_an_error_bar():
    expected = len(laplace_eigenvalues(40, 40, upper=1.0)) - len(laplace_eigenvalues(40, 40, upper=0.3))
    counted = eed_mpi.count("laplace:40x40", lower=0.3, upper=1.0)
    assert counted.exact == HAS_MUMPS and abs(counted.count - expected) <= counted.error
    assert counted.memory_bytes > 8 * 1600 * expected
    sampled = eed_mpi.count("laplace:40x40", lower=0.3, upper=1.0, completeness="probe")
    assert not sampled.exact and abs(sampled.count - expected) <= sampled.error < expected / 3
