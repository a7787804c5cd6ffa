"""The order and the supernodes of a factor, by CHOLMOD, which PETSc links.

It is called directly, since PETSc's wrapper gives neither the pattern of the factor nor its size, which prices it.
The structures below are the leading fields of those in cholmod.h.
"""

import ctypes
from ctypes import POINTER, byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.factorizations.band import band_order
from eed_mpi.factorizations.tree import Tree
from eed_mpi.matrices.rows import Indices, Mask, runs
from eed_mpi.runtime.petsc_library import petsc_library

_SUPERNODAL = 2
# Neighbouring supernodes merge if zeros stay below these shares of the result, which is up to so wide, or wider.
_MERGED_WIDTHS, _MERGED_ZEROS = (0, 8, 32), (0.2, 0.1, 0.02)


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
        (c_void_p, "p i x z nz next prev"),
        (c_size_t, "nsuper ssize xsize maxcsize maxesize"),
        (POINTER(c_int), "super pi px s"),
    )


@cache
def has_cholmod() -> bool:
    """Its documented defaults must turn up where the structure above has them."""
    library, common = petsc_library(), _Common()
    if not hasattr(library, "cholmod_start"):
        return False
    library.cholmod_start(byref(common))
    defaults = (common.grow2, common.supernodal_switch, list(common.nrelax), common.print, common.nmethods)
    library.cholmod_finish(byref(common))
    return defaults == (5, 40, [4, 16, 48], 3, 0)


def _view(pointer: Any, count: int) -> Any:
    return np.frombuffer((pointer._type_ * count).from_address(ctypes.addressof(pointer.contents)), pointer._type_)


def _after_their_neighbours(graph: Any, multipliers: Mask, order: Indices) -> Indices:
    """A multiplier's pivot is 0 until the freedoms that it constrains are eliminated, so it waits for them."""
    if not multipliers.any():
        return order
    places, constraints = np.argsort(order), graph[multipliers]
    waits = scipy.sparse.csr_matrix(
        (((places + 1.5) * ~multipliers)[constraints.indices], constraints.indices, constraints.indptr),
        constraints.shape,
    )
    keys = places + 1.0
    keys[multipliers] = np.maximum(keys[multipliers], waits.max(axis=1).toarray().ravel())
    return np.lexsort((places, keys)).astype(np.int32)


def _sparse(graph: Any) -> Any:
    """A reference to its pattern, which keeps the arrays alive."""
    arrays = [np.append(part.astype(np.int32), np.int32(0)) for part in (graph.indptr, graph.indices)]
    pointers, columns = (part.ctypes.data for part in arrays)
    sparse = _Sparse(*graph.shape, graph.nnz, pointers, columns, None, None, None, 1, 0, 0, 0, 0, 1)
    sparse.arrays = arrays
    return byref(sparse)


def _partitioned(function: str, graph: Any, outputs: int, *settings: int) -> Indices | None:
    """The first array that such a function fills. None if it fails, or if CHOLMOD was built without it."""
    library, common, arrays = petsc_library(), _Common(), np.empty((outputs, graph.shape[0]), np.int32)
    if not hasattr(library, function):
        return None
    library.cholmod_start(byref(common))
    common.print, addresses = 0, (c_void_p(array.ctypes.data) for array in arrays)
    status = getattr(library, function)(_sparse(graph), None, c_size_t(0), *settings, *addresses, byref(common))
    library.cholmod_finish(byref(common))
    return arrays[0] if status >= 0 else None


def nested_dissection(graph: Any) -> Indices | None:
    """METIS's own ordering is no better than this one, and would take over the handler of SIGTERM."""
    return _partitioned("cholmod_nested_dissection", graph, 3) if graph.shape[0] else np.empty(0, np.int32)


def bisection(graph: Any) -> Indices | None:
    """For each node, 0 or 1 for its side, or 2 if it lies in the separator."""
    return _partitioned("cholmod_bisect", graph, 1, False) if graph.shape[0] else None


class Analysis:
    """An order for the nodes of a graph, and with it the `entries` and `flops` of a factor. On one rank."""

    def __init__(self, graph: Any, node_size: int, multipliers: Mask, order: Indices | None = None) -> None:
        """By minimum degree or in a band, unless an `order` is given."""
        self.graph, self._node_size, self._n, self._multipliers = graph, node_size, graph.shape[0], multipliers
        self._sparse = _sparse(graph)
        self._library, self._common = petsc_library(), _Common()
        self._library.cholmod_analyze_p.restype = POINTER(_Factor)
        self._library.cholmod_start(byref(common := self._common))
        common.print, common.supernodal = 0, _SUPERNODAL
        common.nmethods = 1  # the one method takes the order that it is given
        common.nrelax[:], common.zrelax[:] = [width // node_size for width in _MERGED_WIDTHS], _MERGED_ZEROS
        self._factor: Any = None
        if order is not None:
            self._analyse(order)
            return
        order = np.arange(self._n, dtype=np.int32)
        self._library.cholmod_amd(self._sparse, None, c_size_t(0), c_void_p(order.ctypes.data), byref(common))
        self._analyse(order)
        if (band := band_order(graph, self.entries / node_size**2)) is not None:
            self._analyse(band.astype(np.int32))

    @property
    def order(self) -> Indices | None:
        """None if the analysis has failed."""
        return _view(self._factor.contents.Perm, self._n).copy() if self._factor else None

    def try_order(self, order: Indices) -> None:
        """Change to it unless it takes more flops."""
        before, flops = self.order, self.flops
        self._analyse(order)
        if self.flops > flops and before is not None:
            self._analyse(before)

    def _analyse(self, order: Indices) -> None:
        self._free_analysis()
        order = _after_their_neighbours(self.graph, self._multipliers, order)
        given = c_void_p(order.ctypes.data)
        self._factor = self._library.cholmod_analyze_p(self._sparse, given, None, c_size_t(0), byref(self._common))
        counts = _view(self._factor.contents.ColCount, self._n).astype(float) if self._factor else np.full(1, np.inf)
        size = self._node_size
        counts = size * counts - (size - 1) / 2  # the mean over a node's rows
        self.entries, self.flops = size * float(counts.sum()), size * float(counts @ counts)

    def tree(self) -> Tree:
        """In nodes."""
        factor = self._factor.contents
        widths, pointers = np.diff(_view(factor.super, factor.nsuper + 1)), _view(factor.pi, factor.nsuper + 1)
        tails = np.delete(_view(factor.s, factor.ssize), runs(pointers[:-1], widths))
        return Tree(widths, np.diff(pointers) - widths, tails, _view(factor.Perm, self._n).copy())

    def _free_analysis(self) -> None:
        if self._factor:
            self._library.cholmod_free_factor(byref(self._factor), byref(self._common))

    def __del__(self) -> None:
        self._free_analysis()
        self._library.cholmod_finish(byref(self._common))
