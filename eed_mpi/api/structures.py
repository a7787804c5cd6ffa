"""What a structural engineer reads from modes: their effective masses, and whether fixed rows are among them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.supports import undecided
from eed_mpi.options import Options
from eed_mpi.problems.directions import Directions, directions_of
from eed_mpi.problems.gauges import Gauges
from eed_mpi.problems.problem import Problem

_SLIGHT = 1e-3  # of a pair


def _axes_of_a_node(matrix: Matrix | MatrixFree, directions: Directions | None) -> tuple[int, ...] | None:
    """None unless every node has the same rows, and they are adjacent. Collective."""
    size, labels = matrix.nodes.size or 1, matrix.numbering.list_labels
    if directions is None:
        return (-1,) * size
    axes = matrix.rows.gather(directions.axes).reshape(-1, size)
    nodes = (
        np.array(labels())[:, 0].reshape(-1, size)
        if labels and matrix.numbering.columns == NODE_AND_FREEDOM
        else 0 * axes
    )
    return tuple(axes[0].tolist()) if (axes == axes[0]).all() and not np.ptp(nodes, axis=1).any() else None


@dataclass(frozen=True)
class Structure:
    nodes: Nodes  # for its shapes
    effective_mass: dict[str, Any] | None
    warnings: list[str]


def as_a_structure(problem: Problem, gauges: Gauges, readings: Any) -> Structure:
    """As far as the rows' directions are known. Collective."""
    given, nodes = problem.given, replace(problem.given.matrix.nodes, near_null=None)
    has_mass, has_places = given.mass is not None and not given.form.is_buckling, nodes.places is not None
    directions = directions_of(problem) if has_mass or has_places else None
    if directions and directions.doubt:
        wanted = " or ".join(
            name for name, holds in (("effective masses", has_mass), ("mode shapes", has_places)) if holds
        )
        doubt = f"There are no {wanted}, since the rows' directions are in doubt: {directions.doubt}."
        return Structure(replace(nodes, places=None), None, [doubt])
    factors = np.abs(readings["participation"]) if problem.is_complex else readings["participation"]
    masses = {"total": gauges.total_mass.tolist(), "modes": (factors**2).tolist(), "participation": factors.tolist()}
    axes = _axes_of_a_node(given.matrix, directions) if has_places else None
    uneven = "There are no mode shapes, since by their labels the nodes do not all have the same rows."
    nodes = replace(nodes, axes=axes, places=axes and nodes.places)  # type: ignore[arg-type]
    return Structure(nodes, masses if directions and has_mass else None, [uneven] if has_places and not axes else [])


def refuse_placeholders(gauges: Gauges, readings: Any, options: Options) -> None:
    """If the user has not said whether to keep them, and some of the answers only stand for them."""
    if options.drop_fixed is None and readings["placeholder"].sum() > _SLIGHT:
        raise undecided(gauges.placeholders)


def fixed_row_warning(values: Floats, readings: Any) -> list[str]:
    """If some of the answers only stand for rows that are coupled to no other."""
    if not (count := round(float(readings["uncoupled"].sum()))):
        return []
    return [
        f"Rows that are coupled to no other give {count} of these eigenvalues, such as "
        f"{values[np.argmax(readings['uncoupled'])]:.6g}. If they are fixed freedoms, leave them out with --drop-fixed."
    ]
