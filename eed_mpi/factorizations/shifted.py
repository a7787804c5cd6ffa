"""K − sM as a PETSc matrix."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from eed_mpi.kernels._native import ffi
from eed_mpi.kernels.native import function
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.runtime.job import PREFIX

_PLACEHOLDER = 1e-300  # keeps a zero on the diagonal in the pattern
_INFO_WORDS = 64  # room for a MatFactorInfo of any version


class Shifted:
    """D(K − sM)D as a PETSc matrix, with MUMPS's factor of it. D holds powers of two, so it adds no rounding."""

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

    def new_factor(self) -> None:
        self._factors.close()
        solver = PETSc.PC().create(self.matrix.comm)
        self._factors.callback(solver.destroy)
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(self.matrix)
        solver.setType("cholesky")
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        self.factor = solver.getFactorMatrix()
        self._factors.callback(self.factor.destroy)

    def run_phase(self, *, symbolic: bool) -> None:
        """petsc4py would run both at once."""
        function(PETSc, "MatFactorInfoInitialize")(info := ffi.new("double[]", _INFO_WORDS))
        name, order = ("MatCholeskyFactorSymbolic", [ffi.NULL]) if symbolic else ("MatCholeskyFactorNumeric", [])
        if code := function(PETSc, name)(self.factor.handle, self.matrix.handle, *order, info):
            raise PETSc.Error(code)

    def _solve_block(self, x: Floats, out: Floats) -> None:
        sizes, scaling = (self.matrix.getSizes()[0], (None, x.shape[1])), self.scaling[:, None]
        with ExitStack() as stack:
            right, solution = (PETSc.Mat().createDense(sizes, comm=self.matrix.comm) for _ in range(2))
            for dense in (right, solution):
                stack.callback(dense.destroy)
                dense.setUp().assemble()
            np.multiply(x, scaling, out=right.getDenseArray())
            self.factor.matSolve(right, solution)
            np.multiply(solution.getDenseArray(), scaling, out=out)

    def solve(self, x: Floats, out: Floats) -> None:
        """For a vector, or a block with one in each column."""
        if x.ndim > 1:
            self._solve_block(x, out)
            return
        np.multiply(x, self.scaling, out=self._right.array)
        self.factor.solve(self._right, self._solution)
        np.multiply(self._solution.array_r, self.scaling, out=out)

    def close(self) -> None:
        self._factors.close()
        for item in (self._right, self._solution, self.matrix):
            item.destroy()
