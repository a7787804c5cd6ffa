"""The Python interface: every kind of input, callbacks, communicators and what is left behind."""

import gc
import weakref
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sparse_linalg
from mpi4py import MPI
from petsc4py import PETSc
from spectra import assert_right, laplace_eigenvalues, second_difference

import eed_mpi

WORLD = MPI.COMM_WORLD
LINE, VALUES = second_difference(59), laplace_eigenvalues(59, upper=1.01)


def petsc_line(kind="aij"):
    """With nearly all rows on the last rank, so that the layout is the caller's and not ours."""
    own = 59 - 2 * (WORLD.size - 1) if WORLD.rank == WORLD.size - 1 else 2
    block = LINE[2 * WORLD.rank : 2 * WORLD.rank + own]
    csr = (block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data)
    matrix = PETSc.Mat().createAIJ(((own, 59), (own, 59)), csr=csr)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix if kind == "aij" else matrix.convert(kind, PETSc.Mat())


class Shell:
    def __init__(self, fails_at=None):
        self.inner, self.calls, self.fails_at = petsc_line(), 0, fails_at

    def mult(self, _matrix, x, y):
        self.inner.mult(x, y)
        self.calls += 1
        if self.calls == self.fails_at and WORLD.rank == WORLD.size - 1:
            raise KeyError("planted")

    def matrix(self):
        shell = PETSc.Mat().createPython(self.inner.getSizes(), self)
        shell.setUp()
        return shell


INPUTS = {
    "csr": lambda: LINE,
    "coo array": lambda: sp.coo_array(LINE),
    "lil": lambda: LINE.tolil(),
    "integers": lambda: LINE.toarray().astype(np.int8),
    "single precision": lambda: LINE.astype(np.float32),
    "nested lists": lambda: LINE.toarray().tolist(),
    "operator": lambda: sparse_linalg.aslinearoperator(LINE),
    "generator": lambda: "laplace:59",
    "read before": lambda: eed_mpi.read_matrix(LINE),
    "aij": petsc_line,
    "sbaij": lambda: petsc_line("sbaij"),
    "dense": lambda: petsc_line("dense"),
    "shell": lambda: Shell().matrix(),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_every_kind_of_input(kind):
    source = INPUTS[kind]()
    result = eed_mpi.solve(source, upper=1.01)
    assert_right(result, LINE, VALUES)
    assert np.array_equal(result.local_eigenvectors, result.eigenvectors()[slice(*result.row_range)])
    assert all(np.array_equal(values, result.eigenvalues) for values in WORLD.allgather(result.eigenvalues))
    if isinstance(source, PETSc.Mat):
        assert result.row_range == source.getOwnershipRange()
    if kind in ("operator", "shell"):
        assert not result.proven and result.summary["nnz"] is None


def test_the_callers_matrix_is_never_changed():
    untidy = sp.csr_matrix(([1.0, 0.0, 1.0, 2.0, 2.0], [1, 0, 1, 1, 0], [0, 3, 5]))  # unsorted, repeated, a zero
    petsc, before = petsc_line(), [array.copy() for array in (untidy.data, untidy.indices, untidy.indptr)]
    np.testing.assert_allclose(eed_mpi.solve(untidy, upper=9, laplacian=True).eigenvalues, [0, 4], atol=1e-12)
    eed_mpi.solve(petsc, upper=1, transform="invert")
    assert all(map(np.array_equal, before, (untidy.data, untidy.indices, untidy.indptr)))
    assert petsc.equal(petsc_line())


REFUSED = {
    "not square": (np.ones((2, 3)), {}, "not square"),
    "a vector": (np.ones(3), {}, "not square"),
    "no rows": (np.ones((0, 0)), {}, "no rows"),
    "nan": (np.diag([1, 2, np.nan]), {}, r"\(3, 3\) is NaN"),
    "imaginary diagonal": (np.eye(2) * 1j, {}, "not Hermitian"),
    "text": (np.array([["a"]]), {}, "not numbers"),
    "nothing": (None, {}, "Cannot take a matrix"),
    "asymmetric": (np.array([[1, 2, 0], [2, 1, 5], [0, 4, 1]]), {}, r"\(3, 2\) is 4.*symmetrize=True"),
    "asymmetry beside a penalty": (np.array([[1e20, 0, 0], [0, 1, 2], [0, 3, 1]]), {}, "not symmetric"),
    "asymmetric operator": (sparse_linalg.aslinearoperator(np.triu(np.ones((9, 9)))), {}, "not symmetric"),
    "operator inverted": (sparse_linalg.aslinearoperator(LINE), {"transform": "invert"}, "only a product"),
    "operator counted": (sparse_linalg.aslinearoperator(LINE), {"completeness": "inertia"}, "only a product"),
    "bad generator": ("laplace:0x3", {}, "positive whole numbers"),
    "beyond the index type": ("laplace:9999999x9999999x9999999", {}, "index type"),
    "beyond memory": ("laplace:700x700", {"upper": 9, "completeness": "probe"}, "memory"),
    "unknown option": (LINE, {"uper": 1}, "Did you mean 'upper'"),
    "two requests": (LINE, {"count": 3}, "either upper=U"),
    "too many": (LINE, {"upper": None, "count": 60}, "59 rows"),
    "ends swapped": (LINE, {"lower": 2}, "above `upper`"),
    "tolerance": (LINE, {"tol": 1}, "between 0 and 1"),
    "mu at the end": (LINE, {"mu": 1}, "above `upper`"),
    "mu among the lowest": (LINE, {"upper": None, "count": 30, "mu": 1}, "`mu` must lie above"),
    "another eigensolver": (LINE, {"petsc_options": {"eps_type": "lanczos"}}, "Krylov-Schur"),
    "harmonic extraction": (LINE, {"petsc_options": {"eps_harmonic": None}}, "-eps_harmonic would change"),
    "refined extraction": (LINE, {"petsc_options": {"eps_refined": None}}, "-eps_refined would change"),
    "left eigenvectors": (LINE, {"petsc_options": {"eps_two_sided": 1}}, "-eps_two_sided would change"),
    "another stopping test": (LINE, {"petsc_options": {"eps_stop_basic": None}}, "-eps_stop_basic would change"),
    "a region": (LINE, {"petsc_options": {"rg_interval_endpoints": "0,1"}}, "would change"),
    "an option that fails late": (LINE, {"petsc_options": {"ds_block_size": 2}}, "ds_block_size"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_input_raises_on_every_rank(case):
    source, options, message = REFUSED[case]
    with pytest.raises(eed_mpi.InputError, match=message):
        eed_mpi.solve(source, **{"upper": 1, **options})


def test_asymmetry_is_averaged_if_slight_or_asked_for():
    slight = eed_mpi.solve(np.array([[2, 1 + 4e-16], [1, 2]]), upper=9)
    asked = eed_mpi.solve(np.array([[2, 2], [0, 2]]), upper=9, symmetrize=True)
    assert not slight.warnings and "was not symmetric" in asked.warnings[0]
    np.testing.assert_allclose([slight.eigenvalues, asked.eigenvalues], [[1, 3], [1, 3]])


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_ranks_that_disagree_are_told():
    with pytest.raises(eed_mpi.MatrixError, match="different matrices"):
        eed_mpi.solve(LINE * (1 + WORLD.rank), upper=1)
    with pytest.raises(eed_mpi.OptionError, match="different options"):
        eed_mpi.solve(LINE, upper=1 + WORLD.rank)


@pytest.mark.parametrize("call", [2, 30, 80])
def test_a_failing_product_raises_everywhere_with_its_cause(call):
    with pytest.raises(eed_mpi.CallbackError, match="planted"):
        eed_mpi.solve(Shell(fails_at=call).matrix(), upper=1.01)
    assert eed_mpi.solve(LINE, upper=1.01).count == 20


def test_progress_callback():
    seen = []
    eed_mpi.solve(LINE, upper=1.01, batch=5, progress=seen.append if WORLD.rank == 0 else None)
    found = WORLD.bcast([progress.found for progress in seen])
    assert found == sorted(found) and {0, 5, 10, 15, 20} <= set(found)
    with pytest.raises(eed_mpi.CallbackError, match="ZeroDivisionError"):
        eed_mpi.solve(LINE, upper=1.01, batch=5, progress=lambda now: 1 / (WORLD.rank or now.steps - 1))


def test_sub_communicators_solve_different_problems():
    half = WORLD.Split(WORLD.rank % 2)
    size = 59 + 60 * (WORLD.rank % 2)
    result = eed_mpi.solve(f"laplace:{size}", upper=1.01, comm=half)
    assert_right(result, second_difference(size), laplace_eigenvalues(size, upper=1.01))
    assert result.summary["ranks"] == half.size
    half.Free()


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads the memory in use from /proc")
def test_many_solves_leave_nothing_behind():
    def solve_several():
        for transform in ("chebyshev", "invert") * 4:
            eed_mpi.solve("laplace:70x70", upper=0.02, transform=transform, petsc_options={"bv_orthog_eta": 0.8})
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    options = PETSc.Options().getAll()
    gc.disable()  # memory must come back without waiting for a collection
    try:
        before, after = solve_several(), solve_several()
    finally:
        gc.enable()
    assert after - before < 4 << 20  # one solve's basis, kept each time, would be 16 MiB
    assert PETSc.Options().getAll() == options


@pytest.mark.parametrize("transform", ["invert", "auto"])
@pytest.mark.parametrize(
    "mass", [None, "mass:20x20", sp.diags(np.arange(400) % 3 * 1.0)], ids=["no", "full", "singular"]
)
def test_no_matrix_waits_for_the_garbage_collector(mass, transform, monkeypatch):
    matrices, check = [], eed_mpi.Matrix.__init__

    def watched(matrix, *arguments, **keywords):
        check(matrix, *arguments, **keywords)
        matrices.append(weakref.ref(matrix))

    monkeypatch.setattr(eed_mpi.Matrix, "__init__", watched)
    gc.disable()
    try:
        eed_mpi.solve("stiffness:20x20", mass=mass, upper=0.3, transform=transform)
        assert matrices and not any(matrix() for matrix in matrices)
    finally:
        gc.enable()
