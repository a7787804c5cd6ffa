"""Any interval and either end, in one window or many, on one group of ranks or several."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from planted import check_planted
from scipy.sparse.linalg import aslinearoperator
from spectra import assert_right, cube_laplacian, grid, laplace_eigenvalues, second_difference
from support import COMPLETENESS, HAS_MUMPS, TRANSFORMS

import eed_mpi
from eed_mpi.certificate import stitching
from eed_mpi.eigensolvers.krylov_schur import KrylovSchur
from eed_mpi.planning import choice
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
GRID, VALUES = grid(16, 16), laplace_eigenvalues(16, 16)
GROUPS = sorted({1, min(2, WORLD.size), WORLD.size})


def between(lower, upper, values=VALUES):
    return values[(values >= lower - 1e-12) & (values <= upper + 1e-12)]


@pytest.fixture
def cut_at(monkeypatch):
    def force(*cuts):
        monkeypatch.setattr(choice, "_cuts", lambda _, low, high, __: (low, *(c for c in cuts if low < c < high), high))

    return force


REQUESTS = {
    "inside": ({"lower": 2.1, "upper": 2.9}, between(2.1, 2.9)),
    "ends on eigenvalues": ({"lower": 4, "upper": VALUES[140]}, between(4, VALUES[140])),
    "no width": ({"lower": 4, "upper": 4}, between(4, 4)),
    "an empty gap": ({"lower": 3.95, "upper": 3.99}, []),
    "from a lower end up": ({"lower": 7.1}, between(7.1, 8)),
    "past the top": ({"lower": 7.1, "upper": 99}, between(7.1, 8)),
    "above all": ({"lower": 9}, []),
    "largest": ({"count": 6, "largest": True}, VALUES[-6:]),
    "near an eigenvalue": ({"count": 16, "near": 4}, between(4, 4)),
    "near a point": ({"count": 7, "near": 1.5}, np.sort(VALUES[np.argsort(abs(VALUES - 1.5))[:7]])),
    "near a point far outside": ({"count": 3, "near": 1e30}, VALUES[-3:]),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("case", REQUESTS)
def test_every_kind_of_request(case, transform):
    request, expected = REQUESTS[case]
    result = eed_mpi.solve(GRID, transform=transform, **request)
    assert_right(result, GRID, np.array(expected))
    assert result.proven == (HAS_MUMPS or transform == "invert")
    if result.proven:
        assert result.summary["below"] == np.sum((expected[0] if len(expected) else request["lower"]) - 1e-9 > VALUES)
    assert result.summary["spectrum_start"] == pytest.approx(VALUES[0], rel=1e-7)


def test_the_last_window_of_a_count_is_cut_down_to_what_is_needed(cut_at, monkeypatch):
    values = laplace_eigenvalues(40, 41)
    cut_at(values[59:61].mean())
    monkeypatch.setattr(Spectrum, "reach_for", lambda *_: values[139:141].mean())
    result = eed_mpi.solve("laplace:40x41", count=64, transform="invert", groups=1)
    np.testing.assert_allclose(result.eigenvalues, values[:64], atol=1e-12)
    assert result.proven and [window["count"] for window in result.summary["windows"]] == [60, 4]
    assert result.summary["steps"] == 2 and result.history[-1]["count"] < 80


def test_like_windows_share_one_basis(cut_at, monkeypatch):
    cut_at(1.5, 2.0)
    run, sizes = KrylovSchur.run, []
    monkeypatch.setattr(KrylovSchur, "run", lambda self, *given: sizes.append(given[1]) or run(self, *given))
    assert_right(eed_mpi.solve(GRID, lower=0.8, upper=2.8, transform="invert", groups=1), GRID, between(0.8, 2.8))
    assert len(sizes) >= 3 and len(set(sizes)) == 1


def test_the_probe_after_a_count_keeps_the_basis(monkeypatch):
    run, sizes = KrylovSchur.run, []
    monkeypatch.setattr(KrylovSchur, "run", lambda self, *given: sizes.append(given[1]) or run(self, *given))
    result = eed_mpi.solve("laplace:40x41", count=1, transform="chebyshev", completeness="probe")
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(40, 41)[:1], atol=1e-12)
    assert result.summary["work"]["probe_matvecs"] and len(set(sizes)) == 1


def test_an_interior_interval_costs_only_what_lies_inside():
    result = eed_mpi.solve("laplace:40x41", lower=3, upper=3.05, transform="invert")
    np.testing.assert_allclose(result.eigenvalues, between(3, 3.05, laplace_eigenvalues(40, 41)), atol=1e-12)
    assert (
        result.history[-1]["count"] <= result.count + 4
        and result.summary["work"]["applications"] < result.summary["below"] / 2
    )


@pytest.mark.parametrize("groups", GROUPS)
@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize("transform", ["chebyshev", "invert"])
def test_cuts_exactly_on_clusters_lose_and_double_nothing(transform, completeness, groups, cut_at):
    cut_at(4.0, 6.0)
    cube, seen = cube_laplacian(7), []
    options = {"transform": transform, "completeness": completeness, "groups": groups}
    result = eed_mpi.solve(cube, lower=1, upper=7, progress=seen.append, **options)
    assert_right(result, cube, np.repeat([2.0, 4, 6], [7, 21, 35]))
    windows = result.summary["windows"]
    assert len(windows) == 3 and sum(window["count"] for window in windows) == 63
    assert (windows[0]["lower"], windows[-1]["upper"]) == (1, 7) and result.proven == (completeness == "inertia")
    assert groups > 1 or {(progress.window, progress.windows) for progress in seen} == {(1, 3), (2, 3), (3, 3)}


@pytest.mark.parametrize("groups", GROUPS)
@pytest.mark.parametrize("affordable", [True, False])
def test_one_certificate_covers_all_windows(affordable, groups, cut_at, monkeypatch):
    cut_at(0.9, 1.7, 2.2)
    monkeypatch.setattr(stitching, "_CHEAP_PROJECTION", 1e9 * affordable)
    result = eed_mpi.solve(GRID, upper=3, transform="invert", groups=groups)
    assert_right(result, GRID, between(0, 3))
    certificate, vectors = result.certificate, result.eigenvectors()
    left, _, right = np.linalg.svd(vectors, full_matrices=False)
    misfit = GRID @ (basis := left @ right) - basis * result.eigenvalues
    change = np.linalg.norm(basis @ (basis.T @ misfit) @ basis.T - misfit @ basis.T - basis @ misfit.T)
    assert change - 1e-12 <= certificate.backward_error <= (1.001 if affordable else 1.42) * change + 1e-12
    assert certificate.omega == pytest.approx(np.linalg.norm(vectors.T @ vectors - np.eye(result.count)), abs=1e-14)
    assert result.history[-1]["omega"] == pytest.approx(certificate.omega) and result.summary["groups"] == groups


@pytest.mark.parametrize("groups", GROUPS[1:])
@pytest.mark.parametrize("source", [GRID, aslinearoperator(GRID)], ids=["stored", "operator"])
def test_groups_share_a_count(source, groups):
    result = eed_mpi.solve(source, count=60, groups=groups)
    assert_right(result, GRID, VALUES[:60])
    assert len(result.summary["windows"]) >= groups


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize(("before", "after"), sorted({(1, 1), (1, WORLD.size), (WORLD.size, 1)}))
def test_a_resumed_job_skips_finished_windows(before, after, completeness, cut_at, folder):
    def stop_in_the_last_window(progress):
        assert progress.window < progress.windows

    options = {"lower": 0.5, "upper": 4.5, "out": folder, "resume": True, "completeness": completeness}
    cut_at(*np.linspace(0.5, 4.5, 8)[1:-1])
    with pytest.raises(eed_mpi.CallbackError):
        eed_mpi.solve(GRID, groups=before, progress=stop_in_the_last_window, transform="chebyshev", **options)
    cut_at(1.9, 3.3)
    result = eed_mpi.solve(GRID, groups=after, transform="invert", **options)
    assert_right(result, GRID, between(0.5, 4.5))
    assert result.summary["resumed"] >= result.count // 3 and eed_mpi.verify(folder, GRID).complete
    assert len(on_root(WORLD, lambda: list(folder.iterdir()))) == 4


def test_finished_windows_take_no_lanczos_step(cut_at, folder):
    cut_at(1.0, 2.0)
    options = {"out": folder, "resume": True, "completeness": "probe", "transform": "chebyshev"}
    with pytest.raises(eed_mpi.CallbackError):
        eed_mpi.solve(GRID, upper=2.5, progress=lambda now: 1 / (now.window - 3), **options)
    result = eed_mpi.solve(GRID, upper=2.0, **options)
    assert_right(result, GRID, between(0, 2))
    assert result.summary["work"]["applications"] == 0


@pytest.mark.parametrize("seed", range(1000, 1012))
def test_planted_spectra_on_these_ranks(seed):
    check_planted(seed, ["auto", "chebyshev", "invert"][seed % 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"near": 1, "upper": 2}, "needs count=K"),
        ({"largest": True}, "needs count=K"),
        ({"count": 2, "near": 1, "largest": True}, "Drop one"),
        ({"upper": 1, "groups": WORLD.size + 1}, "number of ranks"),
        ({"lower": 7, "mu": 7.5}, "below `lower`"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(eed_mpi.OptionError, match=message):
        eed_mpi.solve(GRID, **options)


@pytest.mark.parametrize("ends", [{"lower": 7.1}, {"lower": 4, "upper": 4}, {"lower": 2.1, "upper": 2.9}], ids=str)
def test_count_between_two_ends(ends):
    counted = eed_mpi.count(GRID, **ends)
    assert abs(counted.count - len(between(ends["lower"], ends.get("upper", 8)))) <= counted.error


def test_format_version_2_opens(folder):
    on_root(WORLD, lambda: shutil.copytree(Path(__file__).parents[1] / "fixtures/format-2", folder, dirs_exist_ok=True))
    line, values = second_difference(24), laplace_eigenvalues(24)
    assert_right(eed_mpi.load(folder / "near"), line, values[10:14])
    assert eed_mpi.verify(folder / "near", "laplace:24").complete
    resumed = eed_mpi.solve("laplace:24", lower=0.5, upper=3.5, out=folder / "groups", resume=True)
    assert_right(resumed, line, between(0.5, 3.5, values))
    assert resumed.summary["resumed"] == resumed.count
