"""Block Lanczos ahead of Krylov-Schur, on models that would be too small for it. Against dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import solid
from mpi4py import MPI
from pencils import assert_right_pencil
from physical import KINDS, check_physical
from support import COMPLETENESS, needs_mumps

import eed_mpi
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.planning import costs
from eed_mpi.planning.choice import Choice

K, M, _ = solid((16, 4, 3))
VALUES = la.eigvalsh(K.toarray(), M.toarray())


def between(place):
    return float(VALUES[place - 1 : place + 1].mean())


@pytest.fixture(autouse=True)
def small_models_invert_in_blocks(monkeypatch):
    monkeypatch.setattr(costs, "_LEAST_FOR_BLOCKS", (0, 0))
    monkeypatch.setattr(costs, "_LEAST_DIMENSION_FOR_BLOCKS", 1)
    monkeypatch.setattr(Choice, "freely", lambda self, may_start_lower: self.of("invert", "", may_start_lower))


def assert_by_blocks_alone(result, stiffness, mass, values):
    assert_right_pencil(result, stiffness, mass, values, 1e-11)
    work = result.summary["work"]
    assert work["block_steps"] and (result.summary["completeness"]["method"] == "probe" or not work["applications"])


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize(
    ("wanted", "places"),
    [
        ({"count": 1}, slice(1)),
        ({"count": 20}, slice(20)),
        ({"count": 100}, slice(100)),
        ({"upper": between(30)}, slice(30)),
        ({"lower": between(50), "upper": between(90)}, slice(50, 90)),
        ({"count": 12, "largest": True}, slice(-12, None)),
    ],
    ids=["one", "few", "restarted", "interval", "interior", "largest"],
)
def test_every_kind_of_request(wanted, places, completeness):
    result = eed_mpi.solve(K, mass=M, completeness=completeness, groups=1, **wanted)
    assert_by_blocks_alone(result, K, M, VALUES[places])


def test_each_group_solves_its_own_windows_in_blocks():
    result = eed_mpi.solve(K, mass=M, upper=between(120), groups=MPI.COMM_WORLD.size)
    assert_by_blocks_alone(result, K, M, VALUES[:120])


def test_the_search_goes_on_from_the_survey(monkeypatch):
    runs, begin = [], BlockLanczos.__init__
    monkeypatch.setattr(BlockLanczos, "__init__", lambda *given, **named: runs.append(begin(*given, **named)))
    result = eed_mpi.solve(K, mass=M, count=10)
    assert result.proven and len(runs) == 1 and result.summary["factorizations"] == 2
    assert result.summary["work"]["block_steps"] <= 15


def test_one_run_brings_all_six_rigid_modes_and_both_copies_of_the_last():
    stiffness, mass, _ = solid((16, 3, 3), clamped=False)
    result = eed_mpi.solve(stiffness, mass=mass, count=7)
    assert_by_blocks_alone(result, stiffness, mass, la.eigvalsh(stiffness.toarray(), mass.toarray())[:7])


def test_more_copies_than_a_block_has_columns():
    part = solid((5, 1, 1))[:2]
    stiffness, mass = (sp.block_diag([each] * 19).tocsr() for each in part)
    values = la.eigvalsh(*(each.toarray() for each in part))
    gap = np.flatnonzero(values > 1.01 * values[0])[0]
    result = eed_mpi.solve(stiffness, mass=mass, upper=values[gap - 1 : gap + 1].mean())
    assert_right_pencil(result, stiffness, mass, np.repeat(values[:gap], 19), 1e-11)


def test_a_complex_pencil():
    phases = sp.diags(np.exp(1j * np.arange(len(VALUES)) ** 2))
    stiffness, mass = ((phases @ part @ phases.conj()).tocsr() for part in (K, M))
    assert_by_blocks_alone(eed_mpi.solve(stiffness, mass=mass, count=20), stiffness, mass, VALUES[:20])


@pytest.mark.parametrize("step", [2, 40, 300])
def test_rows_without_mass(step):
    """With the fewest masses, a block has more columns than there are eigenvalues."""
    masses = M.diagonal() * (np.arange(len(VALUES)) % step == 0)
    flexibility = np.linalg.inv(K.toarray())[::step, ::step] * np.sqrt(np.outer(masses[::step], masses[::step]))
    values = 1 / np.linalg.eigvalsh(flexibility)[::-1][:12]
    result = eed_mpi.solve(K, mass=sp.diags(masses), count=len(values))
    assert_right_pencil(result, K, sp.diags(masses), values, 1e-11)
    assert result.summary["work"]["block_steps"]


@pytest.mark.parametrize("option", [{"transform": "invert"}, {"preconditioner": "none"}, {"ncv": 40}, {"batch": 3}])
def test_options_that_ask_for_krylov_schur_get_it(option):
    result = eed_mpi.solve(K, mass=M, count=10, **option)
    assert_right_pencil(result, K, M, VALUES[:10], 1e-11)
    assert not result.summary["work"]["block_steps"]


def test_jobs_that_run_out_of_time_each_save_pairs(folder):
    with pytest.warns(eed_mpi.IncompleteWarning):
        first = eed_mpi.solve(K, mass=M, count=40, out=folder, max_seconds=0)
    with pytest.warns(eed_mpi.IncompleteWarning):
        second = eed_mpi.solve(K, mass=M, count=40, out=folder, max_seconds=0, resume=True)
    assert 0 < first.count < second.count < 40
    assert_right_pencil(eed_mpi.solve(K, mass=M, count=40, out=folder, resume=True), K, M, VALUES[:40], 1e-11)


@needs_mumps
@pytest.mark.parametrize("wanted", [{"upper": between(30)}, {"lower": 0, "upper": between(3)}], ids=["upper", "both"])
def test_the_factor_that_counts_an_interval_also_solves_it(wanted):
    result = eed_mpi.solve(K, mass=M, groups=1, **wanted)
    assert_by_blocks_alone(result, K, M, VALUES[wanted["upper"] > VALUES])
    assert result.proven and result.summary["factorizations"] == 1


@pytest.mark.parametrize("nearness", [0, 1e-12, 1e-7, 1e-4])
def test_an_upper_end_beside_an_eigenvalue(nearness):
    result = eed_mpi.solve(K, mass=M, upper=VALUES[19] * (1 + nearness))
    assert_right_pencil(result, K, M, VALUES[:20], 1e-11)


@needs_mumps
@pytest.mark.parametrize(("stiffer", "factorizations"), [(0.02, 1), (-0.02, 1), (3.0, 2)])
@pytest.mark.parametrize("form", ["result", "folder"])
def test_a_nearby_start_shows_where_to_count(form, stiffer, factorizations, folder):
    part = sp.diags(np.sqrt(1 + stiffer * np.cos(np.arange(len(VALUES)) / 900)))
    earlier = eed_mpi.solve(part @ K @ part, mass=M, count=20, out=folder)
    result = eed_mpi.solve(K, mass=M, count=20, start=earlier if form == "result" else folder)
    assert_by_blocks_alone(result, K, M, VALUES[:20])
    assert result.proven and result.summary["factorizations"] == factorizations


@pytest.mark.parametrize("shift", [-1, 5])
def test_a_start_that_ends_in_the_wrong_place(shift):
    """It holds exact pairs, but others than those that are wanted now."""
    earlier = eed_mpi.solve(K, mass=M, count=12, **({"lower": between(shift)} if shift > 0 else {}))
    result = eed_mpi.solve(K, mass=M, count=12 - min(shift, 0), start=earlier)
    assert_right_pencil(result, K, M, VALUES[: result.count], 1e-11)
    assert result.count == 12 - min(shift, 0)


def test_a_start_saves_steps():
    earlier = eed_mpi.solve(K + sp.diags(1e-6 * K.diagonal() * np.cos(np.arange(len(VALUES)))), mass=M, count=7)
    cold, warm = (eed_mpi.solve(K, mass=M, count=7, start=start) for start in (None, earlier))
    assert_right_pencil(warm, K, M, VALUES[:7], 1e-11)
    assert warm.summary["work"]["block_steps"] < cold.summary["work"]["block_steps"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_random_physical_models(seed, kind):
    check_physical(seed, kind)
