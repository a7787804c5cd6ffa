"""Draws the first mode shapes, from the nodes alone."""

from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.results.result import Result
from eed_mpi.results.shapes import along

_MOST_MODES, _COLUMNS, _MOST_NODES = 6, 3, 12_000
_SWING = 0.12  # of the body's length, by which its furthest node is moved
_RIGID = 1e-7  # of the highest eigenvalue


def _title(result: Result, place: int) -> str:
    if result.summary.get("hertz"):
        return f"Mode {place + 1}: {result.frequencies[place]:.5g} Hz"
    name = "load factor" if result.summary.get("buckling") else "λ ="
    return f"Mode {place + 1}: {name} {result.eigenvalues[place]:.5g}"


def _draw(panel: Any, points: Floats, mode: Any, axes: tuple[int, ...]) -> None:
    """A node whose rows have no direction cannot move, so it only gets a colour."""
    mode = (mode * np.exp(-1j * np.angle(mode.flat[np.argmax(np.abs(mode))]))).real
    moves = along(mode, axes, 0)
    sizes = np.linalg.norm(moves, axis=1)
    shown = points + _SWING * np.ptp(points, axis=0).max() / (sizes.max() or 1) * moves
    look: dict[str, Any] = {"s": float(np.clip(12_000 / len(points), 1.5, 25)), "linewidths": 0}
    look |= {"c": sizes, "cmap": "viridis"} if sizes.any() else {"c": mode[:, 0], "cmap": "coolwarm"}
    if panel.name == "3d":
        panel.scatter(*shown.T, depthshade=False, clip_on=False, **look)
        panel.set_box_aspect(np.maximum(np.ptp(shown, axis=0), 1e-3 * np.ptp(shown)), zoom=1.15)
    else:
        panel.scatter(*shown.T[:2], **look)
        panel.set_aspect("equal")
    panel.set_axis_off()


def mode_shapes(result: Result) -> Any:
    """The lowest that are no rigid-body modes, or those if there are no others."""
    from matplotlib.figure import Figure

    nodes, sizes = result._nodes, np.abs(result.eigenvalues)
    assert nodes.places is not None and nodes.size and nodes.axes
    count = result.summary["n"] // nodes.size
    numbers = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_NODES])
    points, order = nodes.places(numbers), np.argsort(sizes, kind="stable")
    points = points / (np.abs(points).max() or 1.0)
    least = 0 if result.summary.get("buckling") else _RIGID * sizes.max()
    chosen = order[sizes[order] >= least][:_MOST_MODES]
    is_flat = 2 not in nodes.axes and not np.ptp(points[:, 2])
    columns, rows = min(_COLUMNS, len(chosen)), -(-len(chosen) // _COLUMNS)
    figure = Figure(figsize=(3.4 * columns, 2.8 * rows), dpi=110, layout="constrained")
    for position, place in enumerate(chosen.tolist(), 1):
        panel = figure.add_subplot(rows, columns, position, projection=None if is_flat else "3d")
        _draw(panel, points, result._kept.whole([place]).reshape(count, -1)[numbers], nodes.axes)
        panel.set_title(_title(result, place), fontsize="medium")
    return panel
