"""What a structural engineer reads from modes: their effective masses, and whether fixed rows are among them."""

from typing import Any

import numpy as np

from eed_mpi.matrices.fixed_rows import fixed_rows
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM
from eed_mpi.matrices.rows import Indices
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result


def _directions(matrix: Matrix | MatrixFree) -> Indices | None:
    """For each of this rank's rows 0, 1 or 2 if it moves along x, y or z, and else another number."""
    rows, nodes, numbering = matrix.rows, matrix.nodes, matrix.numbering
    if numbering.columns == NODE_AND_FREEDOM and numbering.list_labels:
        node, freedom = np.array(numbering.list_labels()[rows.start : rows.stop], np.int64).reshape(-1, 2).T
        return np.where(node > 0, freedom - 1, -1)  # Abaqus gives an element's inner freedoms to negative nodes
    if nodes.places is None or (nodes.size, nodes.places(np.zeros(1, int)).shape[1]) not in (
        (2, 2),
        (2, 3),
        (3, 3),
        (6, 3),
    ):
        return None
    return np.arange(rows.start, rows.stop) % (nodes.size or 1)


def effective_mass(problem: Problem, result: Result) -> dict[str, Any] | None:
    """The participation Γ = vᵀMd for each unit translation d, its square, and dᵀMd. Collective."""
    if (
        problem.given.mass is None
        or problem.given.form.is_buckling
        or (directions := _directions(problem.given.matrix)) is None
    ):
        return None
    space, vectors = problem.space, result.local_eigenvectors.T
    translations = problem.users.from_the_user(1.0 * (directions == np.arange(3)[:, None]))
    weighed = np.array(list(space.weigh_each(translations)))
    loads = problem.users.for_the_user(weighed, are_loads=True)
    factors = problem.rows.sum(vectors.conj() @ loads.T)
    factors = np.abs(factors) if problem.is_complex else factors
    total = problem.rows.paired_inner(translations, weighed)
    return {"total": total.tolist(), "modes": (factors**2).tolist(), "participation": factors.tolist()}


def fixed_row_warning(problem: Problem, result: Result) -> list[str]:
    """If some of the answers only stand for rows that are coupled to no other. Collective."""
    matrix, mass = problem.given.matrix, problem.given.mass
    if not isinstance(matrix, Matrix) or isinstance(mass, MatrixFree) or matrix.laplacian:
        return []
    is_fixed, rows = fixed_rows(matrix, mass), matrix.rows
    if rows.first(is_fixed) is None or rows.first(~is_fixed) is None:
        return []
    weights = (np.ones(rows.size) if mass is None else mass.diagonal())[is_fixed]
    shares = rows.agreed(rows.sum(weights @ np.abs(result.local_eigenvectors[is_fixed]) ** 2))
    if not (count := round(float(shares.sum()))):
        return []
    return [
        f"Rows that are coupled to no other give {count} of these eigenvalues, such as "
        f"{result.eigenvalues[np.argmax(shares)]:.6g}. If they are fixed freedoms, leave them out with --drop-fixed."
    ]
