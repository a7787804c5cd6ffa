"""Load factors, against dense LAPACK."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from loads import check_random_load, load_factors
from models import beam, column, slopes, solid
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator
from spectra import grid

import eed_mpi
from eed_mpi.linalg import eigsh
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
K, PULL = column(20, 2)
SIDES = sp.diags(np.sqrt(np.tile(np.repeat([1.0, 0], 30), 2)))
G = (2.5 * (sp.eye(120) - SIDES) @ PULL @ (sp.eye(120) - SIDES) - PULL).tocsr()  # half compressed, half stretched
FACTORS = load_factors(K.toarray(), G.toarray())
POSITIVE, NEGATIVE = FACTORS[FACTORS > 0], FACTORS[FACTORS < 0]
BOTH = {"lower": NEGATIVE[-4:-2].mean(), "upper": POSITIVE[4:6].mean()}


def assert_factors(result, expected, stiffness=K, geometric=G):
    assert result.proven and result.certificate.stable, result.warnings
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-8)
    assert (result.error_radii <= 1e-5 * np.abs(expected)).all() and result.summary["eigenvalues"] == list(
        result.eigenvalues
    )
    vectors = result.eigenvectors()
    np.testing.assert_allclose(vectors.T @ (loads := stiffness @ vectors), np.eye(len(expected)), atol=1e-7)
    residuals = loads + geometric @ vectors * result.eigenvalues
    assert (np.linalg.norm(residuals, axis=0) <= 1e-5 * np.linalg.norm(loads, axis=0)).all()


@pytest.mark.parametrize("load", [1e-12, 1e-6, 1, 1e6, 1e12])
def test_the_size_of_the_reference_load_does_not_matter(load):
    geometric = load * POSITIVE[0] * G
    result = eed_mpi.solve(K, buckling=geometric, count=6)
    assert_factors(result, POSITIVE[:6] / POSITIVE[0] / load, K, geometric)
    assert (result.summary["buckling"], result.summary["mass"], result.summary["below"]) == ("csr_matrix", None, 0)
    assert result.summary["factorizations"] <= 12 and "load factor" in result.table()


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        ({"upper": POSITIVE[2:4].mean()}, POSITIVE[:3]),
        ({"lower": POSITIVE[1:3].mean(), "upper": POSITIVE[4:6].mean()}, POSITIVE[2:5]),
        ({"lower": NEGATIVE[-4:-2].mean(), "upper": 0}, NEGATIVE[-3:]),
        (BOTH, np.r_[NEGATIVE[-3:], POSITIVE[:5]]),
        ({"count": 2, "lower": POSITIVE[1:3].mean()}, POSITIVE[2:4]),
        ({"count": 5, "lower": BOTH["lower"]}, np.r_[NEGATIVE[-3:], POSITIVE[:2]]),
        ({"upper": POSITIVE[0] / 2}, []),
        ({"upper": 0}, []),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("groups", sorted({1, WORLD.size}))
def test_requests(request_, expected, groups, folder):
    assert_factors(eed_mpi.solve(K, buckling=G, out=folder, groups=groups, **request_), expected)
    checked = eed_mpi.verify(folder, K, buckling=G)
    assert checked.ok and checked.proven and eed_mpi.load(folder).summary["format_version"] == 4
    assert "count" in request_ or eed_mpi.count(K, buckling=G, **request_).count == len(expected)


def test_stopped_on_either_side_of_zero_and_resumed(folder):
    how = {"buckling": G, "out": folder, "resume": True, **BOTH}
    for seen in (lambda now: now.steps == 2, lambda now: now.found == 4):
        with pytest.raises(eed_mpi.CallbackError):
            eed_mpi.solve(K, batch=1, progress=lambda now, seen=seen: 1 / (not seen(now)), **how)
    assert json.loads((folder / "checkpoint.log").read_text().splitlines()[0][9:])["format_version"] == 4
    with pytest.raises(eed_mpi.FolderError, match="different matrix"):
        eed_mpi.solve(G, mass=K, count=1, out=folder, resume=True)
    assert_factors(result := eed_mpi.solve(K, **how), np.r_[NEGATIVE[-3:], POSITIVE[:5]])
    assert result.summary["resumed"] >= 7
    assert_factors(eed_mpi.solve(K, buckling=1.01 * G, count=5, start=result), POSITIVE[:5] / 1.01, K, 1.01 * G)


def test_verify_sees_a_missing_factor_and_another_load(folder):
    eed_mpi.solve(K, buckling=G, upper=POSITIVE[2:4].mean(), out=folder)
    assert eed_mpi.verify(folder, K, buckling=G, upper=POSITIVE[4:6].mean()).missing == 2
    assert "residual" in eed_mpi.verify(folder, 1.001 * K, buckling=G).faults[0]
    for other, message in (({}, "has the geometric stiffness"), ({"buckling": 2 * G}, "different geometric")):
        with pytest.raises(eed_mpi.InputError, match=message):
            eed_mpi.verify(folder, K, **other)


def test_eulers_column_on_a_fine_mesh():
    result = eed_mpi.solve(beam(400)[0], buckling=-slopes(400, 1.0)[2:, 2:], count=3)
    assert result.proven and result.eigenvalues == pytest.approx((np.pi * np.array([0.5, 1.5, 2.5])) ** 2, rel=1e-5)


def test_fewer_factors_than_the_count():
    geometric = sp.diags(-1.0 * np.isin(np.arange(120), [70, 90]))
    result = eed_mpi.solve(K, buckling=geometric, count=6)
    assert_factors(result, load_factors(K.toarray(), geometric.toarray()), K, geometric)
    assert result.count == 2 and "only 2 load factors" in result.warnings[0]


@pytest.mark.parametrize(
    ("stiffness", "how", "message"),
    [
        (K, {"buckling": PULL}, "Nothing buckles under this load"),
        (K, {"buckling": 0 * PULL}, "Nothing buckles under this load"),
        (solid((3, 2, 1), clamped=False)[0], {"buckling": -sp.eye(72)}, "must be positive definite.*6 rigid-body"),
        (G, {"buckling": K}, "must be positive definite"),
        (K - 1e4 * sp.eye(120), {"buckling": G}, "must be positive definite"),
        (K, {"mass": G}, "indefinite.*buckling"),
        (K, {"buckling": G, "hertz": True}, "does not go with"),
        (K, {"buckling": sp.eye(5)}, "the geometric stiffness 5"),
        (K, {"buckling": aslinearoperator(G)}, "needs the entries"),
    ],
    ids=range(9),
)
def test_plain_messages(stiffness, how, message):
    with pytest.raises(eed_mpi.InputError, match=message):
        eed_mpi.solve(stiffness, count=2, **how)


def test_eigsh_gives_the_same_factors():
    values = eigsh(K, 4, -G, sigma=POSITIVE[0] / 2, which="LA", mode="buckling")[0]
    np.testing.assert_allclose(values, POSITIVE[:4], rtol=1e-8)
    with pytest.raises(ValueError, match="must be positive definite"):
        eigsh(K - 1e4 * sp.eye(120), 4, -G, sigma=1.0, mode="buckling")


@pytest.mark.parametrize("seed", range(12))
def test_random_loads(seed):
    check_random_load(seed)


def test_stored_results_of_format_3_open_and_resume(folder):
    on_root(WORLD, lambda: shutil.copytree(Path(__file__).parents[1] / "fixtures/format-3", folder, dirs_exist_ok=True))
    line = 4 * np.sin(np.pi * np.arange(1, 6) / 50) ** 2
    factors = eed_mpi.solve("laplace:24", buckling=-sp.eye(24), count=5, out=folder / "buckling", resume=True)
    modes = eed_mpi.solve(
        sp.block_diag([[[1e-3]], grid(24)]), drop_fixed=True, count=5, out=folder / "dropped", resume=True
    )
    for result in (factors, modes):
        assert result.eigenvalues == pytest.approx(line) and result.summary["resumed"] == 3
