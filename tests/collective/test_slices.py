"""Sealed slices: vectors that leave memory, for the folder or for good. Against dense LAPACK."""

import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import solid
from mpi4py import MPI
from planted import stop_at_a_step
from spectra import assert_right, grid, laplace_eigenvalues, second_difference
from sweeps import assert_right_sweep, small_slices, small_windows

import eed_mpi
from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.planning.request import Request
from eed_mpi.results import checkpoint
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.progress_bar import status_of

WORLD = MPI.COMM_WORLD
FIXTURES = Path(__file__).parents[1] / "fixtures"
K, M, PLACES = solid((16, 4, 3))
VALUES = la.eigvalsh(K.toarray(), M.toarray())
JOB = {"mass": M, "count": 200, "groups": 1}
VECTOR_BYTES = 8 * K.shape[0]


def once(action):
    WORLD.Barrier()
    return on_root(WORLD, action)


def assert_modes(result, count=200):
    assert_right_sweep(result, K, M, VALUES[:count], VALUES[-1])


@pytest.fixture
def sweeping():
    with small_slices(16):
        yield


@pytest.fixture
def most_held(monkeypatch):
    most, append = [0], DeflationBasis.append

    def watched(basis, records):
        append(basis, records)
        most[0] = max(most[0], basis.total)

    monkeypatch.setattr(DeflationBasis, "append", watched)
    return most


def test_a_folder_has_one_copy_and_memory_a_few_slices(sweeping, most_held, folder):
    sizes = []

    def watch(now):
        sizes.append(once(lambda: sum(file.stat().st_size for file in folder.iterdir() if file.suffix != ".log")))
        assert ("left" in status_of(now)) == (now.window > 1)

    result = eed_mpi.solve(K, out=folder, progress=watch, **JOB | {"count": 400})
    assert_modes(result, 400)
    assert most_held[0] <= 60 and max(sizes) <= 500 * VECTOR_BYTES
    assert (folder / "eigenvectors.npy").stat().st_size == 128 + 400 * VECTOR_BYTES
    for each in (result, eed_mpi.load(folder)):
        values, vectors = zip(*each.blocks(), strict=True)
        assert len(values) > 1 and np.array_equal(np.concatenate(values), result.eigenvalues)
        assert np.array_equal(np.hstack(vectors), np.load(folder / "eigenvectors.npy"))
        assert np.array_equal(np.hstack([own for _, own in each.blocks(local=True)]), each.local_eigenvectors)


@pytest.mark.parametrize("groups", [1, WORLD.size], ids=["alone", "groups"])
def test_without_vectors_the_rest_is_the_same(groups, sweeping, most_held, folder):
    job = JOB | {"coordinates": PLACES, "groups": groups}
    bare = eed_mpi.solve(K, out=folder, vectors=False, **job)
    assert most_held[0] <= 60 * groups and not (folder / "eigenvectors.npy").exists()
    whole = eed_mpi.solve(K, **job)
    assert_modes(bare)
    assert bare.certificate.omega < 1e-7 and eed_mpi.load(folder).summary == bare.summary
    loads = whole.eigenvectors().T @ M @ np.tile(np.eye(3), (len(PLACES), 1))
    np.testing.assert_allclose(np.sum(bare.summary["effective_mass"]["modes"], axis=0), np.sum(loads**2, axis=0))
    for use in (bare.eigenvectors, bare.blocks, lambda: whole.match(bare), lambda: eed_mpi.solve(K, start=bare, **JOB)):
        with pytest.raises(eed_mpi.OptionError, match="vectors=False"):
            use()


def test_values_alone_are_verified(folder):
    eed_mpi.solve("laplace:40", count=6, vectors=False, out=folder)
    checked = eed_mpi.verify(folder, "laplace:40")
    assert checked.ok and checked.complete and checked.omega is None
    assert not eed_mpi.verify(folder, grid(40) * 1.001).ok


@pytest.mark.parametrize("is_sealed", [False, True])
def test_only_some_rows_are_kept(is_sealed, folder):
    rows, job = [700, 3, 41], JOB | {"count": 120}
    with small_slices(16, sketched=is_sealed):
        whole, some = eed_mpi.solve(K, **job), eed_mpi.solve(K, rows=rows, out=folder, **job)
    for each in (some, eed_mpi.load(folder)):
        assert each.summary["rows"] == rows and each.summary["n"] == K.shape[0]
        np.testing.assert_allclose(np.abs(each.eigenvectors()), np.abs(whole.eigenvectors()[rows]), atol=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2\n0\n", [2, 0]),
        ("\ufeffrow\r\n2.0\r\n\r\n0.000000e+00\r\n", [2, 0]),
        ("# sensors\n8 1\n7,2\n", [2, 1]),
        ('"Node";"DOF"\n8;1\n', [2]),
        ("node\n7\n", [0, 1]),
        ("4\n", "no index from 0 to 3"),
        ("-1\n", "no index"),
        ("dof,node,remark\n1,8,left strut\n,7,\n", [2, 0, 1]),
        ("7 3\n", "'7,3', which is no label"),
        ("node,dof\n,7\n", "',7', which is no label"),
        ("row\n#N/A\n2\n", "'#N/A', which is no index"),
        ("node\n", "are none"),
    ],
)
def test_a_file_of_rows(text, expected, folder):
    labels = [(7, 1), (7, 2), (8, 1), (8, 2)]
    lines = [
        f"{labels[i][0]},{labels[i][1]},{labels[j][0]},{labels[j][1]},{a}\n" for (i, j), a in grid(4).todok().items()
    ]
    once(lambda: ((folder / "K.mtx").write_text("".join(lines)), (folder / "rows").write_bytes(text.encode())))
    if isinstance(expected, str):
        with pytest.raises(eed_mpi.OptionError, match=expected):
            eed_mpi.solve(folder / "K.mtx", count=1, rows=folder / "rows")
        return
    eed_mpi.solve(folder / "K.mtx", count=1, rows=folder / "rows", out=folder / "run")
    result, mode = eed_mpi.load(folder / "run"), 0.4**0.5 * np.sin(np.pi * np.arange(1, 5) / 5)
    assert result.labels == [labels[row] for row in expected]
    np.testing.assert_allclose(np.abs(result.eigenvectors()[:, 0]), mode[expected])


def test_a_resume_may_not_drop_stored_vectors(folder):
    eed_mpi.solve("laplace:40", count=3, out=folder)
    for less in ({"vectors": False}, {"rows": [1]}):
        with pytest.raises(eed_mpi.FolderError, match="would be lost"):
            eed_mpi.solve("laplace:40", count=4, out=folder, resume=True, **less)


@pytest.mark.parametrize("vectors", [True, False])
def test_a_resumed_job_does_not_test_sealed_slices_again(vectors, sweeping, most_held, folder):
    job = JOB | {"out": folder, "resume": True, "vectors": vectors}
    stop_at_a_step(K, 10, job)
    result = eed_mpi.solve(K, **job | {"groups": WORLD.size})
    assert_modes(result)
    unbroken = eed_mpi.solve(K, **JOB | {"groups": WORLD.size})
    assert result.summary["resumed"] >= 120 and result.summary["matvecs"] < 0.7 * unbroken.summary["matvecs"]


def test_damage_in_a_sealed_slice_is_found_and_made_good(sweeping, folder):
    stop_at_a_step(K, 10, job := JOB | {"out": folder, "resume": True})

    def spoil():
        with next(folder.glob("*.f64")).open("r+b") as file:
            file.seek(3 * VECTOR_BYTES)
            file.write(bytes(64))

    once(spoil)
    assert_modes(result := eed_mpi.solve(K, **job))
    assert any("damaged" in warning for warning in result.warnings)


@pytest.mark.parametrize("moves", [0, 1, 70])
def test_a_sorting_that_is_cut_short_loses_nothing(moves, sweeping, folder, monkeypatch):
    sort, pieces, left = checkpoint.Checkpoint.sort, checkpoint.column_pieces, iter(range(moves))

    def failing(*given):
        if next(left, None) is None:
            raise eed_mpi.StorageError("The disk has gone.")
        return pieces(*given)

    with monkeypatch.context() as patch, pytest.raises(eed_mpi.StorageError) as raised:
        patch.setattr(
            checkpoint.Checkpoint,
            "sort",
            lambda *given: patch.setattr(checkpoint, "column_pieces", failing) or sort(*given),
        )
        eed_mpi.solve(K, out=folder, **JOB)
    assert_modes(raised.value.result)
    assert_modes(result := eed_mpi.solve(K, out=folder, resume=True, **JOB))
    assert result.summary["resumed"] >= 200 and not result.warnings


@pytest.mark.parametrize("later", [{"upper": 1.2}, {"lower": None, "upper": 1.2}], ids=["same", "wider"])
def test_an_incomplete_result_shares_its_file_and_never_changes(later, folder):
    job = {"lower": 0.3, "upper": 1.2, "out": folder, "resume": True, "batch": 5, "transform": "invert"}
    with pytest.warns(eed_mpi.IncompleteWarning):
        eed_mpi.solve(grid(16, 17), max_seconds=0, **job)
    early = eed_mpi.load(folder)
    assert early.count and not list(folder.glob("*.f64"))
    before, result = early.eigenvectors(), eed_mpi.solve(grid(16, 17), **job | later)
    values = laplace_eigenvalues(16, 17, upper=1.2)
    assert_right(eed_mpi.load(folder), grid(16, 17), values[values >= ((job | later)["lower"] or 0)])
    assert np.array_equal(early.eigenvectors(), before) and result.summary["resumed"] >= early.count


@pytest.mark.parametrize("request_", [{"count": 3000}, {"upper": 1.0}], ids=["count", "interval"])
def test_what_cannot_fit_is_refused_with_the_way_out(request_, folder, monkeypatch):
    steps = []
    job = {"progress": lambda now: steps.append(now.steps), **request_}
    with pytest.raises(eed_mpi.OptionError, match="out=DIR or vectors=False"):
        eed_mpi.solve("laplace:190x190", memory="600M", **job)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=600 << 20))
    with pytest.raises(eed_mpi.FolderError, match="rows=FILE, or none with vectors=False"):
        eed_mpi.solve("laplace:190x190", out=folder / "run", **job)
    assert not any(steps) and not once((folder / "run").exists)


@pytest.mark.parametrize("transform", ["chebyshev", "invert"])
def test_groups_give_the_same_pairs_whichever_takes_a_window(transform, monkeypatch):
    def solved(slow_rank):
        def dawdle(_):
            time.sleep(0.02 * (WORLD.rank == slow_rank))

        with small_windows(12):
            options = {"upper": 1.5, "rows": range(50), "transform": transform, "progress": dawdle}
            return eed_mpi.solve(grid(30, 31), groups=WORLD.size, **options)

    one, other = solved(0), solved(1)
    np.testing.assert_allclose(one.eigenvalues, laplace_eigenvalues(30, 31, upper=1.5))
    assert len(one.summary["windows"]) > 6 and np.array_equal(one.eigenvectors(), other.eigenvectors())


def test_buckling_with_constraints_is_sealed_on_both_sides(folder):
    n, tie = 80, sp.csr_matrix(([1.0, -1.0], ([0, 0], [3, 70])), (1, 80))
    loads = sp.diags(np.linspace(-1, 1.3, n) + 0.001)
    stiffness = sp.bmat([[grid(n) + sp.eye(n), tie.T], [tie, None]]).tocsr()
    geometric, free = sp.block_diag([loads, [[0.0]]]).tocsr(), la.null_space(tie.toarray())
    factors = np.sort(-1 / la.eigvalsh(free.T @ loads @ free, free.T @ (grid(n) + sp.eye(n)) @ free))
    with small_windows(4):
        result = eed_mpi.solve(stiffness, buckling=geometric, lower=-6, upper=6, out=folder, groups=WORLD.size)
    np.testing.assert_allclose(result.eigenvalues, factors[np.abs(factors) <= 6])
    vectors = result.eigenvectors()
    assert result.summary["omega_estimated"] and result.certificate.omega < 1e-7
    assert np.abs(stiffness @ vectors + geometric @ vectors * result.eigenvalues).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("format-3/checkpoint", {}),
        ("format-4/sealed", {}),
        ("format-4/incomplete", {}),
        ("format-4/bare", {"vectors": False}),
    ],
)
def test_stored_checkpoints_resume(name, kept, folder):
    once(lambda: shutil.copytree(FIXTURES / name, folder, dirs_exist_ok=True))
    options = {"upper": 2.5, "drop_fixed": True, "out": folder, "resume": True, **kept}
    stop_at_a_step("laplace:24", 0, options)  # an old one must outlast being brought up to date
    result = eed_mpi.solve("laplace:24", **options)
    assert_right_sweep(result, second_difference(24), None, laplace_eigenvalues(24, upper=2.5), 4)
    assert result.summary["resumed"] >= 2 and not result.warnings


def test_stored_slices_still_name_their_request():
    assert repr(Request(upper=2.5)) in (FIXTURES / "format-4/sealed/checkpoint.log").read_text()


def test_stored_rows_open():
    result = eed_mpi.load(FIXTURES / "format-4/rows")
    modes = 0.08**0.5 * np.sin(np.pi * np.outer([6, 1], [1, 2, 3]) / 25)
    np.testing.assert_allclose(np.abs(result.eigenvectors()), np.abs(modes))


@pytest.mark.parametrize("is_stopped", [False, True])
def test_windows_that_were_not_checked_are_checked_on_resuming(is_stopped, folder):
    values = np.repeat(np.linspace(0, 1, 100), 5)
    matrix, job = sp.diags(values), {"upper": 0.255, "out": folder, "resume": True, "transform": "chebyshev"}
    with small_windows(4):
        if is_stopped:
            stop_at_a_step(matrix, 5, job | {"completeness": "none"})
        else:
            eed_mpi.solve(matrix, completeness="none", **job)
        result = eed_mpi.solve(matrix, completeness="probe", **job)
    assert_right(result, matrix, values[values <= 0.255])
