"""modes.vtu: the nodes and the first mode shapes, for ParaView. The matrix names no cells, so each node is a vertex."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.rows import Floats
from eed_mpi.results.storage import writing

_MOST_MODES, _MOST_BYTES = 100, 1 << 29  # rank 0 holds them all, and writes them as text


def modes_that_fit(count: int, n: int) -> int:
    return min(count, _MOST_MODES, max(1, _MOST_BYTES // (8 * n)))


def _fields(vector: Any, size: int) -> dict[str, Floats]:
    """ParaView warps by a field of three components. Each further row of a node is a field of its own."""
    if np.iscomplexobj(vector):
        imaginary = {f"{name}_imaginary": field for name, field in _fields(vector.imag, size).items()}
        return _fields(vector.real, size) | imaginary
    parts = vector.reshape(-1, size)
    moves = {"": parts[:, 0].copy() if size == 1 else np.pad(parts[:, :3], ((0, 0), (0, max(0, 3 - size))))}
    if size == 6:
        return moves | {"_rotation": parts[:, 3:].copy()}
    return moves | {f"_row_{place + 1}": parts[:, place].copy() for place in range(3, size)}


def write_shapes(path: Path, nodes: Nodes, n: int, vectors: list[Any]) -> None:
    import meshio

    assert nodes.places is not None and nodes.size
    numbers, fields = np.arange(n // nodes.size), dict[str, Floats]()
    for number, vector in enumerate(vectors, 1):
        fields |= {f"mode_{number:03d}{name}": field for name, field in _fields(vector, nodes.size).items()}
    places = nodes.places(numbers)
    mesh = meshio.Mesh(np.pad(places, ((0, 0), (0, 3 - places.shape[1]))), [("vertex", numbers[:, None])], fields)
    with writing(path):
        meshio.vtu.write(path, mesh, compression=None, header_type="UInt64")


def read_points(path: Path) -> Floats:
    import meshio

    return meshio.vtu.read(path).points


def stored_nodes(path: Path, n: int) -> Nodes:
    """Their coordinates are read only if they are asked for."""
    if not path.exists():
        return Nodes()
    with path.open("rb") as file:
        declared = re.search(rb'NumberOfPoints="([1-9]\d*)"', file.read(4096))
    if not declared or n % int(declared[1]):
        return Nodes()
    return Nodes(n // int(declared[1]), lambda numbers: read_points(path)[numbers])
