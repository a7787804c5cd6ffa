"""Takes the constraints out of a buckling problem, whose K must be definite to serve as the inner product.

Each constraint makes one freedom depend on others, so that u = Zy. The problem in y is (ZᵀKZ + λZᵀGZ)y = 0. It keeps
the numbers of the rows, and those of the dependent freedoms and of the multipliers are left empty.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from eed_mpi.errors import MatrixError
from eed_mpi.matrices import precision
from eed_mpi.matrices.checks import row_maxima, symmetric_rows
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.problems.multipliers import doubled
from eed_mpi.runtime.agreement import on_root

_LARGEST_GROUP = 1e7  # entries, if constraints that share freedoms are stored densely
_LEAST_INDEPENDENCE = 1e-11


@dataclass(frozen=True)
class Elimination:
    basis: Any  # Z, whole on every rank
    reactions: tuple[Any, Any]  # the multipliers that balance the forces Ku and Gu, likewise

    def complete(self, rows: Rows, vectors: Any, values: Floats) -> None:
        """Turn this rank's rows of solutions in y into those of G x = ν K x. Collective."""
        elastic, geometric = self.reactions
        for vector, value in zip(vectors, values, strict=True):
            shape = self.basis @ rows.gather(np.array(vector))
            vector[:] = (shape - elastic @ shape + geometric @ shape / (value or 1.0))[rows.own]


def _groups(constraints: Any) -> list[Indices]:
    """Of the constraints that share freedoms."""
    from scipy.sparse.csgraph import connected_components

    pattern = constraints != 0
    labels = connected_components(scipy.sparse.bmat([[None, pattern], [pattern.T, None]]), False)[1][: pattern.shape[0]]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _solved(constraints: Any, multipliers: Indices, roots: Floats, least: float) -> tuple[Any, Any]:
    """Z and the reactions. `roots` are those of K's diagonal, so that no choice depends on a freedom's units."""
    n, links, reactions = len(roots), list[Any](), list[Any]()
    is_free = ~np.isin(np.arange(n), multipliers)
    for group in _groups(constraints):
        freedoms = np.unique((part := constraints[group]).indices)
        if len(group) * len(freedoms) > _LARGEST_GROUP:
            raise MatrixError(
                f"{len(group):,} constraints share their freedoms, which is too many to eliminate for buckling. "
                "Export the matrices with the constraints eliminated."
            )
        dense = part[:, freedoms].toarray() / roots[freedoms]
        lengths = np.linalg.norm(dense, axis=1)
        left, triangle, order = scipy.linalg.qr(dense / lengths[:, None], mode="economic", pivoting=True)
        rank = int(np.sum(np.abs(triangle.diagonal()) > least))
        dependent, others = np.split(freedoms[order], [rank])
        inverse = np.linalg.inv(triangle[:rank, :rank]) / roots[dependent, None]
        links.append((dependent, others, -inverse @ triangle[:rank, rank:] * roots[others]))
        reactions.append((multipliers[group], dependent, left[:, :rank] @ inverse.conj().T / lengths[:, None]))
        is_free[dependent] = False

    def assembled(blocks: list[Any]) -> Any:
        places = np.hstack([np.reshape(np.meshgrid(*block[:2], indexing="ij"), (2, -1)) for block in blocks])
        return scipy.sparse.csr_matrix((np.concatenate([block[2].ravel() for block in blocks]), places), (n, n))

    return scipy.sparse.diags(1.0 * is_free).tocsr() + assembled(links), assembled(reactions)


def _projected(matrix: Matrix, basis: Any) -> Matrix:
    """Collective."""
    rows = matrix.rows
    share = basis[rows.start : rows.stop].conj().T @ (matrix.block @ basis)
    return matrix.with_block(symmetric_rows(Entries.of_block(share), rows, symmetrize=True))


def without_constraints(geometric: Matrix, stiffness: Matrix) -> tuple[Matrix, Matrix, Elimination | None]:
    """G and K in y, if K has any multipliers. Collective."""
    rows, diagonal = stiffness.rows, stiffness.diagonal()
    if rows.first(diagonal <= 0) is None:
        return geometric, stiffness, None
    is_unloaded = row_maxima(abs(geometric.block)) == 0
    is_multiplier = is_unloaded & ((diagonal == 0) | doubled(stiffness, is_unloaded))
    diagonal = rows.gather(diagonal)
    own = (stiffness.block[is_multiplier] @ scipy.sparse.diags(1.0 * (diagonal > 0))).tocsr()
    own.eliminate_zeros()
    is_filled = np.diff(own.indptr) > 0
    numbers, parts = zip(
        *rows.comm.allgather((rows.start + np.flatnonzero(is_multiplier)[is_filled], own[is_filled])), strict=True
    )
    if not len(multipliers := np.concatenate(numbers)):
        return geometric, stiffness, None
    least = max(_LEAST_INDEPENDENCE, 30 * min(1e-7, precision.last_digit(stiffness.block, rows.comm)))
    constraints, roots = scipy.sparse.vstack(parts, "csr"), np.sqrt(np.abs(diagonal))
    basis, reactions = on_root(rows.comm, lambda: _solved(constraints, multipliers, roots, least))
    elastic, loaded = (rows.comm.allreduce(reactions[:, rows.own] @ part.block) for part in (stiffness, geometric))
    elimination = Elimination(basis, (elastic, loaded))
    return _projected(geometric, basis), _projected(stiffness, basis), elimination
