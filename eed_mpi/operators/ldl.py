"""LDLᵀ of K − sM through PETSc: MUMPS on all ranks, or PETSc's own on rank 0."""

import ctypes
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from eed_mpi.errors import OptionError
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.limits import rank_memory
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.kernel.supernodes import Supernodes
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.deep_stack import with_stack_of
from eed_mpi.runtime.job import PREFIX, petsc_options

_MUMPS_CONTROLS = {
    6: 0,  # no permutation by values, so one analysis serves every shift
    7: 2,  # approximate minimum fill: a tenth of the time of nested dissection, and deterministic
    12: 1,
    13: 1,  # ScaLAPACK would not count the pivots of the last front
    24: 1,  # count null pivots rather than fail on them
    31: 0,  # keep the factor: every count is checked by solving with it
}
_SPARE_WORKSPACE = 14
_ATTEMPTS = 5
_STACK_BYTES_PER_ROW = 512
_LEAST_BAND = 1e5  # entries of a factor, below which no ordering saves time
_BAND_ADVANTAGE = 0.8  # a band has narrow supernodes, so each entry costs more
_PLACEHOLDER = 1e-300  # keeps a zero on the diagonal in the pattern
_EXPECTED_FILL = 5  # its place in a MatFactorInfo
_OUT_OF_MEMORY = 55  # PETSc's error code
_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


@cache
def _library() -> Any:
    """For what petsc4py lacks: an analysis alone, which prices a factorization, and a factor's errors and values."""
    return ctypes.CDLL(PETSc.__file__)


class _Shifted:
    """D(K − sM)D as a PETSc matrix, with a Cholesky factor of it. D holds powers of two, so it adds no rounding."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, weights: Floats) -> None:
        self._diagonal, self._both = matrix.diagonal(), None
        if mass is not None:  # one complex matrix holds the two on the pattern that they share
            self._both = (
                matrix.block
                + 1j * mass.block
                + diagonal_block(np.full(matrix.rows.size, _PLACEHOLDER * 1j), matrix.rows)
            )
            self._both.sort_indices()
            matrix = replace(matrix, block=abs(self._both))
            self._both.data.imag[self._both.data.imag == _PLACEHOLDER] = 0
        self.matrix = matrix.to_petsc()
        self._right, self._solution = self.matrix.createVecs()
        self._right.array[:] = self.scaling = np.ldexp(1.0, -(np.frexp(weights)[1] // 2))
        self.matrix.diagonalScale(self._right, self._right)
        self._factors = ExitStack()
        self.factor: Any = None

    def shift_to(self, shift: float) -> None:
        if (both := self._both) is None:
            self._right.array[:] = (self._diagonal - shift) * self.scaling**2
            self.matrix.setDiagonal(self._right)
            return
        pattern = (part.astype(PETSc.IntType, copy=False) for part in (both.indptr, both.indices))
        self.matrix.setValuesCSR(*pattern, both.data.real - shift * both.data.imag)
        self.matrix.assemble()
        self._right.array[:] = self.scaling
        self.matrix.diagonalScale(self._right, self._right)

    def drop_factor(self) -> None:
        self._factors.close()

    def new_factor(self, package: str) -> None:
        self.drop_factor()
        solver = PETSc.PC().create(self.matrix.comm)
        self._factors.callback(solver.destroy)
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(self.matrix)
        solver.setType("cholesky")
        solver.setFactorSolverType(package)
        solver.setFactorSetUpSolverType()
        self.factor = solver.getFactorMatrix()
        self._factors.callback(self.factor.destroy)

    def run_phase(self, function: str, *ordering: Any) -> None:
        settings = (ctypes.c_double * 64)()  # room for a MatFactorInfo of any version
        _library().MatFactorInfoInitialize(settings)
        settings[_EXPECTED_FILL] = 5.0
        handles = ctypes.c_void_p(self.factor.handle), ctypes.c_void_p(self.matrix.handle)
        if code := getattr(_library(), function)(*handles, *ordering, settings):
            raise PETSc.Error(code)

    def solve(self, x: Floats, out: Floats) -> None:
        np.multiply(x, self.scaling, out=self._right.array)
        self.factor.solve(self._right, self._solution)
        np.multiply(self._solution.array_r, self.scaling, out=out)

    def close(self) -> None:
        self._factors.close()
        for item in (self._right, self._solution, self.matrix):
            item.destroy()


class MumpsLdl:
    """With pivoting, so it serves at any shift."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, weights: Floats) -> None:
        """Runs the analysis only. Collective."""
        self._shifted = _Shifted(matrix, mass, weights)
        self._controls = {**_MUMPS_CONTROLS, _SPARE_WORKSPACE: 35}
        # To share out the work, rank 0 recurses down the elimination tree, which for a chain is n deep.
        rows, memory = matrix.rows, rank_memory(matrix.rows.comm)
        self._stack = min(_STACK_BYTES_PER_ROW * rows.n, memory // 2) if rows.comm.rank == 0 < rows.comm.size - 1 else 0
        self._analyse()
        factor = self._shifted.factor
        entries = factor.getMumpsInfog(20)
        self.entries = entries if entries >= 0 else -entries * 10**6  # MUMPS's way with large counts
        self.flops, self.bytes_per_rank = factor.getMumpsRinfog(1), factor.getMumpsInfog(16) * 10**6
        self.solve, self.close = self._shifted.solve, self._shifted.close

    def _analyse(self) -> None:
        # Through options, since PETSc 3.18 overwrites some controls that are set by function.
        with petsc_options({f"mat_mumps_icntl_{number}": value for number, value in self._controls.items()}):
            self._shifted.new_factor("mumps")
            self._shifted.factor.setOptionsPrefix(PREFIX)
            try:
                with_stack_of(self._stack, partial(self._shifted.run_phase, "MatCholeskyFactorSymbolic", None))
            except PETSc.Error as error:
                self._shifted.close()
                detail = str(error).strip().splitlines()[-1]
                raise OptionError(f"MUMPS could not start: {detail}. Fix or drop its options.") from None
        factor, self._holds_factor = self._shifted.factor, False
        self.status: int = factor.getMumpsInfog(1)  # PETSc reports success whatever this says
        if factor.getMumpsIcntl(13) < 1 or factor.getMumpsIcntl(24) != 1 or factor.getMumpsIcntl(31):
            self._shifted.close()
            raise OptionError(
                "Counting needs MUMPS's ICNTL(13) and ICNTL(24) at 1, and ICNTL(31) at 0. Drop the option that "
                "changes them."
            )

    def factor(self, shift: float) -> int | None:
        """The negative pivots; None if one is null or MUMPS fails. Collective."""
        self._shifted.shift_to(shift)
        for _ in range(_ATTEMPTS if self.status >= 0 else 0):
            self._shifted.run_phase("MatCholeskyFactorNumeric")
            factor, self._holds_factor = self._shifted.factor, True
            if (status := factor.getMumpsInfog(1)) >= 0:
                return None if factor.getMumpsInfog(28) else factor.getMumpsInfog(12)
            if status in _WORKSPACE_ERRORS:  # delayed pivots need room that the analysis cannot foresee
                self._controls[_SPARE_WORKSPACE] *= 5
            self._analyse()
            if status not in _WORKSPACE_ERRORS or self.status < 0:
                break
        return None

    def release(self) -> None:
        """Free the factor's memory. Collective."""
        if self._holds_factor:
            self._analyse()


def _envelope(matrix: PETSc.Mat) -> int:
    """The entries of a factor in reverse Cuthill-McKee order, at the most."""
    orders, (pointers, columns) = matrix.getOrdering("rcm"), matrix.getRowIJ(symmetric=False)
    places = np.argsort(orders[0].getIndices())
    for order in orders:
        order.destroy()
    return int((places - np.minimum.reduceat(places[columns], pointers[:-1]) + 1).sum())


class SerialLdl:
    """Without pivoting, so its errors must be measured. On small factors it solves several times faster than MUMPS."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, weights: Floats, entries: float) -> None:
        """`entries` is about the size of the factor in a minimum-degree order. Collective."""
        self._entries = entries
        self._rows = rows = matrix.rows
        self._order: Any = None  # of the rows in the factor, once it is analysed
        self._solve: Any = None
        if rows.comm.size > 1:
            matrix, mass, weights = matrix.on_rank_0(), mass and mass.on_rank_0(), self._collect(weights)
        if rows.comm.rank == 0:
            self._shifted = _Shifted(matrix, mass, weights)

    def _collect(self, x: Floats) -> Floats:
        rows = self._rows
        whole = np.empty(rows.n if rows.comm.rank == 0 else 0)
        rows.comm.Gatherv(x, [whole, rows.counts] if rows.comm.rank == 0 else None)
        return whole

    def _ordering(self) -> str:
        """A slender body, such as a beam or a tower, fills less as a band."""
        if self._entries > _LEAST_BAND and _envelope(self._shifted.matrix) < _BAND_ADVANTAGE * self._entries:
            return "rcm"
        return "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"

    def _analyse(self) -> None:
        shifted = self._shifted
        shifted.new_factor("petsc")
        order, same = shifted.matrix.getOrdering(self._ordering())
        shifted.run_phase("MatCholeskyFactorSymbolic", ctypes.c_void_p(order.handle))
        self._order = order.getIndices().copy()
        order.destroy()
        same.destroy()

    def _on_the_kernel(self) -> Callable[[Floats, Floats], None]:
        """The kernel's solve if it reads this PETSc's factor rightly, and else PETSc's own, at half the speed."""
        shifted, address = self._shifted, ctypes.POINTER(ctypes.c_double)()
        pointers, columns = shifted.factor.getRowIJ(symmetric=False)
        diagonal_last = pointers is not None and (columns[pointers[1:] - 1] == np.arange(self._rows.n)).all()
        if not diagonal_last or _library().MatSeqSBAIJGetArray(
            ctypes.c_void_p(shifted.factor.handle), ctypes.byref(address)
        ):
            return shifted.solve
        values = np.ctypeslib.as_array(address, (int(pointers[-1]),))
        _library().MatSeqSBAIJRestoreArray(ctypes.c_void_p(shifted.factor.handle), ctypes.byref(address))
        solve = partial(Supernodes(pointers, columns, self._order, shifted.scaling).solve, values)
        right, ours, theirs = np.cos(np.arange(self._rows.n)), np.empty(self._rows.n), np.empty(self._rows.n)
        with np.errstate(all="ignore"):
            solve(right, ours)
            shifted.solve(right, theirs)
            return solve if np.linalg.norm(ours - theirs) <= 1e-3 * np.linalg.norm(theirs) else shifted.solve

    def _factor(self, shift: float) -> int | None:
        shifted, failure = self._shifted, ctypes.c_int()
        shifted.shift_to(shift)
        try:
            if self._order is None:
                self._analyse()
            shifted.run_phase("MatCholeskyFactorNumeric")
        except PETSc.Error as error:
            if error.ierr != _OUT_OF_MEMORY:
                raise
            self.release()
            return None
        _library().MatFactorGetError(ctypes.c_void_p(shifted.factor.handle), ctypes.byref(failure))
        negative, _, positive = (0, 0, 0) if failure.value else shifted.factor.getInertia()
        if negative + positive < self._rows.n:
            self.release()
            return None
        self._solve = self._solve or self._on_the_kernel()
        return negative

    def factor(self, shift: float) -> int | None:
        """The negative pivots; None if one is null or memory runs out. Collective."""
        return on_root(self._rows.comm, lambda: self._factor(shift))

    def release(self) -> None:
        """Free the factor's memory."""
        if self._order is not None:
            self._order = self._solve = None
            self._shifted.drop_factor()

    def solve(self, x: Floats, out: Floats) -> None:
        """Collective."""
        rows = self._rows
        if rows.comm.size == 1:
            self._solve(x, out)
            return
        whole = self._collect(x)
        if rows.comm.rank == 0:
            self._solve(whole, whole)
        rows.comm.Scatterv([whole, rows.counts] if rows.comm.rank == 0 else None, out)

    def close(self) -> None:
        if self._rows.comm.rank == 0:
            self._shifted.close()
