"""The sweep and the sketched certificate, on models that would be too small for them. Against dense LAPACK."""

import json

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import solid
from mpi4py import MPI
from planted import stop_at_a_step
from spectra import grid, laplace_eigenvalues
from sweeps import KINDS, assert_right_sweep, check_sweep, small_slices

import eed_mpi
from eed_mpi.certificate.sketch import Sketch
from eed_mpi.deflation.basis import RECORD, DeflationBasis
from eed_mpi.linalg import eigsh
from eed_mpi.problems.routes import problem_for
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor

WORLD = MPI.COMM_WORLD
K, M, _ = solid((16, 4, 3))
VALUES = la.eigvalsh(K.toarray(), M.toarray())


def between(place):
    return float(VALUES[place - 1 : place + 1].mean())


@pytest.fixture
def slices_of_32():
    with small_slices(32):
        yield


@pytest.mark.usefixtures("slices_of_32")
@pytest.mark.parametrize(
    ("wanted", "places"),
    [
        ({"count": 200}, slice(200)),
        ({"upper": between(200)}, slice(200)),
        ({"lower": between(150), "upper": between(350)}, slice(150, 350)),
        ({"lower": between(40), "count": 200}, slice(40, 240)),
    ],
    ids=["count", "upper", "interior", "count from an end"],
)
def test_a_slice_takes_about_one_factorization(wanted, places):
    result = eed_mpi.solve(K, mass=M, groups=1, **wanted)
    assert_right_sweep(result, K, M, VALUES[places], VALUES[-1])
    summary = result.summary
    assert summary["omega_estimated"] and "swept" in summary["transform_reason"]
    assert 4 <= len(summary["windows"]) <= summary["factorizations"] <= len(summary["windows"]) + 6 <= 15


@pytest.mark.usefixtures("slices_of_32")
def test_every_group_sweeps_a_share():
    result = eed_mpi.solve(K, mass=M, count=300, groups=WORLD.size)
    assert_right_sweep(result, K, M, VALUES[:300], VALUES[-1])
    assert result.summary["groups"] == WORLD.size and "swept" in result.summary["transform_reason"]


@pytest.mark.usefixtures("slices_of_32")
def test_windows_take_over_at_a_cluster_that_no_slice_holds():
    matrix, messages = sp.block_diag([grid(400), 0.7 * sp.eye(150)]), []
    expected = np.sort(np.r_[laplace_eigenvalues(400, upper=1.5), np.full(150, 0.7)])
    result = eed_mpi.solve(matrix, upper=1.5, groups=1, progress=lambda now: messages.append(now.message))
    assert_right_sweep(result, matrix, None, expected, 4)
    assert WORLD.rank or any("met a cluster" in message for message in messages)


@pytest.mark.usefixtures("slices_of_32")
def test_a_resumed_sweep_finds_no_pair_again(folder):
    options = {"mass": M, "count": 200, "out": folder, "resume": True}
    stop_at_a_step(K, 6, options | {"groups": 1})
    result, unbroken = eed_mpi.solve(K, groups=1, **options), eed_mpi.solve(K, mass=M, count=200, groups=1)
    assert_right_sweep(result, K, M, VALUES[:200], VALUES[-1])
    assert result.summary["resumed"] >= 90
    assert result.summary["work"]["block_steps"] < 0.7 * unbroken.summary["work"]["block_steps"]


@pytest.mark.usefixtures("slices_of_32")
def test_no_slice_begins_after_the_time_limit(monkeypatch):
    """The clock jumps past the limit as the second slice is announced."""
    clock = [0.0]
    monkeypatch.setattr(Monitor, "seconds", property(lambda _: clock[0]))

    def watch(now):
        clock[0] = 11.0 if now.window > 1 else 0.0

    with pytest.warns(eed_mpi.IncompleteWarning):
        result = eed_mpi.solve(K, mass=M, count=200, groups=1, max_seconds=10, progress=watch)
    assert result.count and all(row["seconds"] == 0 for row in result.history)


@pytest.mark.usefixtures("slices_of_32")
def test_verify_measures_what_was_estimated(folder):
    result = eed_mpi.solve(K, mass=M, count=200, out=folder)
    checked, vectors = eed_mpi.verify(folder, K, mass=M), result.eigenvectors()
    assert checked.ok and checked.omega == pytest.approx(np.linalg.norm(vectors.T @ M @ vectors - np.eye(200)), 0.01)
    assert result.certificate.omega == pytest.approx(checked.omega, 0.25)
    if WORLD.rank == 0:
        (folder / "summary.json").write_text(json.dumps(result.summary | {"omega": checked.omega / 30}))
    WORLD.Barrier()
    assert "not orthonormal" in eed_mpi.verify(folder, K, mass=M).faults[0]


@pytest.mark.usefixtures("slices_of_32")
def test_eigsh_keeps_its_full_precision_across_slices():
    values, vectors = eigsh(grid(6000), 200, which="SA")
    np.testing.assert_allclose(values, laplace_eigenvalues(6000)[:200], atol=1e-13)
    assert np.abs(vectors.T @ vectors - np.eye(200)).max() < 1e-11


@pytest.mark.parametrize("pair", [(3, 250), (100, 101), (7, 7)], ids=["far", "near", "length"])
@pytest.mark.parametrize("size", [1e-9, 1.0])
def test_the_sketch_sees_a_single_overlap(pair, size):
    vectors = la.qr(np.random.default_rng(0).standard_normal((400, 300)), mode="economic")[0].T.copy()
    vectors[pair[1]] += size * vectors[pair[0]]
    with start_job(WORLD) as job:
        problem = problem_for(job, eed_mpi.read_matrix(sp.eye(400)), None, Monitor(job.comm, None, None))
        basis, estimates = DeflationBasis(problem.rows, "distributed", 300, 300), []
        basis.stage(300)[:], records = vectors[:, problem.rows.own], np.zeros(300, RECORD)
        records["order_found"] = records["row"] = range(300)
        for seed in range(20):
            Sketch(problem, seed).add(basis, records)
            estimates.append(records["overlap"].sum() ** 0.5)
    ratios = np.array(estimates) / np.linalg.norm(vectors @ vectors.T - np.eye(300))
    assert abs(ratios.mean() - 1) < 0.1 and 0.6 < ratios.min() <= ratios.max() < 1.4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 161])
def test_random_sweeps(seed, kind):
    check_sweep(seed, kind)
