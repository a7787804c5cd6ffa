"""Says why a matrix is not symmetric, since the usual causes each have a better fix than an average."""

from typing import Any

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, on_rank_0
from eed_mpi.matrices.rows import Rows
from eed_mpi.runtime.agreement import on_root

_MOST_GATHERED = 20_000_000  # entries
_AGREEMENT = 1e-5


def not_hermitian() -> MatrixError:
    return MatrixError(
        "The matrix is complex symmetric, not Hermitian, so its eigenvalues are not real. If it was meant to be "
        "Hermitian, conjugate one triangle, or declare the file 'hermitian'."
    )


def below_and_above(block: Any, layout: Rows) -> list[int]:
    """The numbers of entries on each side of the diagonal. Collective."""
    loose = Entries.of_block(block, layout.start)
    return layout.sum(np.array([(loose.rows > loose.columns).sum(), (loose.rows < loose.columns).sum()])).tolist()


def _is_scaled_by_rows(whole: Any) -> bool:
    """Whether it is D⁻¹S for a positive diagonal D and a symmetric S, and not just because its graph is a tree."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    whole, image = whole.sorted_indices(), whole.T.tocsr().sorted_indices()
    if not (np.array_equal(whole.indptr, image.indptr) and np.array_equal(whole.indices, image.indices)):
        return False
    ratios, loose = image.data / whole.data, whole.tocoo()
    if not (ratios.real > 0).all() or np.abs(np.angle(ratios)).max() > _AGREEMENT:
        return False
    steps = type(whole)((np.log(ratios.real), whole.indices, whole.indptr), whole.shape)  # log dᵢ − log dⱼ
    graph, n = abs(whole), whole.shape[0]
    roots = np.unique(connected_components(graph, False)[1], return_index=True)[1]
    graph = graph + type(whole)((np.ones(len(roots)), (0 * roots, roots)), whole.shape)  # one tree spans them all
    parents = np.maximum(breadth_first_order(graph, 0, False)[1], 0)
    logs, ancestors = np.ravel(steps[np.arange(n), parents]), parents
    while ancestors.any():
        logs, ancestors = logs + logs[ancestors], ancestors[ancestors]
    if np.abs(logs[loose.row] - logs[loose.col] - steps.data).max() > _AGREEMENT:
        return False
    closes_a_loop = (parents[loose.row] != loose.col) & (parents[loose.col] != loose.row)
    has_equal_sums = np.ptp(np.abs(whole.sum(axis=1))) <= _AGREEMENT * np.abs(whole.data).max()
    return bool((np.abs(steps.data[closes_a_loop]) > 10 * _AGREEMENT).any() or (has_equal_sums and n > 2))


def refusal(stored: Any, mirrored: Any, layout: Rows, entry: str, gap: float) -> MatrixError:
    """`mirrored` are the rows of the conjugate transpose, and `entry` describes the largest `gap`. Collective."""
    below, above = below_and_above(stored, layout)
    if not (below and above) and below + above > 1:
        return MatrixError(
            f"The matrix is not symmetric: it holds only the {'lower' if below else 'upper'} triangle, yet is "
            "stored as general. If the other triangle mirrors it, declare the file 'symmetric' or add that "
            "triangle. (--symmetrize takes (A + Aᵀ)/2, which would halve these entries.)"
        )
    kind, mean = ("Hermitian", "(A + Aᴴ)/2") if np.iscomplexobj(stored) else ("symmetric", "(A + Aᵀ)/2")
    if kind == "Hermitian" and layout.maximum(np.abs((stored - mirrored.conj()).data)) <= 1e-6 * gap:
        return not_hermitian()
    if below + above <= _MOST_GATHERED:
        whole = on_rank_0(stored, layout)
        if on_root(layout.comm, lambda: _is_scaled_by_rows(whole)):
            return MatrixError(
                f"The matrix is not {kind}: {entry}. It is D⁻¹W for a diagonal D and a {kind} W, as a random walk or "
                "a stiffness over lumped masses is. Solve W with --mass D, which has the same eigenpairs."
            )
    return MatrixError(
        f"The matrix is not {kind}: {entry}. If it is M⁻¹K, solve K with --mass M. To solve for {mean}, whose "
        "eigenvalues are others, add --symmetrize."
    )
