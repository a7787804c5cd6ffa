"""K − sM as a PETSc matrix, and its LDLᵀ by MUMPS on all ranks."""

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
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.runtime.deep_stack import with_stack_of
from eed_mpi.runtime.job import PREFIX, petsc_options

Solve = Callable[[Floats, Floats], None]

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
_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


@cache
def petsc_library() -> Any:
    """PETSc and all that it links, for what petsc4py lacks, such as an analysis alone and a factor's values."""
    return ctypes.CDLL(PETSc.__file__)


class Shifted:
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
        petsc_library().MatFactorInfoInitialize(settings)
        settings[_EXPECTED_FILL] = 5.0
        handles = ctypes.c_void_p(self.factor.handle), ctypes.c_void_p(self.matrix.handle)
        if code := getattr(petsc_library(), function)(*handles, *ordering, settings):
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
        self._shifted = Shifted(matrix, mass, weights)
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

    def factor(self, shift: float, _below_all: bool = False) -> int | None:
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


def band_order(block: Any, entries: float) -> Indices | None:
    """The order of a band, if that fills less than these entries, as for a beam or a tower."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if entries < _LEAST_BAND:
        return None
    order = reverse_cuthill_mckee(block, symmetric_mode=True)
    places, filled = np.argsort(order), np.diff(block.indptr) > 0
    reaches = places[filled] - np.minimum.reduceat(places[block.indices], block.indptr[:-1][filled])
    return order if np.maximum(reaches, 0).sum() + len(order) < _BAND_ADVANTAGE * entries else None
