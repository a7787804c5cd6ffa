"""LDLᵀ of K − sM on rank 0, for a PETSc without CHOLMOD. It does not pivot, so its errors must be measured."""

import ctypes

import numpy as np
from petsc4py import PETSc

from eed_mpi.factorizations.band import band_order
from eed_mpi.factorizations.shifted import Shifted, Solve
from eed_mpi.kernels.supernodes import Supernodes
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.petsc_library import petsc_library

_OUT_OF_MEMORY = 55  # PETSc's error code


class _PetscCholesky:
    """Its symbolic phase takes as long as a factorization."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, weights: Floats, entries: float) -> None:
        """`entries` is about the size of the factor in a minimum-degree order."""
        self._shifted, self._n = Shifted(matrix, mass, weights), matrix.n
        self._ordering = "nd" if band_order(matrix.block, entries) is None else "rcm"
        self._is_analysed, self._entries = False, 0
        self._supernodes: Supernodes | None = None

    def _analyse_and_factor(self) -> None:
        shifted = self._shifted
        shifted.new_factor("petsc")
        order, same = shifted.matrix.getOrdering(self._ordering)
        shifted.run_phase("MatCholeskyFactorSymbolic", ctypes.c_void_p(order.handle))
        self._order = order.getIndices().copy()
        order.destroy()
        same.destroy()
        shifted.run_phase("MatCholeskyFactorNumeric")
        self._is_analysed, (pointers, columns) = True, shifted.factor.getRowIJ(symmetric=False)
        if pointers is not None and (columns[pointers[1:] - 1] == np.arange(self._n)).all():  # each diagonal is last
            self._supernodes, self._entries = Supernodes.of_rows(pointers, columns), int(pointers[-1])

    def _on_the_kernel(self) -> Solve | None:
        """A solver on a copy of the factor, unless this PETSc lays its factor out in a way that the kernel misreads."""
        shifted, address, library = self._shifted, ctypes.POINTER(ctypes.c_double)(), petsc_library()
        if self._supernodes is None:
            return None
        handle, scaling = ctypes.c_void_p(shifted.factor.handle), shifted.scaling
        if library.MatSeqSBAIJGetArray(handle, ctypes.byref(address)):
            return None
        supernodes, order = self._supernodes, self._order
        values = supernodes.stored(np.ctypeslib.as_array(address, (self._entries,)))
        library.MatSeqSBAIJRestoreArray(handle, ctypes.byref(address))

        def solve(x: Floats, out: Floats) -> None:
            work = (x.T * scaling).T.take(order, axis=0)
            for forwards in (True, False):
                supernodes.substitute(values, work, forwards=forwards)
            out[order] = work
            np.multiply(out.T, scaling, out=out.T)

        right, ours, theirs = np.cos(np.arange(self._n)), np.empty(self._n), np.empty(self._n)
        with np.errstate(all="ignore"):
            solve(right, ours)
            shifted.solve(right, theirs)
            return solve if np.linalg.norm(ours - theirs) <= 1e-3 * np.linalg.norm(theirs) else None

    def factor(self, shift: float) -> tuple[int, Solve] | None:
        shifted, failure = self._shifted, ctypes.c_int()
        shifted.shift_to(shift)
        try:
            if self._is_analysed:
                shifted.run_phase("MatCholeskyFactorNumeric")
            else:
                self._analyse_and_factor()
        except PETSc.Error as error:
            if error.ierr != _OUT_OF_MEMORY:
                raise
            self.release()
            return None
        petsc_library().MatFactorGetError(ctypes.c_void_p(shifted.factor.handle), ctypes.byref(failure))
        negative, _, positive = (0, 0, 0) if failure.value else shifted.factor.getInertia()
        if negative + positive < self._n:
            self.release()
            return None
        return negative, self._on_the_kernel() or shifted.solve

    def release(self) -> None:
        self._is_analysed, self._supernodes = False, None
        self._shifted.drop_factor()

    def close(self) -> None:
        self._shifted.close()


class SerialLdl:
    """Collective throughout."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, weights: Floats, entries: float) -> None:
        """`entries` is a guess at the size of the factor."""
        self._rows = rows = matrix.rows
        self._solve: Solve | None = None
        if rows.comm.size > 1:
            matrix, mass, weights = matrix.on_rank_0(), mass and mass.on_rank_0(), self._collect(weights)
        with together(rows.comm):
            self._engine = _PetscCholesky(matrix, mass, weights, entries) if rows.comm.rank == 0 else None

    def _collect(self, x: Floats) -> Floats:
        rows = self._rows
        whole = np.empty((rows.n if rows.comm.rank == 0 else 0, *x.shape[1:]))
        rows.comm.Gatherv(x, [whole, rows.counts * whole[:1].size] if rows.comm.rank == 0 else None)
        return whole

    def _factor(self, shift: float) -> int | None:
        assert self._engine is not None
        self._solve = None
        negative, self._solve = self._engine.factor(shift) or (None, None)
        return negative

    def factor(self, shift: float, _below_all: bool = False) -> int | None:
        """The negative pivots; None if one is null or memory runs out."""
        return on_root(self._rows.comm, lambda: self._factor(shift))

    def release(self) -> None:
        """Free the factor's memory."""
        if self._engine is not None and self._solve is not None:
            self._engine.release()
        self._solve = None

    def solve(self, x: Floats, out: Floats) -> None:
        """For a vector, or a block with one in each column."""
        rows = self._rows
        whole = x if rows.comm.size == 1 else self._collect(x)
        if rows.comm.rank == 0:
            assert self._solve is not None
            self._solve(whole, out if rows.comm.size == 1 else whole)
        if rows.comm.size > 1:
            rows.comm.Scatterv([whole, rows.counts * whole[:1].size] if rows.comm.rank == 0 else None, out)

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close()
