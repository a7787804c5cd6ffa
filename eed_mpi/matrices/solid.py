"""An elastic block of unit cubes, clamped at x = 0. Young's modulus and the density are 1, and Poisson's ratio 0.3."""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from eed_mpi.matrices.limits import check_fits
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.runtime.memory import rank_memory

# In sixths, so that zeros come out exact. For the first, an inner and the last node of a line, with the node before
# it, itself and the next: the integrals of two values, of two slopes, and of its slope with the other's value.
_VALUES = np.array([[0, 2, 1], [1, 4, 1], [1, 2, 0]])
_SLOPES = np.array([[0, 6, -6], [-6, 12, -6], [-6, 6, 0]])
_SLOPE_VALUE = np.array([[0, -3, -3], [3, 0, -3], [3, 3, 0]])
_VALUE_SLOPE = np.array([[0, -3, 3], [-3, 0, 3], [-3, 3, 0]])
_LAME, _SHEAR, _DENOMINATOR = 15, 10, 26
_NODES_AT_ONCE = 4096


def _integral(own: int | None, other: int | None) -> Any:
    """With slopes along these axes, for each of the 27 kinds of node and each of its 27 neighbours."""
    tables = {(0, 0): _VALUES, (1, 1): _SLOPES, (1, 0): _SLOPE_VALUE, (0, 1): _VALUE_SLOPE}
    x, y, z = (tables[axis == own, axis == other] for axis in range(3))
    return np.kron(np.kron(x, y), z)


def _stencils(stiffness: bool) -> Floats:
    """By the kind of node, its row, the neighbour and the neighbour's row."""
    stencils, trace = np.zeros((27, 3, 27, 3)), sum(_integral(axis, axis) for axis in range(3))
    for i, j in itertools.product(range(3), repeat=2):
        elastic = (_LAME * _integral(i, j) + _SHEAR * (_integral(j, i) + (i == j) * trace)) / _DENOMINATOR
        stencils[:, i, :, j] = (elastic if stiffness else (i == j) * _integral(None, None)) / 6**3
    return stencils


def solid(comm: MPI.Comm, *cells: int, stiffness: bool) -> tuple[Rows, Any, Nodes]:
    """A size that is left out is 1. Collective."""
    along, across, up = (*cells, 1, 1)[:3]
    shape = (along, across + 1, up + 1)
    check_fits(n := 3 * math.prod(shape), n * (51 if stiffness else 27), rank_memory(comm), comm.size)
    nodes, stencils = Rows.even(comm, n // 3), _stencils(stiffness)
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ (shape[1] * shape[2], shape[2], 1)

    def places(numbers: Indices) -> Any:
        return np.transpose(np.unravel_index(numbers, shape)) + np.array([1.0, 0, 0])

    def rows_of(numbers: Indices) -> Any:
        at = places(numbers)
        values = stencils[((at > 0) * 1 + (at == (along, across, up))) @ (9, 3, 1)]
        values[at[:, 0] == 1, :, :9] = 0  # those neighbours are clamped
        columns = np.broadcast_to(3 * (numbers[:, None] + steps)[:, None, :, None] + np.arange(3), values.shape)
        present = values != 0
        pointers = np.r_[0, np.cumsum(present.reshape(-1, 81).sum(axis=1))]
        return scipy.sparse.csr_matrix((values[present], columns[present], pointers), (3 * len(numbers), n))

    parts = np.array_split(np.arange(nodes.start, nodes.stop), 1 + nodes.size // _NODES_AT_ONCE)
    return Rows(comm, 3 * nodes.offsets), scipy.sparse.vstack(list(map(rows_of, parts)), "csr"), Nodes(3, places)
