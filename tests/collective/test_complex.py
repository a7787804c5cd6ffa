"""Complex Hermitian problems: each eigenvalue once, with a complex vector."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from pencils import KINDS, check_random_pencil
from planted import check_planted
from scipy.sparse.linalg import aslinearoperator
from spectra import assert_right, flux_lattice, laplace_eigenvalues, random_hermitian, second_difference
from support import COMPLETENESS, HAS_MUMPS, SHARED, TRANSFORMS, needs_shared
from writers import COMPLEX_WRITERS, dense

import eed_mpi
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
SMALL = random_hermitian(1, 30) + np.eye(30)
VALUES = np.linalg.eigvalsh(SMALL)
LATTICE = flux_lattice(24, 1 / 8)


@pytest.fixture(scope="module")
def bands():
    return np.linalg.eigvalsh(LATTICE.toarray())


@pytest.mark.parametrize("transform", ["auto", *TRANSFORMS])
def test_the_lowest_band_of_a_lattice_with_flux(transform, bands):
    assert bands[71] - bands[0] < 0.0013 < 1 < bands[72] - bands[71]
    result = eed_mpi.solve(LATTICE, upper=-3, transform=transform)
    assert_right(result, LATTICE, bands[:72])
    assert result.eigenvectors().dtype == complex and result.summary["scalar"] == "complex"
    assert result.summary["n"] == 576 and result.proven == HAS_MUMPS


@pytest.mark.parametrize("completeness", COMPLETENESS)
def test_an_inner_band(completeness, bands):
    result = eed_mpi.solve(LATTICE, lower=-3, upper=-1.5, completeness=completeness, groups=WORLD.size)
    assert_right(result, LATTICE, bands[72:144])
    assert result.summary["below"] in (None, 72)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("transform", ["auto", *TRANSFORMS])
def test_planted_spectra(transform, seed):
    check_planted(seed, transform, is_complex=True)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_random_pencils(kind, seed):
    check_random_pencil(seed, kind, is_complex=True)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, aslinearoperator])
def test_forms_and_real_content(form):
    assert_right(eed_mpi.solve(form(SMALL), count=7), SMALL, VALUES[:7])
    line = second_difference(20).toarray()
    result = eed_mpi.solve(form(line + 0j), count=3)
    assert_right(result, line, laplace_eigenvalues(20)[:3])
    assert result.eigenvectors().dtype == float and result.summary["scalar"] == "real"
    with pytest.raises(eed_mpi.MatrixError, match=r"complex symmetric.*not Hermitian"):
        eed_mpi.solve(form(np.tril(SMALL) + np.tril(SMALL, -1).T), count=1)


def test_a_real_matrix_with_a_complex_mass_and_the_reverse():
    mass = np.eye(30) + 0.05 * SMALL
    for pencil in ((SMALL.real, mass), (SMALL, mass.real)):
        result = eed_mpi.solve(pencil[0], mass=pencil[1], count=5)
        vectors = result.eigenvectors()
        np.testing.assert_allclose(result.eigenvalues, scipy.linalg.eigvalsh(*pencil)[:5], atol=1e-12)
        np.testing.assert_allclose(vectors.conj().T @ pencil[1] @ vectors, np.eye(5), atol=1e-8)


@pytest.mark.parametrize("kind", COMPLEX_WRITERS)
def test_files_and_convert(kind, folder):
    on_root(WORLD, lambda: (folder / "matrix").write_bytes(COMPLEX_WRITERS[kind](SMALL)))
    assert np.array_equal(dense(eed_mpi.read_matrix(folder / "matrix")), SMALL)
    for name in ("copy.mtx", "copy.petsc"):
        eed_mpi.convert(folder / "matrix", folder / name)
        assert np.array_equal(dense(eed_mpi.read_matrix(folder / name)), SMALL)
    assert np.array_equal(scipy.io.mmread(folder / "copy.mtx").toarray(), SMALL)


def test_stored_results_verify_and_tell_the_conjugate_apart(folder):
    eed_mpi.solve(SMALL, count=6, out=folder)
    assert_right(eed_mpi.load(folder), SMALL, VALUES[:6])
    assert np.load(folder / "eigenvectors.npy").shape == (30, 6)
    checked = eed_mpi.verify(folder, SMALL)
    assert checked.ok and checked.complete
    assert not eed_mpi.verify(folder, SMALL.conj()).ok


def test_a_stored_complex_result_of_format_2_opens(folder):
    fixture = Path(__file__).parents[1] / "fixtures/format-2/complex"
    on_root(WORLD, lambda: shutil.copytree(fixture, folder, dirs_exist_ok=True))
    lattice = flux_lattice(4, 1 / 4)
    exact = np.linalg.eigvalsh(lattice.toarray())
    assert_right(eed_mpi.load(folder), lattice, exact[:4])
    resumed = eed_mpi.solve(lattice, upper=1, out=folder, resume=True)
    assert_right(resumed, lattice, exact[:12])
    assert resumed.summary["resumed"] == 4


@needs_shared
def test_public_matrices():
    feast = eed_mpi.solve(SHARED / "formats/feast_system2.A", upper=0.23)
    assert feast.complete and feast.count == 30
    np.testing.assert_allclose(feast.eigenvalues[[0, -1]], [-0.294394197, 0.219393141], atol=1e-9)
    plasma = eed_mpi.solve(SHARED / "formats/mhd1280b.mtx", lower=3)
    assert plasma.complete and plasma.count == 19 and plasma.eigenvalues[-1] == pytest.approx(70.3220324, abs=1e-7)
