"""The vectors that a matrix maps nearly to 0. Multigrid's coarse levels must be able to represent them."""

import numpy as np

from eed_mpi.matrices.nodes import Nodes, rotations_of
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.ritz import orthonormalizer

_INDEPENDENT = 1e-10


def _rigid_body_modes(nodes: Nodes, size: int, rows: Rows) -> Floats:
    """Without coordinates, a constant in each of a node's rows. Collective."""
    numbers, components = np.divmod(np.arange(rows.start, rows.stop), size)
    if nodes.places is None or size not in (2, 3, 6):
        return 1.0 * (components == np.arange(size)[:, None])
    places, length = nodes.unit_places(numbers, rows)
    turned = rotations_of(places, components, length)[[2] if size == 2 else slice(None)]
    return np.array([*(components == np.arange(min(size, 3))[:, None]), *turned], float)


def near_null_vectors(problem: Problem, node_size: int) -> Floats:
    """Orthonormal, and in the problem's own scale and order. `node_size` counts the user's rows. Collective."""
    rows, nodes = problem.given.matrix.rows, problem.given.matrix.nodes
    if nodes.near_null is not None and np.array_equal(nodes.near_null[0].offsets, rows.offsets):
        vectors = nodes.near_null[1]
    else:
        vectors = _rigid_body_modes(nodes if nodes.size == node_size else Nodes(), node_size, rows)
    vectors = problem.users.from_the_user(np.r_[vectors, 1j * vectors] if problem.is_complex else vectors)
    return problem.rows.agreed(orthonormalizer(problem.rows.inner(vectors, vectors), _INDEPENDENT)).T @ vectors
