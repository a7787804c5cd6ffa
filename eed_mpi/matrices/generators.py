"""Matrices by name, such as `laplace:200x200`. Each rank builds only its own rows."""

import itertools
import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.limits import check_fits
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.matrices.solid import solid
from eed_mpi.runtime.memory import rank_memory

USAGE = (
    "laplace:200x200, stiffness:60x60 or mass:60x60 (each with one to three sizes), clustered:500, "
    "clustered-negated:200, hamiltonian:20, solid:30x10x10 or solid-mass:30x10x10"
)

# Central weights of the 12th-order second difference, from the centre outwards.
_SECOND_DIFFERENCE = (-5369 / 1800, 12 / 7, -15 / 56, 10 / 189, -1 / 112, 2 / 1925, -1 / 16632)
_GRID_STEP = 0.5
_POINTS_PER_WELL = 1500
_WELL_SEED = 1


def _from_bands(layout: Rows, count: int, bands: Iterable[tuple[Indices, Any]]) -> Any:
    """Each band gives a column and a value for every row, in ascending order; column −1 is no entry."""
    columns: Indices = np.empty((layout.size, count), np.int32 if layout.n < 2**31 else np.int64)
    values = np.empty((layout.size, count))
    for band, (column, value) in enumerate(bands):
        columns[:, band], values[:, band] = column, value
    present = columns >= 0
    indptr = np.r_[0, np.cumsum(present.sum(axis=1))]
    return scipy.sparse.csr_matrix((values[present], columns[present], indptr), (layout.size, layout.n))


def _layout(comm: MPI.Comm, n: int, entries_per_row: int) -> Rows:
    check_fits(n, n * entries_per_row, rank_memory(comm), comm.size)
    return Rows.even(comm, n)


def _laplace(comm: MPI.Comm, *sizes: int) -> tuple[Rows, Any]:
    layout = _layout(comm, math.prod(sizes), 2 * len(sizes) + 1)
    row = np.arange(layout.start, layout.stop)
    axes = [(size, math.prod(sizes[axis + 1 :])) for axis, size in enumerate(sizes)]
    before = [(np.where(row // stride % size > 0, row - stride, -1), -1.0) for size, stride in axes]
    after = [(np.where(row // stride % size < size - 1, row + stride, -1), -1.0) for size, stride in axes[::-1]]
    return layout, _from_bands(layout, 2 * len(sizes) + 1, [*before, (row, 2.0 * len(sizes)), *after])


def _multilinear(comm: MPI.Comm, *sizes: int, stiffness: bool) -> tuple[Rows, Any]:
    """Multilinear elements on a grid with fixed edges: sums of Kronecker products of the matrices of a line."""
    layout = _layout(comm, math.prod(sizes), 3 ** len(sizes))
    row = np.arange(layout.start, layout.stop)
    strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
    places = [row // stride % size for size, stride in zip(sizes, strides, strict=True)]

    def band(moves: tuple[int, ...]) -> tuple[Indices, float]:
        masses = [1 if move else 4 for move in moves]  # in sixths, so that zeros come out exact
        sixths = sum(math.prod(masses) // mass * (-6 if move else 12) for mass, move in zip(masses, moves, strict=True))
        value = (sixths if stiffness else math.prod(masses)) / 6 ** len(sizes)
        inside = np.all(
            [(at + move >= 0) & (at + move < size) for at, move, size in zip(places, moves, sizes, strict=True)], axis=0
        )
        return np.where(inside & (value != 0), row + np.dot(moves, strides), -1), value

    return layout, _from_bands(layout, 3 ** len(sizes), map(band, itertools.product((-1, 0, 1), repeat=len(sizes))))


def _clustered(comm: MPI.Comm, n: int, sign: float = 1.0) -> tuple[Rows, Any]:
    if n % 2 or n < 4:
        raise MatrixError(f"A clustered matrix has two halves, so its size must be even and at least 4, not {n}.")
    layout = _layout(comm, n, 1)
    half, place = np.divmod(np.arange(layout.start, layout.stop), n // 2)
    # Python's power, since NumPy's last bit varies with the processor and would change the fingerprint.
    decay = np.array([10.0 ** (-5 * (1 - at / (n // 2 - 1))) for at in place.tolist()])
    return layout, diagonal_block(sign * (half + decay) / 2, layout)


def _wells(points: Floats, radius: int, n: int) -> Floats:
    random = np.random.Generator(np.random.PCG64(_WELL_SEED))
    potential = np.zeros(points.shape[1])
    for _ in range(max(1, n // _POINTS_PER_WELL)):
        *place, depth, width = random.random(5)
        offsets = (points - (np.array(place)[:, None] - 0.5) * radius) * _GRID_STEP
        potential -= (2 + 2 * depth) * np.exp(-(offsets**2).sum(axis=0) / (2 * (0.8 + 0.4 * width) ** 2))
    return np.round(potential * 2**20) / 2**20  # drops the last bits of exp, which vary with the processor


def _hamiltonian(comm: MPI.Comm, radius: int) -> tuple[Rows, Any]:
    reach = len(_SECOND_DIFFERENCE) - 1
    _layout(comm, 4 * radius**3, 6 * reach + 1)
    # Points are numbered along lines in z; a table over (x, y) says where each line starts.
    axis = np.arange(-radius - reach, radius + reach + 1)
    room = radius**2 - axis[:, None] ** 2 - axis**2
    half = np.where(room >= 0, np.sqrt(np.maximum(room, 0)), -1).astype(np.int64)
    lengths = np.maximum(2 * half + 1, 0).ravel()
    ends = np.cumsum(lengths)
    middle = (ends - lengths).reshape(half.shape) + half
    layout = Rows.even(comm, int(ends[-1]))
    row = np.arange(layout.start, layout.stop)
    x, y = np.divmod(np.searchsorted(ends, row, side="right"), len(axis))
    z = row - middle[x, y]
    potential = _wells(np.array([axis[x], axis[y], z], dtype=float), radius, layout.n)

    def band(dx: int, dy: int, dz: int) -> tuple[Indices, Any]:
        column = np.where(abs(z + dz) <= half[x + dx, y + dy], middle[x + dx, y + dy] + z + dz, -1)
        weight = -_SECOND_DIFFERENCE[abs(dx + dy + dz)] / _GRID_STEP**2
        return column, weight if dx or dy or dz else 3 * weight + potential

    moves = sorted({move for d in range(-reach, reach + 1) for move in ((d, 0, 0), (0, d, 0), (0, 0, d))})
    return layout, _from_bands(layout, len(moves), (band(*move) for move in moves))


_GENERATORS: dict[str, tuple[Callable[..., tuple[Any, ...]], int]] = {
    "laplace": (_laplace, 3),
    "stiffness": (partial(_multilinear, stiffness=True), 3),
    "mass": (partial(_multilinear, stiffness=False), 3),
    "clustered": (_clustered, 1),
    "clustered-negated": (lambda comm, n: _clustered(comm, n, -1.0), 1),
    "hamiltonian": (_hamiltonian, 1),
    "solid": (partial(solid, stiffness=True), 3),
    "solid-mass": (partial(solid, stiffness=False), 3),
}


def is_generator(text: str) -> bool:
    return ":" in text and text.partition(":")[0].lower() in _GENERATORS


def generate(text: str, comm: MPI.Comm) -> Matrix:
    """Collective."""
    name, _, arguments = text.lower().partition(":")
    build, most_sizes = _GENERATORS[name]
    sizes = re.split("[x×]", arguments)
    if len(sizes) > most_sizes or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", size) for size in sizes):
        raise MatrixError(f"Cannot read the sizes in {text!r}. Write positive whole numbers, as in {USAGE}.")
    rows, block, *nodes = build(comm, *map(int, sizes))
    return Matrix(rows, block, 0, text, nodes=nodes[0] if nodes else Nodes(1))
