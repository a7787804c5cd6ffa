"""What is known of the mesh behind a matrix: how many rows a node has, and where the nodes lie."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.matrices.rows import Floats, Indices, Rows, runs

MOST_ROWS_IN_A_NODE = 6

# For the rows of a node and the number of its coordinates: their likely axes.
FREEDOMS_BY_SHAPE = {
    (2, 2): (0, 1),
    (2, 3): (0, 1),
    (3, 3): (0, 1, 2),
    (6, 3): (0, 1, 2, 3, 4, 5),
    (6, 2): (0, 1, 2, 3, 4, 5),
}
_SAMPLE = np.random.default_rng(0).random(60)  # places among the nodes
_MOST_SAMPLED = 30_000  # entries
LEAST_FILL = 0.56  # a solid on an even mesh fills 0.63 of its tiles, and a scalar problem at most half


@dataclass(frozen=True)
class Nodes:
    size: int | None = None  # the rows of each, which are adjacent
    places: Callable[[Indices], Floats] | None = None  # the coordinates of the nodes with these numbers
    near_null: tuple[Rows, Floats] | None = None  # vectors that the matrix maps nearly to 0, and their layout
    axes: tuple[int, ...] | None = None  # of each node's rows as `rotations_of` has them, once they have been tested

    def unit_places(self, numbers: Indices, rows: Rows) -> tuple[Floats, float]:
        """Of each rank's nodes, from the first node and on a scale of 1. Also their unit of length. Collective."""
        assert self.places is not None
        places, first = self.places(numbers), self.places(np.zeros(1, int))
        size = rows.maximum(np.abs(places)) or 1.0
        places = places / size - first / size
        extent = rows.maximum(np.abs(places)) or 1.0
        return np.pad(places, ((0, 0), (0, 3 - places.shape[1]))) / extent, min(size * extent, 1e300)


def rotations_of(places: Floats, axes: Indices, length: float) -> Floats:
    """About x, y and z, for rows at these unit places. `axes` are 0 to 2 for translations and 3 to 5 for rotations."""
    moves = np.cross(np.eye(3)[:, None], places)[:, np.arange(len(axes)), np.clip(axes, 0, 2)]
    turns = (axes == 3 + np.arange(3)[:, None]) / np.clip(length, 1e-100, 1e100)
    return np.where((axes >= 0) & (axes < 3), moves, turns)


def tile_fill(block: Any, rows: Rows, size: int) -> float:
    """The share of entries that are there, in those tiles of this side that have any. Collective."""
    first, last = -(-rows.start // size), rows.stop // size
    nodes = first + (_SAMPLE * (last - first)).astype(int) if first < last else np.empty(0, int)
    nodes = nodes[: 1 + int(_MOST_SAMPLED * rows.size / size / max(1, block.nnz))]
    starts, stops = (block.indptr[size * ends - rows.start] for ends in (nodes, nodes + 1))
    samples = np.repeat(rows.n * np.arange(len(nodes)), stops - starts)
    touched = np.unique(samples + block.indices[runs(starts, stops - starts)] // size)
    entries, tiles = rows.sum(np.array([len(samples), len(touched)]))
    return float(entries / max(1, tiles) / size**2)


def size_from_pattern(block: Any, rows: Rows) -> int:
    """The rows of a node are coupled to the same nodes, so they make nearly full tiles. Collective."""
    sizes = [size for size in range(2, MOST_ROWS_IN_A_NODE + 1) if rows.n % size == 0]
    fill, size = max(((round(tile_fill(block, rows, size), 2), size) for size in sizes), default=(0, 1))
    return size if fill >= LEAST_FILL else 1


def node_graph(block: Any, size: int) -> Any:
    """The pattern of whole nodes. The rows must begin and end with a node."""
    pointers, columns = block.indptr[::size].copy(), block.indices // size
    shape = (block.shape[0] // size, block.shape[1] // size)
    graph = scipy.sparse.csr_matrix((np.ones(len(columns), bool), columns, pointers), shape)
    # A product with the identity merges repeated columns without sorting them.
    return graph if size == 1 else scipy.sparse.identity(shape[0], bool, "csr") @ graph


def rows_of_nodes(nodes: Indices, size: int) -> Indices:
    return nodes if size == 1 else (size * nodes[:, None] + np.arange(size, dtype=nodes.dtype)).ravel()
