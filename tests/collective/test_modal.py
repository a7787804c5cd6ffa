"""A modal analysis: fixed rows, redundant constraints, effective masses and mode shapes."""

import meshio
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import solid, stokes, tied_chain
from mpi4py import MPI
from pencils import assert_right_pencil
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator
from spectra import grid, laplace_eigenvalues, made_complex

import eed_mpi

WORLD = MPI.COMM_WORLD
K, M, PLACES = solid((6, 2, 3))
VALUES = la.eigvalsh(K.toarray(), M.toarray())
FREE_K, FREE_M, ALL_PLACES = solid((6, 2, 3), clamped=False)
IS_FREE = np.repeat(ALL_PLACES[:, 0] > 0, 3)


def fixed(matrix, diagonal):
    return (sp.diags(1.0 * IS_FREE) @ matrix @ sp.diags(1.0 * IS_FREE) + sp.diags(diagonal * ~IS_FREE)).tocsr()


def test_fixed_rows_are_named_or_dropped(folder):
    pencil = {"A": fixed(FREE_K, 1e-4), "mass": fixed(FREE_M, 1.0)}
    kept = eed_mpi.solve(**pencil, count=10)
    assert (
        kept.eigenvalues == pytest.approx(1e-4)
        and "give 10 of these" in kept.warnings[-1]
        and "drop" in kept.warnings[-1]
    )
    assert not eed_mpi.solve(**pencil, lower=2e-4, count=3).warnings
    result = eed_mpi.solve(**pencil, count=10, drop_fixed=True, out=folder)
    assert_right_pencil(result, *pencil.values(), VALUES[:10], 1e-12)
    assert not result.eigenvectors()[~IS_FREE].any() and not result.warnings and result.summary["format_version"] == 4
    assert eed_mpi.verify(folder, **pencil).complete
    assert eed_mpi.count(**pencil, upper=VALUES[4:6].mean(), drop_fixed=True).count == 5
    with pytest.raises(eed_mpi.FolderError, match="different matrix"):
        eed_mpi.solve(**pencil, count=50, out=folder, resume=True)


@pytest.mark.parametrize("groups", sorted({1, WORLD.size}))
def test_fixed_rows_of_a_standard_problem(groups):
    matrix = sp.block_diag([sp.eye(30) / 100, grid(20, 20)])
    result = eed_mpi.solve(matrix, upper=1.5, drop_fixed=True, groups=groups)
    assert result.eigenvalues == pytest.approx(laplace_eigenvalues(20, 20, upper=1.5))
    for source, message in ((sp.eye(9), "leave nothing"), (aslinearoperator(matrix), "needs the entries")):
        with pytest.raises(eed_mpi.OptionError, match=message):
            eed_mpi.solve(source, count=1, drop_fixed=True)


def test_empty_rows_are_dropped_with_a_notice(folder):
    stiffness, mass = fixed(FREE_K, 0.0), fixed(FREE_M, 0.0)
    assert_right_pencil(
        result := eed_mpi.solve(stiffness, mass=mass, count=4, out=folder), stiffness, mass, VALUES[:4], 1e-12
    )
    assert result.warnings == ["Rows that are empty in both matrices are left out, and are 0 in every vector: 36."]
    assert eed_mpi.verify(folder, stiffness, mass=mass).complete


@pytest.mark.parametrize("form", ["exact", "7 digits", "complex", "two boxes"])
def test_the_pressure_in_a_closed_box(form, folder):
    stiffness, mass, values = stokes(6, 0.0)
    if form == "7 digits":
        scaling = sp.diags(np.random.default_rng(0).uniform(1, 2, mass.shape[0]))
        stiffness, mass = (
            np.vectorize(lambda entry: float(f"{entry:.6e}"))((scaling @ part @ scaling).toarray())
            for part in (stiffness, mass)
        )
    if form == "complex":
        stiffness, mass = made_complex(0, stiffness.toarray(), mass.toarray())
    if form == "two boxes":
        stiffness, mass, values = sp.block_diag([stiffness] * 2), sp.block_diag([mass] * 2), np.repeat(values, 2)
    result = eed_mpi.solve(stiffness, mass=mass, upper=130, out=folder)
    assert_right_pencil(result, stiffness, mass, values[values < 130], 1e-3 if form == "7 digits" else 1e-9)
    assert result.proven and result.warnings[0].endswith(f"multipliers of 0: {1 + (form == 'two boxes')}.")
    assert eed_mpi.verify(folder, stiffness, mass=mass).complete


@pytest.mark.parametrize("repeats", [1, 12])
def test_redundant_ties(repeats):
    ties = [(3, 9), (9, 20), (3, 20), *[(25, 31)] * repeats]
    stiffness, mass, joints = tied_chain(40, ties, 0.0)
    free = la.null_space(joints.toarray())
    result = eed_mpi.solve(stiffness, mass=mass, upper=np.inf)
    assert_right_pencil(result, stiffness, mass, la.eigvalsh(free.T @ stiffness[:40, :40] @ free), 1e-12)


@pytest.mark.parametrize("lumped", [False, True])
def test_effective_masses(lumped, folder):
    mass = sp.diags(np.ravel(M.sum(axis=1))) if lumped else M
    result = eed_mpi.solve(K, mass=mass, coordinates=PLACES, upper=np.inf, out=folder)
    masses, translations = result.summary["effective_mass"], np.tile(np.eye(3), (len(PLACES), 1))
    factors = result.eigenvectors().T @ (mass @ translations)
    np.testing.assert_allclose([masses["participation"], masses["modes"]], [factors, factors**2], atol=1e-12)
    assert masses["total"] == pytest.approx([mass.sum() / 3] * 3) == np.sum(masses["modes"], axis=0)
    assert result.table().split()[-3:] == ["100.0%"] * 3
    table = np.genfromtxt(folder / "eigenvalues.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["mass_share_z"], np.cumsum(factors[:, 2] ** 2) / masses["total"][2], atol=1e-12)
    assert eed_mpi.solve(K, mass=mass, count=1).summary["effective_mass"] is None


def test_a_plane_body_has_no_mass_across_its_plane():
    stiffness, mass, places = solid((5, 3))
    result = eed_mpi.solve(stiffness, mass=mass, coordinates=places, count=3)
    assert result.summary["effective_mass"]["total"] == pytest.approx([mass.sum() / 2] * 2 + [0])
    assert "mass y" in result.table() and "mass z" not in result.table()


def test_the_folder_holds_the_shapes(folder):
    result = eed_mpi.solve(K, mass=M, coordinates=PLACES, count=3, out=folder / "first")
    eed_mpi.load(folder / "first").save(folder / "copy")
    for name in ("first", "copy"):
        mesh = meshio.read(folder / name / "modes.vtu")
        assert np.array_equal(mesh.points, PLACES) and sorted(mesh.point_data) == ["mode_001", "mode_002", "mode_003"]
        assert np.array_equal(mesh.point_data["mode_003"].ravel(), result.eigenvectors()[:, 2])
    WORLD.Barrier()
    eed_mpi.solve(K, mass=M, count=3, out=folder / "first", overwrite=True)
    assert not (folder / "first/modes.vtu").exists()


def test_modes_go_back_to_a_petsc_program(folder):
    """Its rows are shared out unevenly."""
    first, last = (3 * (72 * rank**2 // WORLD.size**2) for rank in (WORLD.rank, WORLD.rank + 1))
    own = [part[first:last].sorted_indices() for part in (K, M)]
    stiffness, mass = (
        PETSc.Mat().createAIJ(((last - first, 216),) * 2, 3, csr=(each.indptr, each.indices, each.data)) for each in own
    )
    result = eed_mpi.solve(stiffness, mass=mass, count=3, out=folder)
    for vectors in (
        result.petsc_vectors(),
        eed_mpi.load(folder).petsc_vectors(stiffness),
        eed_mpi.solve(K, mass=M, count=3).petsc_vectors(mass.createVecLeft()),
    ):
        for value, vector in zip(VALUES[:3].tolist(), vectors, strict=True):
            assert (stiffness * vector - value * (mass * vector)).norm() < 1e-7 and vector.dot(
                mass * vector
            ) == pytest.approx(1)
