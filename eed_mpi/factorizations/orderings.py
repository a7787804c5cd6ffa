"""Orders of a graph's nodes that keep a factor sparse: CHOLMOD's if PETSc links it, and else SciPy's and PETSc's."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from eed_mpi.kernels._native import ffi
from eed_mpi.kernels.native import address, function, pointer
from eed_mpi.matrices.rows import Indices

_COMMON_WORDS = 4096  # room for a cholmod_common of any version
_LEAST_BAND = 1e5  # entries of a factor, below which no ordering saves time
_BAND_ADVANTAGE = 0.8  # a band has narrow supernodes, so each entry costs more
_HUB = 10  # times √n neighbours


def has_cholmod(routine: str = "cholmod_amd") -> bool:
    return bool(address(PETSc, routine))


def _by_cholmod(routine: str, graph: Any, outputs: int, *settings: int) -> Indices | None:
    """The first array that such a routine fills. None if it fails."""
    pattern = [np.append(part.astype(np.int32), np.int32(0)) for part in (graph.indptr, graph.indices)]
    sparse = ffi.new("cholmod_sparse *", (*graph.shape, graph.nnz, *map(pointer, pattern)))
    sparse.stype = sparse.packed = 1
    common, arrays = ffi.new("double[]", _COMMON_WORDS), np.empty((outputs, graph.shape[0]), np.int32)
    arrays[0] = -1
    function(PETSc, "cholmod_start")(common)
    status = function(PETSc, routine)(sparse, ffi.NULL, 0, *settings, *map(pointer, arrays), common)
    function(PETSc, "cholmod_finish")(common)
    return arrays[0] if status >= 0 and arrays[0].min(initial=0) >= 0 else None


def minimum_degree(graph: Any) -> Indices | None:
    if has_cholmod():
        return _by_cholmod("cholmod_amd", graph, 1)
    from scipy.sparse.linalg import spilu

    # SuperLU gives its order only with a factor, so this one drops every entry. Hubs would slow it, and go last.
    is_hub = np.diff(graph.indptr) > _HUB * graph.shape[0] ** 0.5
    if len(rest := np.flatnonzero(~is_hub)):
        dominant = graph[rest][:, rest].T + 1e6 * scipy.sparse.identity(len(rest), format="csc")
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **symmetric).perm_c)]
    return np.r_[rest, np.flatnonzero(is_hub)]


def nested_dissection(graph: Any) -> Indices | None:
    """METIS's own ordering is no better than CHOLMOD's, and would take over the handler of SIGTERM."""
    if not graph.shape[0]:
        return np.empty(0, np.int32)
    if has_cholmod("cholmod_nested_dissection"):
        return _by_cholmod("cholmod_nested_dissection", graph, 3)
    graph = graph.sorted_indices()
    pattern = (part.astype(PETSc.IntType) for part in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=(*pattern, np.ones(graph.nnz)), comm=PETSc.COMM_SELF)
    rows, columns = matrix.getOrdering("nd")
    order = rows.getIndices().copy()
    for item in (rows, columns, matrix):
        item.destroy()
    return order


def bisection(graph: Any) -> Indices | None:
    """For each node, 0 or 1 for its side, or 2 if it lies in the separator."""
    return _by_cholmod("cholmod_bisect", graph, 1, False) if graph.shape[0] and has_cholmod("cholmod_bisect") else None


def band_order(graph: Any, entries: float) -> Indices | None:
    """The order of a band, if that fills less than these entries, as for a beam or a tower."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if entries < _LEAST_BAND:
        return None
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places, filled = np.empty_like(order), np.diff(graph.indptr) > 0
    places[order] = np.arange(len(order))
    reaches = places[filled] - np.minimum.reduceat(places.take(graph.indices), graph.indptr[:-1][filled])
    return order if np.maximum(reaches, 0).sum() + len(order) < _BAND_ADVANTAGE * entries else None
