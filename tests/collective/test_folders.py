"""Results on disk: saving, resuming, damage and verification."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator
from spectra import assert_right, grid, laplace_eigenvalues, second_difference
from support import HAS_MUMPS, TRANSFORMS

import eed_mpi
from eed_mpi.results.folder import Folder
from eed_mpi.results.saved import Block
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
GRID = grid(16, 16)
VALUES = laplace_eigenvalues(16, 16, upper=1.2)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def once(action):
    WORLD.Barrier()
    return on_root(WORLD, action)


def crash_after_three_steps(folder, **options):
    with pytest.raises(eed_mpi.CallbackError):
        eed_mpi.solve(GRID, upper=1.2, batch=4, out=folder, progress=lambda now: 1 / (now.steps - 3), **options)


@pytest.mark.parametrize("name", ["run", "résultat: 1", "a" * 150 + "/" + "b" * 150], ids=["plain", "odd", "long"])
def test_files_hold_the_result(name, folder):
    result = eed_mpi.solve(GRID, upper=1.2, factor="replicated")
    stored = folder / name
    result.save(stored)
    assert np.array_equal(np.load(stored / "eigenvectors.npy"), result.eigenvectors())
    assert json.loads((stored / "summary.json").read_text()) == result.summary
    table = np.loadtxt(stored / "eigenvalues.csv", delimiter=",", skiprows=1)
    assert np.array_equal(table[:, :3].T, [result.eigenvalues, result.residuals, result.error_radii])
    loaded = eed_mpi.load(stored)
    assert_right(loaded, GRID, VALUES)
    assert loaded.history == result.history and loaded.certificate == result.certificate
    assert len(once(lambda: list(stored.iterdir()))) == 4


def test_an_empty_result_is_stored_and_extended(folder):
    eed_mpi.solve(GRID, upper=-1, out=folder)
    assert np.load(folder / "eigenvectors.npy").shape == (256, 0) and eed_mpi.verify(folder, GRID).complete
    assert_right(eed_mpi.solve(GRID, upper=1.2, out=folder, resume=True), GRID, VALUES)


@pytest.mark.parametrize("second", TRANSFORMS)
@pytest.mark.parametrize("first", TRANSFORMS)
def test_resume_under_any_transform(first, second, folder):
    crash_after_three_steps(folder, transform=first, factor="replicated", resume=True, ncv=24)
    result = eed_mpi.solve("laplace:16x16", upper=1.2, out=folder, resume=True, transform=second, factor="distributed")
    assert_right(result, GRID, VALUES)
    assert result.summary["resumed"] == result.history[2]["count"] > 0


def test_an_operator_resumes_its_own_matrix_and_no_other(folder):
    crash_after_three_steps(folder)
    with pytest.raises(eed_mpi.FolderError, match="different matrix"):
        eed_mpi.solve(aslinearoperator(GRID * (1 + 1e-9)), upper=1.2, out=folder, resume=True)
    assert eed_mpi.solve(aslinearoperator(GRID), upper=1.2, out=folder, resume=True).summary["resumed"] == 12


def test_resume_extends_and_tightens(folder):
    low = eed_mpi.solve(GRID, lower=0.3, upper=0.7, out=folder, transform="none", ncv=16, tol=1e-6)
    higher = eed_mpi.solve(GRID, upper=1.2, out=folder, resume=True, transform="none", ncv=16, tol=1e-6)
    assert_right(higher, GRID, VALUES)
    assert 0 < higher.summary["resumed"] <= low.count
    tighter = eed_mpi.solve(GRID, upper=1.2, out=folder, resume=True, tol=1e-12)
    assert_right(tighter, GRID, VALUES)
    assert tighter.certificate.max_residual < 1e-10 < higher.certificate.max_residual


@pytest.mark.parametrize(
    ("pattern", "damage", "kept"),
    [
        ("*.f64", lambda data: data[:-9], 11),
        ("*.f64", lambda data: data[:9000] + bytes([data[9000] ^ 1]) + data[9001:], 11),
        ("*.log", lambda data: data[:-5], 8),
        ("*.log", lambda data: b"x" + data, 0),
    ],
)
def test_damaged_checkpoint_falls_back_and_says_so(pattern, damage, kept, folder):
    crash_after_three_steps(folder)
    once(lambda: [file.write_bytes(damage(file.read_bytes())) for file in folder.glob(pattern)])
    result = eed_mpi.solve(GRID, upper=1.2, out=folder, resume=True)
    assert_right(result, GRID, VALUES)
    assert result.summary["resumed"] == kept and "damaged" in result.warnings[0]


def test_nothing_is_replaced_without_leave(folder):
    first = eed_mpi.solve(GRID, upper=1.2, out=folder)
    nudged = GRID.copy()
    nudged.data[0] = np.nextafter(nudged.data[0], 9)
    for matrix, options, message in (
        (GRID, {"upper": 1.2}, "overwrite=True"),
        (GRID, {"upper": 0.5, "resume": True}, "would be lost"),
        (nudged, {"upper": 1.2, "resume": True}, "different matrix"),
    ):
        with pytest.raises(eed_mpi.FolderError, match=message):
            eed_mpi.solve(matrix, out=folder, **options)
    with pytest.warns(eed_mpi.IncompleteWarning):
        eed_mpi.solve(GRID, upper=3, out=folder, resume=True, max_seconds=0, ncv=8)
    assert eed_mpi.load(folder).summary == first.summary
    assert eed_mpi.solve(GRID, upper=0.1, out=folder, overwrite=True).count == eed_mpi.load(folder).count == 1


def test_two_jobs_cannot_write_one_folder(folder):
    held = Folder(folder, WORLD, may_hold_result=True)
    with pytest.raises(eed_mpi.FolderError, match="Another job"):
        eed_mpi.solve(GRID, upper=1.2, out=folder, overwrite=True)
    held.close()


def test_bad_folder_or_matrix_leaves_no_trace(folder):
    once((folder / "file").touch)
    with pytest.raises(eed_mpi.FolderError, match="Cannot write"):
        eed_mpi.solve("the matrix is never read", upper=1, out=folder / "file" / "run")
    with pytest.raises(eed_mpi.MatrixError):
        eed_mpi.solve("absent.mtx", upper=1, out=folder / "run")
    assert once(lambda: [path.name for path in folder.iterdir()]) == ["file"]


def edit(folder, change_vectors=lambda vectors: vectors, keep=slice(None), **claims):
    """Tamper with a result, keeping its files consistent with each other."""
    np.save(folder / "eigenvectors.npy", change_vectors(np.load(folder / "eigenvectors.npy"))[:, keep])
    header, *lines = (folder / "eigenvalues.csv").read_text().splitlines(keepends=True)
    (folder / "eigenvalues.csv").write_text(header + "".join(np.array(lines)[keep]))
    summary = json.loads((folder / "summary.json").read_text())
    values = np.array(summary["eigenvalues"])[keep].tolist()
    (folder / "summary.json").write_text(json.dumps(summary | {"eigenvalues": values, "count": len(values)} | claims))


def nudge(vectors):
    vectors[17, 3] += 1e-6
    return vectors


def repeat_a_copy(vectors):
    vectors[:, 2] = vectors[:, 1]
    return vectors


TAMPERING = {
    "changed vector": (lambda folder: edit(folder, nudge, tol=0.5, anorm=1e9), "residual"),
    "repeated vector": (lambda folder: edit(folder, repeat_a_copy, omega=9.0, stable=False), "not orthonormal"),
    "removed copy": (lambda folder: edit(folder, keep=np.arange(len(VALUES)) != 2), "missing: 1"),
    "removed last": (lambda folder: edit(folder, keep=slice(-1)), "missing: 1"),
    "not numbers": (lambda folder: edit(folder, lambda vectors: vectors * np.nan), "residual"),
    "short file": (lambda folder: (folder / "eigenvectors.npy").write_bytes(b"\x93NUMPY"), "damaged"),
}


@pytest.mark.parametrize("completeness", ["auto", "probe"])
@pytest.mark.parametrize("case", TAMPERING)
def test_verify_catches_tampering(case, completeness, folder):
    eed_mpi.solve(GRID, upper=1.2, out=folder)
    good = eed_mpi.verify(folder, GRID, completeness=completeness)
    assert good.ok and good.complete and good.proven == (HAS_MUMPS and completeness == "auto")
    tamper, message = TAMPERING[case]
    once(lambda: tamper(folder))
    assert message in " ".join(eed_mpi.verify(folder, GRID, completeness=completeness).faults)


def test_verify_catches_a_gap_in_the_lowest_and_another_matrix(folder):
    eed_mpi.solve(GRID, count=6, out=folder)
    assert eed_mpi.verify(folder, GRID).complete
    assert not eed_mpi.verify(folder, GRID * 1.001).ok and not eed_mpi.verify(folder, "laplace:9").ok
    once(lambda: edit(folder, keep=np.arange(6) != 1, requested_count=5))
    assert "missing" in eed_mpi.verify(folder, GRID).faults[0]


def test_format_version_1_opens(folder):
    once(lambda: shutil.copytree(FIXTURES / "format-1", folder, dirs_exist_ok=True))
    line, values = second_difference(24), laplace_eigenvalues(24, upper=0.8)
    assert_right(eed_mpi.load(folder / "result"), line, values)
    assert eed_mpi.verify(folder / "result", "laplace:24").complete
    for name, saved in (("result", 7), ("checkpoint", 4)):
        resumed = eed_mpi.solve("laplace:24", upper=0.8, out=folder / name, resume=True)
        assert_right(resumed, line, values)
        assert resumed.summary["resumed"] == saved


def test_a_later_format_is_refused(folder):
    eed_mpi.solve(GRID, upper=0.1, out=folder)
    once(lambda: edit(folder, format_version=99))
    with pytest.raises(eed_mpi.FolderError, match="Upgrade"):
        eed_mpi.solve(GRID, upper=0.1, out=folder, resume=True)


def test_saved_pairs_that_overlap_slightly_are_corrected_and_kept(folder, monkeypatch):
    """As when two groups of ranks found them."""
    eed_mpi.solve(GRID, upper=1.2, transform="invert", batch=6, tol=1e-11, out=folder)
    read = Block.read

    def overlapping(block, problem):
        first = read(replace(block, places=np.zeros(1, int)), problem)
        return read(block, problem) + 3e-8 * first * (0 not in block.places)

    monkeypatch.setattr(Block, "read", overlapping)
    result = eed_mpi.solve(GRID, upper=1.25, transform="invert", tol=1e-8, out=folder, resume=True)
    assert_right(result, GRID, laplace_eigenvalues(16, 16, upper=1.25))
    assert result.summary["resumed"] == len(VALUES)
