"""Readers and writers whose work is shared among ranks."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from spectra import random_symmetric
from support import SHARED, needs_shared
from writers import WRITERS, dense

import eed_mpi
from eed_mpi.matrices.formats import tables
from eed_mpi.results.fingerprint import fingerprint, same_matrix
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
MATRIX = random_symmetric(5, 40)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_on_any_rank_count(kind, folder, monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK_CHARACTERS", 300)
    path = folder / "a matrix é.dat"
    on_root(WORLD, lambda: path.write_bytes(WRITERS[kind](MATRIX)))
    matrix = eed_mpi.read_matrix(path)
    assert np.array_equal(dense(matrix), MATRIX)
    assert same_matrix(fingerprint(matrix), fingerprint(eed_mpi.read_matrix(MATRIX, comm=MPI.COMM_SELF)))
    on_root(WORLD, lambda: path.write_bytes(path.read_bytes()[: path.stat().st_size // 3]))
    with pytest.raises(eed_mpi.MatrixError, match="a matrix é"):
        eed_mpi.read_matrix(path)


def test_convert_writes_what_scipy_and_petsc_read(folder):
    eed_mpi.convert(MATRIX, folder / "a.mtx")
    eed_mpi.convert(folder / "a.mtx", folder / "a.petsc")
    assert np.array_equal(scipy.io.mmread(folder / "a.mtx").toarray(), MATRIX)
    viewer = PETSc.Viewer().createBinary(str(folder / "a.petsc"), comm=PETSc.COMM_SELF)
    loaded = PETSc.Mat().create(PETSc.COMM_SELF).load(viewer)
    assert np.array_equal(sp.csr_matrix(loaded.getValuesCSR()[::-1], MATRIX.shape).toarray(), MATRIX)
    with pytest.raises(eed_mpi.FolderError, match="overwrite=True"):
        eed_mpi.convert("laplace:3", folder / "a.mtx")


@needs_shared
def test_public_files():
    def read(name):
        return eed_mpi.read_matrix(SHARED / "formats" / name)

    for name in ("494_bus.rsa", "bcsstk01.rsa", "bcsstk01.rb"):
        twin = SHARED / "formats" / f"{name.partition('.')[0]}.mtx"
        assert np.array_equal(dense(read(name)), scipy.io.mmread(twin).toarray())
        assert fingerprint(read(name))["digest"] == fingerprint(read(twin.name))["digest"]
    assert (read("can_24.psa").n, read("can_24.psa").nnz) == (24, 160)
    assert (read("bfw62b.petsc").n, read("Pisa.mat").n) == (62, 1404)
    bannerless = read("Si2_no_banner.mtx")
    assert np.allclose(dense(bannerless), dense(eed_mpi.read_matrix(SHARED / "matrices/Si2.mat")), rtol=1e-14, atol=0)
    assert "no banner" in bannerless.notices[0] and "one triangle" in bannerless.notices[1]
    with pytest.raises(eed_mpi.MatrixError, match="not symmetric"):
        read("bfw62a.petsc")


def test_generators():
    line = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    assert np.array_equal(
        dense(eed_mpi.read_matrix("laplace:4x1x3")), sp.kronsum(line[:3, :3], line).toarray() + 2 * np.eye(12)
    )
    clustered = np.diag(dense(eed_mpi.read_matrix("clustered:500")))
    assert (clustered <= 1e-4).sum() == 65 and clustered.max() == 1
    assert (np.diag(dense(eed_mpi.read_matrix("clustered-negated:200"))) <= -0.5001).sum() == 74
    ball = dense(eed_mpi.read_matrix("hamiltonian:6"))
    assert len(ball) == 925 and np.array_equal(ball, ball.T)
    centre = ball[462].copy()
    centre[462] = 0
    assert np.count_nonzero(centre) == 36 and centre.sum() == pytest.approx(-12 * 5369 / 1800)
    assert eed_mpi.read_matrix("hamiltonian:20").n == 33_401
