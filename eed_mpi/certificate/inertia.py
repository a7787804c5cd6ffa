"""Counts eigenvalues by Sylvester's law, and says when a matching count is a proof."""

import math

import numpy as np

from eed_mpi.errors import OptionError, SetupError
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.factorization import MumpsLdl, has_mumps
from eed_mpi.planning.choice import Planner

_SHARE_OF_SOLVE = 0.3
_ALWAYS_AFFORDABLE = 0.25  # modelled seconds


def require_counter(matrix: Matrix | MatrixFree) -> None:
    if not isinstance(matrix, Matrix):
        raise OptionError("--completeness inertia needs the entries, and this matrix has only a product. Use probe.")
    if not has_mumps():
        raise SetupError("--completeness inertia needs MUMPS, which this PETSc lacks. Use probe, or another PETSc.")


def choose_counter(matrix: Matrix | MatrixFree, planner: Planner, wish: str) -> tuple[MumpsLdl | None, str]:
    """A factorization to count with if it is cheap beside the solve, or the reason for none. Collective."""
    if wish == "probe":
        return None, "a probe was asked for"
    if not isinstance(matrix, Matrix):
        return None, "the matrix has only a product"
    if not has_mumps():
        return None, "this PETSc has no MUMPS"
    factorized = wish == "inertia" or planner.transform.name == "invert"
    affordable = math.inf if factorized else max(_ALWAYS_AFFORDABLE, _SHARE_OF_SOLVE * planner.cost)
    cost = planner.pricing.factor_cost(affordable)
    if math.isfinite(cost) and cost <= affordable:
        return planner.pricing.mumps, ""
    if wish == "inertia":
        raise OptionError("--completeness inertia needs over half of the memory. Use more nodes, or probe.")
    return None, "a factorization would be costly beside the solve (--completeness inertia pays for it)"


def count_below(counter: MumpsLdl, limit: float, nudge: float) -> tuple[float, int] | None:
    """The limit, nudged off any eigenvalue that it hits, and the count below it. Collective."""
    for attempt in range(4):
        counts = counter.inertia(limit)
        if counts is None:
            break
        if not counts[1]:
            return limit, counts[0]
        limit += nudge * 4**attempt
    return None


def leak(values: Floats, radii: Floats, limit: float) -> float:
    """A bound on how far the pairs that may lie below `limit` reach into the eigenvectors above it.

    This is Davis and Kahan's sin θ theorem, a pair at a time. If it is well below 1 and the pairs are as
    many as the eigenvalues below the limit, they span those eigenvectors, and none is missing.
    """
    near = values - radii <= limit
    distances = limit - values[near]
    return math.inf if (distances <= 0).any() else float(np.linalg.norm(radii[near] / distances))
