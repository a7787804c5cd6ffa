"""What a structural engineer reads from modes: their effective masses, and whether fixed rows are among them."""

from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.matrices.fixed_rows import fixed_rows
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.matrices.supports import placeholder_rows, undecided
from eed_mpi.options import Options
from eed_mpi.problems.directions import Directions, directions_of
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result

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


def as_a_structure(problem: Problem, result: Result) -> Result:
    """With effective masses and the nodes for its shapes, as far as the rows' directions are known. Collective."""
    given, nodes = problem.given, replace(problem.given.matrix.nodes, near_null=None)
    has_mass, has_places = given.mass is not None and not given.form.is_buckling, nodes.places is not None
    directions = directions_of(problem) if has_mass or has_places else None
    if directions and directions.doubt:
        wanted = " or ".join(
            name for name, holds in (("effective masses", has_mass), ("mode shapes", has_places)) if holds
        )
        result.warnings.append(f"There are no {wanted}, since the rows' directions are in doubt: {directions.doubt}.")
        return replace(result, _nodes=replace(nodes, places=None))
    if directions and has_mass:
        result.summary["effective_mass"] = _effective_mass(problem, result, directions)
    axes = _axes_of_a_node(given.matrix, directions) if has_places else None
    if has_places and axes is None:
        result.warnings.append(
            "There are no mode shapes, since by their labels the nodes do not all have the same rows."
        )
        return replace(result, _nodes=replace(nodes, places=None))
    result.summary["axes"] = list(axes) if axes else None
    return replace(result, _nodes=replace(nodes, axes=axes))


def _effective_mass(problem: Problem, result: Result, directions: Directions) -> dict[str, Any]:
    """The participation Γ = vᵀMd for each unit translation d, its square, and dᵀMd. Collective."""
    space, vectors = problem.space, result.local_eigenvectors.T
    translations = problem.users.from_the_user(directions.translations)
    weighed = space.weigh_all(translations)
    loads = problem.users.for_the_user(weighed, are_loads=True)
    factors = problem.rows.sum(vectors.conj() @ loads.T)
    factors = np.abs(factors) if problem.is_complex else factors
    total = problem.rows.paired_inner(translations, weighed)
    return {"total": total.tolist(), "modes": (factors**2).tolist(), "participation": factors.tolist()}


def _pairs_on(result: Result, chosen: Mask, masses: Floats) -> Floats:
    """The share of each pair that lies on these uncoupled rows. Collective."""
    return result._rows.agreed(result._rows.sum(masses[chosen] @ np.abs(result.local_eigenvectors[chosen]) ** 2))


def refuse_placeholders(problem: Problem, result: Result, options: Options) -> None:
    """If the user has not said whether to keep them, and some of the answers only stand for them. Collective."""
    matrix, mass = problem.given.matrix, problem.given.mass
    if (
        options.drop_fixed is None
        and options.mass is not None
        and isinstance(matrix, Matrix)
        and isinstance(mass, Matrix)
    ):
        count = matrix.rows.comm.allreduce(int((fixed := placeholder_rows(matrix, mass)).sum()))
        if count > 1 and _pairs_on(result, fixed, mass.diagonal()).sum() > _SLIGHT:
            raise undecided(count)


def fixed_row_warning(problem: Problem, result: Result) -> list[str]:
    """If some of the answers only stand for rows that are coupled to no other. Collective."""
    matrix, mass = problem.given.matrix, problem.given.mass
    if not isinstance(matrix, Matrix) or isinstance(mass, MatrixFree) or matrix.laplacian:
        return []
    is_fixed, rows = fixed_rows(matrix, mass), matrix.rows
    if rows.first(is_fixed) is None or rows.first(~is_fixed) is None:
        return []
    shares = _pairs_on(result, is_fixed, np.ones(rows.size) if mass is None else mass.diagonal())
    if not (count := round(float(shares.sum()))):
        return []
    return [
        f"Rows that are coupled to no other give {count} of these eigenvalues, such as "
        f"{result.eigenvalues[np.argmax(shares)]:.6g}. If they are fixed freedoms, leave them out with --drop-fixed."
    ]
