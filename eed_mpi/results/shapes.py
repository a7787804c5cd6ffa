"""modes.vtu: the nodes and the first mode shapes, for ParaView. The matrix names no cells, so each node is a vertex."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.rows import Floats
from eed_mpi.results.storage import writing

_MOST_MODES, _MOST_BYTES = 100, 1 << 29  # rank 0 holds them all, and writes them as text


def modes_that_fit(count: int, n: int, memory: int) -> int:
    return min(count, _MOST_MODES, max(1, min(_MOST_BYTES, memory // 8) // (8 * n)))


def along(parts: Any, axes: tuple[int, ...], first: int) -> Floats:
    """Three columns: each node's translations from axis 0 on, or its rotations from axis 3."""
    return parts @ (np.array(axes)[:, None] == first + np.arange(3))


def fields_of(vector: Any, nodes: Nodes) -> dict[str, Floats]:
    """ParaView warps by a field of three components. A row with no known direction is a field of its own."""
    if np.iscomplexobj(vector):
        imaginary = {f"{name}_imaginary": field for name, field in fields_of(vector.imag, nodes).items()}
        return fields_of(vector.real, nodes) | imaginary
    assert nodes.axes
    axes, parts = nodes.axes, vector.reshape(-1, len(nodes.axes))
    if axes == (-1,):
        return {"": parts[:, 0].copy()}
    fields = {
        name: along(parts, axes, first)
        for name, first in (("", 0), ("_rotation", 3))
        if {*axes} & {*range(first, first + 3)}
    }
    return fields | {f"_row_{place + 1}": parts[:, place].copy() for place, axis in enumerate(axes) if axis < 0}


def write_shapes(path: Path, nodes: Nodes, n: int, modes: list[dict[str, Floats]]) -> None:
    import meshio

    assert nodes.places is not None and nodes.size and nodes.axes
    numbers, fields = np.arange(n // nodes.size), dict[str, Floats]()
    for number, mode in enumerate(modes, 1):
        fields |= {f"mode_{number:03d}{name}": field for name, field in mode.items()}
    places = nodes.places(numbers)
    mesh = meshio.Mesh(np.pad(places, ((0, 0), (0, 3 - places.shape[1]))), [("vertex", numbers[:, None])], fields)
    with writing(path):
        meshio.vtu.write(path, mesh, compression=None, header_type="UInt64")


def read_points(path: Path) -> Floats:
    import meshio

    return meshio.vtu.read(path).points


def stored_nodes(path: Path, n: int, axes: list[int] | None) -> Nodes:
    """Their coordinates are read only if they are asked for. A folder without `axes` went by the rows' order."""
    if not path.exists():
        return Nodes()
    with path.open("rb") as file:
        declared = re.search(rb'NumberOfPoints="([1-9]\d*)"', file.read(4096))
    if not declared or n % int(declared[1]):
        return Nodes()
    size = n // int(declared[1])
    by_order = [place if size > 1 and (place < 3 or size == 6) else -1 for place in range(size)]
    return Nodes(size, lambda numbers: read_points(path)[numbers], axes=tuple(axes or by_order))
