"""What would overflow a 32-bit count, or put a whole vector on every rank, tried at a small size."""

import io
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import writers
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc
from spectra import assert_right, laplace_eigenvalues, random_symmetric, second_difference

import eed_mpi
from eed_mpi.deflation import memory
from eed_mpi.eigensolvers import krylov_schur
from eed_mpi.matrices import limits, rows
from eed_mpi.matrices.formats import petsc_binary
from eed_mpi.matrices.numbering import PackedLabels
from eed_mpi.runtime.memory import split_into

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("index", [">i4", ">i8"])
def test_petsc_header_that_could_not_hold_the_count(index, monkeypatch):
    monkeypatch.setattr(petsc_binary, "_LENGTHS_AT_ONCE", 7)
    matrix, size = random_symmetric(0, 30), np.dtype(index).itemsize
    content = bytearray(writers.petsc(matrix, index))
    content[3 * size : 4 * size] = np.array(np.iinfo(index).max, index).tobytes()
    entries, read = petsc_binary.read(io.BytesIO(content), WORLD), np.zeros((30, 30))
    read[entries.rows, entries.columns] = entries.values
    np.testing.assert_array_equal(WORLD.allreduce(read), matrix)
    with pytest.raises(eed_mpi.MatrixError, match="shorter"):
        petsc_binary.read(io.BytesIO(content[:-8]), WORLD)


def test_more_entries_than_an_index_holds_need_only_more_ranks():
    limits.check_fits(10**8, 10**10, 10**12, ranks=8)
    with pytest.raises(eed_mpi.MatrixError, match="more ranks"):
        limits.check_fits(10**8, 10**10, 10**12, ranks=4)


def test_messages_too_long_for_one_count_go_in_pieces(monkeypatch):
    monkeypatch.setattr(rows, "LARGEST_COUNT", 13)
    matrix = random_symmetric(1, 50)
    values = np.linalg.eigvalsh(matrix)
    assert_right(eed_mpi.solve(matrix, upper=values[9:11].mean()), matrix, values[:10])


def test_the_basis_needs_no_global_index_and_fits_the_local_one(monkeypatch):
    types, run = set(), krylov_schur.KrylovSchur.run
    monkeypatch.setattr(krylov_schur, "_LARGEST_INDEX", 41 * -(-300 // WORLD.size))
    monkeypatch.setattr(
        krylov_schur.KrylovSchur, "run", lambda self, *given: types.add(self._vectors.getType()) or run(self, *given)
    )
    result = eed_mpi.solve("laplace:300", upper=0.5)
    assert result.summary["ncv"] == 40 and types == {SLEPc.BV.Type.MAT}
    assert_right(result, second_difference(300), laplace_eigenvalues(300, upper=0.5))


def test_labels_stay_packed():
    labels = [(node, freedom) for node in range(10_000) for freedom in (1, 2, 3)]
    packed = PackedLabels.of(labels)
    assert packed() == labels and len(packed.data) < 4 * len(labels)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks; test_ranks.py provides them")
def test_a_rank_with_few_rows_allocates_no_whole_vector(folder):
    n, few = 200_000, 16
    size = few if WORLD.rank else n - few * (WORLD.size - 1)
    first = WORLD.exscan(size) or 0
    own = second_difference(n)[first : first + size]
    own[0, first] = -5.0 - WORLD.rank
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    matrix, options = PETSc.Mat().createAIJ(((size, n),) * 2, csr=csr), {"factor": "distributed", "ncv": 20}
    options |= {"transform": "chebyshev", "completeness": "probe"}  # a factorization is shared out anew, and evenly
    eed_mpi.solve("laplace:9", count=1)  # whatever is imported late
    tracemalloc.start()
    try:
        result = eed_mpi.solve(matrix, upper=-1, out=folder, **options)
        assert eed_mpi.verify(folder, matrix, **options).complete and result.count == WORLD.size
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert max(WORLD.allgather(peak)[1:]) < 4 * n


def test_a_few_states_below_a_large_band_are_not_taken_for_hundreds():
    result = eed_mpi.solve(sp.diags(np.r_[-6.0, -5.0, np.linspace(0, 12, 400_000)]), upper=-0.5, completeness="probe")
    assert result.eigenvalues == pytest.approx([-6, -5]) and result.summary["ncv"] < 60


def test_the_basis_shrinks_to_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "rank_memory", lambda comm: 8 * 3000 * 210 // comm.size)
    result = eed_mpi.solve("laplace:50x60", count=40, factor="distributed", transform="chebyshev")
    assert result.summary["ncv"] <= 0.6 * (210 - 48 - 40)
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(50, 60)[:40], atol=1e-10)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks; test_ranks.py provides them")
def test_a_group_keeps_to_its_share_of_the_memory():
    _, alone = split_into(WORLD, WORLD.size, 1 << 20)
    with pytest.raises(eed_mpi.MatrixError, match="there is 1 MiB"):
        eed_mpi.read_matrix("laplace:4000", comm=alone)
    alone.Free()
