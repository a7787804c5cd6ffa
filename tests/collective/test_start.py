"""A start saves steps on every route and changes no answer, and `match` follows modes."""

import gc
import weakref

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import solid
from mpi4py import MPI
from pencils import assert_right_pencil
from spectra import assert_right, flux_lattice, grid, laplace_eigenvalues
from starts import FLAWS, check_a_bad_start

import eed_mpi
from eed_mpi.factorizations import symbolic
from eed_mpi.planning import starting
from eed_mpi.preconditioners import building
from eed_mpi.problems import routes

WORLD = MPI.COMM_WORLD
K, M, PLACES = solid((12, 5, 4))
BOX, WELLS = grid(8, 9, 10), sp.diags(np.cos(np.arange(720) / 40))
MULTIGRID = {"mass": M, "coordinates": PLACES, "preconditioner": "multigrid", "completeness": "probe"}


BUMP = sp.diags(np.repeat(np.exp(-((PLACES - [4, 2, 2]) ** 2).sum(axis=1) / 9), 3) / 100)


def steps(result):
    return result.summary["work"]["applications"] + result.summary["work"]["block_steps"]


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("seed", range(7))
def test_bad_starts(seed, flaw):
    check_a_bad_start(seed + 7 * FLAWS.index(flaw), flaw)


def test_noise_in_the_huge_rows_of_a_start_does_not_reach_the_result():
    check_a_bad_start(107, "noisy")


def test_a_start_within_the_tolerance_does_not_blur_a_narrow_window():
    """Three eigenvalues lie within the tolerance of each other and of the shift, and M is singular."""
    check_a_bad_start(579, "perturbed")


def test_a_start_waits_for_the_window_of_its_own_scale():
    """Measured from a shift seven decades away, its errors beside a singular M were lost in rounding."""
    check_a_bad_start(34, "lacking")


@pytest.mark.parametrize("count", [12, 50])
def test_the_block_solver_goes_on_from_a_sequence(count):
    earlier, taken = None, []
    for share in (0, 0.02, 0.04, 0.06):
        stiffness = K + share * BUMP
        earlier = eed_mpi.solve(stiffness, count=count, start=earlier, **MULTIGRID)
        assert_right_pencil(earlier, stiffness, M, la.eigvalsh(stiffness.toarray(), M.toarray())[:count], 1e-12)
        taken.append(earlier.summary["matvecs"] - earlier.summary["work"]["probe_matvecs"])
    assert earlier.summary["started"] == count and taken[3] < taken[1] < 0.85 * taken[0]


@pytest.mark.parametrize("transform", ["chebyshev", "invert"])
@pytest.mark.parametrize(
    "request_", [{"count": 30}, {"lower": 1, "upper": 1.05}, {"count": 5, "largest": True}], ids=str
)
def test_a_start_shortens_krylov_schur(request_, transform):
    how = {"transform": transform, "groups": 1, **request_}
    before, matrix = (grid(60, 71) + sp.diags(share * np.cos(np.arange(4260) / 40)) for share in (0.01, 0.010001))
    cold, warm = (eed_mpi.solve(matrix, start=start, **how) for start in (None, eed_mpi.solve(before, **how)))
    assert_right(warm, matrix, cold.eigenvalues)
    assert steps(warm) < steps(cold)


@pytest.mark.parametrize(
    "matrix", [BOX + WELLS, flux_lattice(24, 1 / 576) + WELLS.tocsr()[:576, :576]], ids=["real", "complex"]
)
@pytest.mark.parametrize(("share", "largest"), [(1e-6, False), (1e-3, False), (1e-5, True)])
def test_corrected_vectors_leave_only_the_probe(matrix, share, largest, monkeypatch):
    monkeypatch.setattr(starting, "_ADVANTAGE", np.inf)
    how, changed = (
        {"count": 45, "largest": largest, "transform": "chebyshev"},
        matrix + share * sp.diags(matrix.diagonal()),
    )
    warm = eed_mpi.solve(changed, start=eed_mpi.solve(matrix, **how), completeness="probe", **how)
    values = np.linalg.eigvalsh(changed.toarray())
    assert_right(warm, changed, values[-45:] if largest else values[:45])
    assert only_probed(warm)


CORRECTED = {"count": 80, "transform": "chebyshev", "completeness": "probe", "groups": 1}


def only_probed(result):
    work = result.summary["work"]
    return work["applications"] * work["degree"] == work["probe_matvecs"]


@pytest.mark.parametrize(
    "matrix", [BOX + WELLS, flux_lattice(24, 1 / 576) + WELLS.tocsr()[:576, :576]], ids=["real", "complex"]
)
def test_a_steady_change_is_carried_on_under_a_polynomial(matrix, monkeypatch):
    monkeypatch.setattr(starting, "_ADVANTAGE", np.inf)
    earlier, taken = None, []
    for share in (0, 1e-4, 1.3e-4):
        changed = matrix + share * sp.diags(np.sin(np.arange(matrix.shape[0]) / 25))
        earlier = eed_mpi.solve(changed, start=earlier, **CORRECTED)
        assert_right(earlier, changed, np.linalg.eigvalsh(changed.toarray())[:80])
        taken.append(earlier.summary["matvecs"] - earlier.summary["work"]["probe_matvecs"])
    assert only_probed(earlier) and taken[2] < taken[1] / 2


@pytest.mark.parametrize("flaw", ["skewed", "scaled", "repeated"])
def test_vectors_that_are_not_orthonormal_are_corrected_too(flaw, monkeypatch):
    monkeypatch.setattr(starting, "_ADVANTAGE", np.inf)
    matrix, random = BOX + 1.00001 * WELLS, np.random.default_rng(0)
    start = np.linalg.eigh((BOX + WELLS).toarray())[1][:, :80]
    flawed = {
        "skewed": start @ (np.eye(80) + 1e-3 * random.standard_normal((80, 80))),
        "scaled": start * 10 ** random.uniform(-9, 9, 80),
        "repeated": np.c_[start, start[:, :5]],
    }
    result = eed_mpi.solve(matrix, start=flawed[flaw], **CORRECTED)
    assert_right(result, matrix, np.linalg.eigvalsh(matrix.toarray())[:80])
    assert only_probed(result)


@pytest.mark.parametrize("junk", [0.0, 1e-3, 1.0, 1e30])
@pytest.mark.parametrize("route", ["chebyshev", "invert", "multigrid"])
def test_vectors_that_the_sample_passes_over_change_no_answer(route, junk, monkeypatch):
    """Only four of a result's vectors are measured at first."""
    monkeypatch.setattr(starting, "_ADVANTAGE", np.inf)
    how = {"count": 10, "preconditioner" if route == "multigrid" else "transform": route, "groups": 1}
    earlier, matrix = eed_mpi.solve(BOX + WELLS, **how), BOX + 1.00001 * WELLS
    spoilt = earlier.local_eigenvectors
    spoilt[:, [1, 4, 8]] = junk * np.random.default_rng(WORLD.rank).standard_normal((len(spoilt), 3))
    assert_right(eed_mpi.solve(matrix, start=earlier, **how), matrix, np.linalg.eigvalsh(matrix.toarray())[:10])


@pytest.mark.parametrize("form", ["result", "loaded", "folder", "npy", "array", "own rows", "alone"])
@pytest.mark.parametrize("groups", sorted({1, WORLD.size}))
def test_every_form_of_a_start(form, groups, folder):
    earlier = eed_mpi.solve(BOX, upper=2.5, out=folder / "earlier")
    alone = eed_mpi.solve(BOX, upper=2.5, comm=MPI.COMM_SELF) if form == "alone" else None
    forms = {"result": earlier, "loaded": eed_mpi.load(folder / "earlier"), "folder": str(folder / "earlier")}
    forms |= {"npy": folder / "earlier/eigenvectors.npy", "array": earlier.eigenvectors().astype(complex)}
    before = {file.name: file.stat().st_mtime_ns for file in (folder / "earlier").iterdir()}
    start = (forms | {"own rows": earlier.local_eigenvectors, "alone": alone})[form]
    result = eed_mpi.solve(BOX, upper=2.5, start=start, groups=groups, out=folder / "later")
    assert_right(result, BOX, laplace_eigenvalues(8, 9, 10, upper=2.5))
    assert (result.summary["started"], result.summary["resumed"]) == (earlier.count, 0)
    assert steps(result) < earlier.count or not result.proven
    assert before == {file.name: file.stat().st_mtime_ns for file in (folder / "earlier").iterdir()}


PROBED = {"completeness": "probe", "transform": "chebyshev", "groups": 1}


def test_the_vectors_that_a_probe_leaves_shorten_the_next():
    matrix, how = eed_mpi.read_matrix("hamiltonian:10", comm=MPI.COMM_SELF).block, {"count": 100, **PROBED}
    matrix = matrix + sp.diags(0.01 * np.cos(np.arange(matrix.shape[0]) / 40))
    first = eed_mpi.solve(matrix, start=eed_mpi.solve(matrix, **how), **how)
    alone, helped = (eed_mpi.solve(matrix, start=start, **how) for start in (first.eigenvectors(), first))
    assert_right(helped, matrix, first.eigenvalues)
    assert helped.summary["work"]["probe_matvecs"] < alone.summary["work"]["probe_matvecs"]


@pytest.mark.parametrize(
    "matrix", [BOX + WELLS, flux_lattice(24, 1 / 576) + WELLS.tocsr()[:576, :576]], ids=["real", "complex"]
)
@pytest.mark.parametrize("share", [1.0, 0.9999, 0.99, 0.5, 1e-4])
@pytest.mark.parametrize("nearness", [1e-3, 0.5])
def test_those_vectors_cannot_hide_a_missing_pair(matrix, share, nearness):
    """The start lacks the last pair, and this share of it lies in a vector that seems to be above the interval."""
    values, vectors = np.linalg.eigh(matrix.toarray())
    earlier = eed_mpi.solve(matrix, upper=values[19:21].mean(), **PROBED)
    planted = np.array([share**0.5 * vectors[:, 20] + (1 - share) ** 0.5 * vectors[:, 21], *vectors[:, 22:26].T])
    earlier._setup.next_vectors = planted[:, earlier._rows.start : earlier._rows.stop].copy().view(float)
    result = eed_mpi.solve(matrix, upper=values[20] + nearness * (values[21] - values[20]), start=earlier, **PROBED)
    assert_right(result, matrix, values[:21])


def test_a_probe_does_not_repeat_the_draw_that_the_start_came_from():
    """One run from one random vector has seen one copy of each eigenvalue."""
    matrix, how = sp.block_diag([grid(200)] * 2), {"completeness": "probe", "transform": "chebyshev"}
    whole = eed_mpi.solve(matrix, upper=0.005, **how)
    start = whole.eigenvectors()[:, whole.found_order < whole.history[0]["pairs"]]
    assert_right(eed_mpi.solve(matrix, upper=0.005, start=start, **how), matrix, whole.eigenvalues)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.ones((719, 2)), "719 rows, but the matrix has 720"),
        (np.ones((2, 720)), "Transpose it"),
        (np.c_[np.ones(720), np.r_[np.ones(719), np.nan]], "Vector 2 of the start holds NaN"),
        (np.array(["a"] * 720), "holds <U1"),
        ("no-such-folder", "does not exist"),
        (__file__, "cannot be read"),
    ],
    ids=range(6),
)
def test_what_cannot_be_a_start_is_refused_before_any_work(start, message, folder):
    eed_mpi.solve(BOX, count=1, out=folder)
    with pytest.raises(eed_mpi.OptionError, match=message):
        eed_mpi.solve(BOX, count=2, start=start, out=folder, overwrite=True, progress=lambda _: 1 / 0)
    assert eed_mpi.load(folder).count == 1


def test_the_folder_of_a_start_is_not_written_to(folder):
    eed_mpi.solve(BOX, count=1, out=folder)
    for start in (folder, folder / "eigenvectors.npy", eed_mpi.load(folder)):
        with pytest.raises(eed_mpi.OptionError, match="where the result would be written"):
            eed_mpi.solve(BOX, count=2, start=start, out=folder, overwrite=True)


@pytest.fixture
def built(monkeypatch):
    """The names of the parts of a set-up that have been worked out."""
    names = []

    def noting(name, function):
        def noted(*given, **named):
            names.append(name)
            return function(*given, **named)

        return noted

    for owner, name in ((routes, "partition"), (building, "coarse_levels"), (symbolic, "minimum_degree")):
        monkeypatch.setattr(owner, name, noting(name, getattr(owner, name)))
    return names


def test_a_result_hands_on_its_set_up_only_where_it_fits(built):
    how = {**MULTIGRID, "count": 30, "completeness": "auto"}
    earlier = eed_mpi.solve(K, **how)
    assert {"partition", "coarse_levels"} <= set(built) and ("minimum_degree" in built) == (not WORLD.rank)
    for matrix, again in ((K + 0.02 * BUMP, set()), (3 * K, {"coarse_levels"})):
        built.clear()
        result = eed_mpi.solve(matrix, start=earlier, **how)
        assert_right_pencil(result, matrix, M, la.eigvalsh(matrix.toarray(), M.toarray())[:30], 1e-12)
        assert set(built) == again
    order = np.arange(K.shape[0]).reshape(-1, 3)[np.random.default_rng(0).permutation(len(PLACES))].ravel()
    eed_mpi.solve(K[order][:, order], start=earlier, **{**how, "mass": M[order][:, order]})
    assert "partition" in built


def test_the_norm_is_estimated_again_once_a_row_has_changed():
    """The changed row lies by the clamped face, where the lowest modes hardly move."""
    earlier, spike = eed_mpi.solve(K, count=6, **MULTIGRID), sp.diags(K.diagonal() * (np.arange(K.shape[0]) == 0))
    slight, large = (eed_mpi.solve(K + share * spike, count=6, start=earlier, **MULTIGRID) for share in (0.02, 0.5))
    assert slight.summary["anorm"] == earlier.summary["anorm"]
    assert large.summary["anorm"] == eed_mpi.solve(K + 0.5 * spike, count=6, **MULTIGRID).summary["anorm"]
    assert large.summary["anorm"] != earlier.summary["anorm"]


def test_a_result_keeps_nothing_large_unless_asked():
    matrix = eed_mpi.read_matrix(K)
    alive = weakref.ref(matrix.block)
    few, asked = (eed_mpi.solve(matrix, count=1, keep_setup=keep, **MULTIGRID) for keep in (None, True))
    earlier, later = weakref.ref(few), eed_mpi.solve(matrix, count=1, start=few, **MULTIGRID)
    assert later._setup.hierarchy is None and asked._setup.hierarchy is not None
    del matrix, few
    gc.collect()
    assert alive() is None and earlier() is None


@pytest.mark.parametrize("kind", ["none", "lumped", "consistent", "complex"])
def test_modes_are_followed_through_a_crossing(kind, folder):
    """Of two strings, one is tightened until its first mode has passed the other's."""
    mass = sp.diags([1.0, 4, 1], [-1, 0, 1], (40, 40)) * 1e30 if kind != "lumped" else sp.diags(np.linspace(1, 2, 40))
    mass, phases = (
        None if kind == "none" else sp.block_diag([mass] * 2),
        np.exp(1j * np.arange(80) * (kind == "complex")),
    )
    turn = sp.diags(phases if kind == "complex" else phases.real)
    mass = mass if mass is None else turn @ mass @ turn.conj()
    strings = (turn @ sp.block_diag([tension * grid(40), grid(40)]) @ turn.conj() for tension in (0.9, 1.1))
    before, after = (eed_mpi.solve(matrix, mass=mass, count=3) for matrix in strings)
    indices, overlaps = after.match(before)
    assert indices.tolist() == [1, 0, -1] and overlaps == pytest.approx([1, 1, 0], abs=1e-6)
    after.save(folder)
    assert eed_mpi.load(folder).match(before, mass=mass)[1] == pytest.approx(overlaps, abs=1e-6)
    assert before.match(eed_mpi.load(folder))[0].tolist() == [1, 0, -1]


def test_overlaps_are_in_the_inner_product_of_the_mass(folder):
    before, after = (eed_mpi.solve(K + share * BUMP, mass=M, count=6) for share in (0, 5))
    indices, overlaps = after.match(before)
    expected = np.abs(after.eigenvectors().T @ (M @ before.eigenvectors()))
    assert overlaps == pytest.approx(expected[np.arange(6), indices], abs=1e-6) and overlaps.min() < 0.999
    after.save(folder)
    with pytest.raises(eed_mpi.OptionError, match="Pass mass=M"):
        eed_mpi.load(folder).match(before)
    with pytest.raises(eed_mpi.OptionError, match="same 1,080 rows"):
        after.match(eed_mpi.solve(BOX, count=1))


def test_copies_of_an_eigenvalue_continue_one_another():
    one, other = (eed_mpi.solve("laplace:7x7x7", count=17, seed=seed) for seed in (1, 2))
    indices, overlaps = one.match(other)
    assert sorted(indices) == list(range(17)) and overlaps == pytest.approx(1)
    assert other.eigenvalues[indices] == pytest.approx(one.eigenvalues)
