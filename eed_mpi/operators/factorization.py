"""LDLᵀ of A − sI through PETSc: MUMPS on all ranks, or PETSc's own on rank 0."""

import ctypes
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.errors import OptionError
from eed_mpi.matrices.entries import Entries, deliver
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.job import PREFIX, petsc_options

_MUMPS_CONTROLS = {
    6: 0,  # no permutation by values, so one analysis serves every shift
    7: 2,  # approximate minimum fill: a tenth of the time of nested dissection, and deterministic
    12: 1,
    13: 1,  # ScaLAPACK would not count the pivots of the last front
    24: 1,  # count null pivots rather than fail on them
}
_DISCARD_FACTORS = 31
_SPARE_WORKSPACE = 14
_ATTEMPTS = 5
_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


@cache
def _library() -> Any:
    """For what petsc4py lacks: MUMPS's analysis alone, which prices a factorization, and PCGetFailedReason."""
    return ctypes.CDLL(PETSc.__file__)


class _Shifted:
    """(A − sI)/scale as a PETSc matrix, with a Cholesky factor of it."""

    def __init__(self, matrix: Matrix, scale: float) -> None:
        self._matrix, self._scale = matrix.to_petsc(), scale
        self._matrix.scale(1 / scale)
        self._diagonal = matrix.block.diagonal(matrix.rows.start) if matrix.rows.size else np.empty(0)
        self._right, self._solution = self._matrix.createVecs()
        self._factors = ExitStack()
        self.factor: Any = None

    def shift_to(self, shift: float) -> None:
        self._right.array[:] = (self._diagonal - shift) / self._scale
        self._matrix.setDiagonal(self._right)

    def new_solver(self, package: str) -> Any:
        self._factors.close()
        solver = PETSc.PC().create(self._matrix.comm)
        self._factors.callback(solver.destroy)
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(self._matrix)
        solver.setType("cholesky")
        solver.setFactorSolverType(package)
        return solver

    def take_factor(self, solver: Any) -> None:
        self.factor = solver.getFactorMatrix()
        self._factors.callback(self.factor.destroy)

    def run_phase(self, function: str, *ordering: None) -> None:
        settings = (ctypes.c_double * 64)()  # room for a MatFactorInfo of any version
        _library().MatFactorInfoInitialize(settings)
        handles = ctypes.c_void_p(self.factor.handle), ctypes.c_void_p(self._matrix.handle)
        if code := getattr(_library(), function)(*handles, *ordering, settings):
            raise PETSc.Error(code)

    def solve(self, x: Floats, out: Floats) -> None:
        self._right.array[:] = x
        self.factor.solve(self._right, self._solution)
        np.divide(self._solution.array_r, self._scale, out=out)

    def close(self) -> None:
        self._factors.close()
        for item in (self._right, self._solution, self._matrix):
            item.destroy()


class MumpsLdl:
    """With pivoting, so its inertia holds at any shift."""

    def __init__(self, matrix: Matrix, scale: float, *, keep_factors: bool) -> None:
        """Runs the analysis only. Collective."""
        self._shifted = _Shifted(matrix, scale)
        self._controls = {**_MUMPS_CONTROLS, _DISCARD_FACTORS: int(not keep_factors), _SPARE_WORKSPACE: 35}
        self._analyse()
        factor = self._shifted.factor
        entries = factor.getMumpsInfog(20)
        self.entries = entries if entries >= 0 else -entries * 10**6  # MUMPS's way with large counts
        self.flops, self.bytes_per_rank = factor.getMumpsRinfog(1), factor.getMumpsInfog(16) * 10**6
        self.solve, self.close = self._shifted.solve, self._shifted.close

    def _analyse(self) -> None:
        # Through options, since PETSc 3.18 overwrites some controls that are set by function.
        with petsc_options({f"mat_mumps_icntl_{number}": value for number, value in self._controls.items()}):
            solver = self._shifted.new_solver("mumps")
            solver.setFactorSetUpSolverType()
            self._shifted.take_factor(solver)
            self._shifted.factor.setOptionsPrefix(PREFIX)
            self._shifted.run_phase("MatCholeskyFactorSymbolic", None)
        if self._shifted.factor.getMumpsIcntl(13) < 1 or self._shifted.factor.getMumpsIcntl(24) != 1:
            self._shifted.close()
            raise OptionError("Counting needs MUMPS's ICNTL(13) and ICNTL(24) at 1. Drop the option that changes them.")

    def inertia(self, shift: float) -> tuple[int, int] | None:
        """Factorize; count the eigenvalues below `shift` and at it. None if MUMPS fails. Collective."""
        self._shifted.shift_to(shift)
        for _ in range(_ATTEMPTS):
            self._shifted.run_phase("MatCholeskyFactorNumeric")
            factor = self._shifted.factor
            status = factor.getMumpsInfog(1)
            if status >= 0:
                return factor.getMumpsInfog(12), factor.getMumpsInfog(28)
            self._controls[_SPARE_WORKSPACE] *= 5  # delayed pivots need room that the analysis cannot foresee
            self._analyse()
            if status not in _WORKSPACE_ERRORS:
                break
        return None

    def factor_if_definite(self, shift: float) -> bool:
        """Collective."""
        return self.inertia(shift) == (0, 0)


class SerialLdl:
    """Without pivoting, so for definite matrices only. On small factors it solves several times faster than MUMPS."""

    def __init__(self, matrix: Matrix, scale: float) -> None:
        """Collective."""
        self._rows = rows = matrix.rows
        whole = deliver(Entries.of_block(matrix.block, rows.start), Rows(rows.comm, [0] + [rows.n] * rows.comm.size))
        if rows.comm.rank == 0:
            self._shifted = _Shifted(replace(matrix, rows=Rows.even(MPI.COMM_SELF, rows.n), block=whole), scale)

    def _factor(self, shift: float) -> bool:
        self._shifted.shift_to(shift)
        solver = self._shifted.new_solver("petsc")
        solver.setFactorOrdering("amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd")
        solver.setFactorPivot(1e-300)
        solver.setUp()
        self._shifted.take_factor(solver)
        failure = ctypes.c_int()
        _library().PCGetFailedReason(ctypes.c_void_p(solver.handle), ctypes.byref(failure))
        return not failure.value and self._shifted.factor.getInertia()[2] == self._rows.n

    def factor_if_definite(self, shift: float) -> bool:
        """Collective."""
        return on_root(self._rows.comm, lambda: self._factor(shift))

    def solve(self, x: Floats, out: Floats) -> None:
        """Collective."""
        rows = self._rows
        whole = np.empty(rows.n if rows.comm.rank == 0 else 0)
        parts = [whole, rows.counts] if rows.comm.rank == 0 else None
        rows.comm.Gatherv(x, parts)
        if rows.comm.rank == 0:
            self._shifted.solve(whole, whole)
        rows.comm.Scatterv(parts, out)

    def close(self) -> None:
        if self._rows.comm.rank == 0:
            self._shifted.close()
