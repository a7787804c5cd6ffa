"""LDLᵀ by the CHOLMOD that PETSc links.

It is called directly, since PETSc's wrapper gives neither the pivots, which a count needs, nor the size of the
factor, which prices it. The structures below are the leading fields of those in cholmod.h.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.operators.kernel.supernodes import Supernodes
from eed_mpi.operators.ldl import Solve, band_order, petsc_library

_SIMPLICIAL, _SUPERNODAL = 0, 2
_REAL = 1
_DENSE_ENOUGH = 120  # flops for each entry of the factor, from which BLAS pays for its calls


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Common(ctypes.Structure):
    _fields_ = _fields(
        (c_double, "dbound grow0 grow1"),
        (c_size_t, "grow2 maxrank"),
        (c_double, "supernodal_switch"),
        (c_int, "supernodal final_asis final_super final_ll final_pack final_monotonic final_resymbol"),
        (c_double * 3, "zrelax"),
        (c_size_t * 3, "nrelax"),
        (c_int, "prefer_zomplex prefer_upper quick_return_if_not_posdef prefer_binary print precise try_catch"),
        (c_void_p, "error_handler"),
        (c_int, "nmethods"),
        (c_double * 2048, "rest"),
    )


class _Sparse(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "nrow ncol nzmax"), (c_void_p, "p i nz x z"), (c_int, "stype itype xtype dtype sorted packed")
    )


class _Factor(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "n minor"),
        (POINTER(c_int), "Perm ColCount IPerm"),
        (c_size_t, "nzmax"),
        (POINTER(c_int), "p i"),
        (POINTER(c_double), "x"),
    )


@cache
def has_cholmod() -> bool:
    """Its documented defaults must turn up where the structure above has them."""
    library, common = petsc_library(), _Common()
    if not hasattr(library, "cholmod_start"):
        return False
    library.cholmod_analyze_p.restype = POINTER(_Factor)
    library.cholmod_start(byref(common))
    defaults = (common.grow2, common.supernodal_switch, list(common.nrelax), common.print, common.nmethods)
    library.cholmod_finish(byref(common))
    return defaults == (5, 40, [4, 16, 48], 3, 0)


@contextmanager
def _one_thread() -> Iterator[None]:
    """CHOLMOD asks OpenMP for four threads, whatever the user has set."""
    library = petsc_library()
    if not hasattr(library, "omp_get_max_active_levels"):
        yield
        return
    levels = library.omp_get_max_active_levels()
    library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        library.omp_set_max_active_levels(levels)


def _view(pointer: Any, count: int) -> Any:
    return np.frombuffer((pointer._type_ * count).from_address(ctypes.addressof(pointer.contents)), pointer._type_)


class Cholmod:
    """Of K − sM on one rank, without pivoting. The rows need no scaling, since that would change no digit."""

    def __init__(self, matrix: Matrix, mass: Matrix | None) -> None:
        """Finds an order, and with it the `entries` and `flops` of a factor."""
        self._library, self._common, self._n = petsc_library(), _Common(), matrix.n
        # One complex matrix holds K and M on the pattern that they share.
        self._block = block = matrix.block if mass is None else scipy.sparse.csr_matrix(matrix.block + 1j * mass.block)
        block.sort_indices()
        self._pattern = [np.ascontiguousarray(np.r_[part, 0], np.int32) for part in (block.indptr, block.indices)]
        self._library.cholmod_start(byref(common := self._common))
        common.print = common.grow2 = common.final_asis = common.final_super = common.final_ll = 0
        common.nmethods = common.quick_return_if_not_posdef = 1  # the one method takes the order that it is given
        self._factor: Any = None
        self._supernodes: Supernodes | None = None
        self._order: Indices = np.arange(self._n, dtype=np.int32)
        self._library.cholmod_amd(self._sparse(), None, c_size_t(0), c_void_p(self._order.ctypes.data), byref(common))
        self._analyse(_SIMPLICIAL)
        if (band := band_order(block, self.entries)) is not None:
            self._order = band.astype(np.int32)
            self._analyse(_SIMPLICIAL)

    def _sparse(self, values: Floats | None = None) -> Any:
        pointers, columns = (part.ctypes.data for part in self._pattern)
        address, kind = (None, 0) if values is None else (values.ctypes.data, _REAL)
        return byref(
            _Sparse(self._n, self._n, self._block.nnz, pointers, columns, None, address, None, 1, 0, kind, 0, 1, 1)
        )

    def _analyse(self, method: int) -> None:
        self.release()
        self._common.supernodal = self._method = method
        order = c_void_p(self._order.ctypes.data)
        self._factor = self._library.cholmod_analyze_p(self._sparse(), order, None, c_size_t(0), byref(self._common))
        counts = _view(self._factor.contents.ColCount, self._n).astype(float) if self._factor else np.full(1, np.inf)
        self.entries, self.flops = float(counts.sum()), float(counts @ counts)

    def _numeric(self, shift: float, sign: int, method: int) -> bool:
        """Of sign·(K − sM)."""
        if not self._factor or _SUPERNODAL in (method, self._method):  # a supernodal factor ends as a simplicial one
            self._analyse(method)
        data, added = self._block.data, (c_double * 2)()
        if data.dtype.kind == "c":
            data = data.real - shift * data.imag
        else:
            added[0] = -sign * shift
        values = np.append(sign * data, 0.0)
        with _one_thread():
            done = bool(self._factor) and self._library.cholmod_factorize_p(
                self._sparse(values), added, None, c_size_t(0), self._factor, byref(self._common)
            )
        if not done or self._factor.contents.minor < self._n:
            self.release()
        return bool(self._factor)

    def factor(self, shift: float, definite: int) -> tuple[int, Solve] | None:
        """The negative pivots, and a solver. `definite` is the sign that all pivots probably have, or 0."""
        by_blas = definite and self.flops > _DENSE_ENOUGH * self.entries  # CHOLMOD's supernodes take no other pivots
        sign = definite if by_blas and self._numeric(shift, definite, _SUPERNODAL) else 0
        if not sign and not self._numeric(shift, 1, _SIMPLICIAL):
            return None
        factor, n = self._factor.contents, self._n
        pointers = _view(factor.p, n + 1)
        stored = _view(factor.x, int(pointers[-1]))
        pivots = (sign or 1) * stored[pointers[:-1]]
        if not (np.isfinite(pivots).all() and pivots.all()):
            return None
        # CHOLMOD has each pivot before its column, and the kernel wants its inverse after.
        values = np.empty(len(stored))
        np.negative(stored[1:], out=values[:-1])
        values[pointers[1:] - 1] = 1 / pivots
        if self._supernodes is None:
            self._supernodes = Supernodes(pointers, _view(factor.i, len(stored))[1:], _view(factor.Perm, n), np.ones(n))
        return int((pivots < 0).sum()), self._supernodes.solver(values)

    def release(self) -> None:
        """Free the factor's memory."""
        if self._factor:
            self._library.cholmod_free_factor(byref(self._factor), byref(self._common))
        self._factor = self._supernodes = None

    def close(self) -> None:
        self.release()
        self._library.cholmod_finish(byref(self._common))
