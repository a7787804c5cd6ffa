"""Parts the dense blocks of a matrix, such as a pseudopotential's, from the stencil that they lie in.

The stencil wants its rows in their own order, and the blocks want theirs side by side.
"""

from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.matrices.rows import Indices

_LONG_ROW = 24  # entries more than the median row has
_LEAST_SHARE = 0.15  # of all entries, that must lie in blocks
_LEAST_DENSITY = 0.25
_SAMPLED_ROWS, _SAMPLED_NEIGHBOURS = 400, 32


def _kept(block: Any, mask: Any) -> Any:
    part = scipy.sparse.csr_matrix((block.data * mask, block.indices.copy(), block.indptr.copy()), block.shape)
    part.eliminate_zeros()
    return part


def _lies_in_a_block(block: Any, row: int, first_row: int) -> bool:
    """Whether its neighbours are joined to each other, as those of a graph's hub are not."""
    own = block.indices[block.indptr[row] : block.indptr[row + 1]]
    near = own[(own >= first_row) & (own < first_row + block.shape[0])] - first_row
    sample = near[:: 1 + len(near) // _SAMPLED_NEIGHBOURS]
    return bool(np.isin(block[sample].indices, own).sum() >= _LEAST_DENSITY * len(sample) * len(own))


def split_off_blocks(block: Any, first_row: int) -> tuple[Any, Any, Indices] | None:
    """The stencil; the other entries of the long rows, with like rows together; and which rows those are."""
    lengths = np.diff(block.indptr)
    usual = float(np.median(lengths)) if len(lengths) else 0.0
    long = lengths >= usual + _LONG_ROW
    if (lengths[long] - usual).sum() <= _LEAST_SHARE * block.nnz:
        return None
    longest = np.flatnonzero(long)[np.argsort(lengths[long])]
    if not _lies_in_a_block(block, int(longest[len(longest) // 2]), first_row):
        return None
    short = np.flatnonzero(~long)
    sample = short[:: max(1, len(short) // _SAMPLED_ROWS)]
    values, counts = np.unique(block[sample].data, return_counts=True)
    rows = block.tocoo(copy=False).row
    in_blocks = long[rows] & (block.indices - first_row != rows)
    in_blocks[in_blocks] = ~np.isin(block.data[in_blocks], values[counts > len(sample) / 4])
    blocks = _kept(block, in_blocks)
    filled = np.flatnonzero(np.diff(blocks.indptr))
    if not len(filled):
        return None
    starts, stops = blocks.indptr[filled], blocks.indptr[filled + 1]
    # Rows of one block span the same columns, but for their own.
    sums = np.add.reduceat(blocks.indices.astype(np.int64), starts) + filled + first_row
    filled = filled[np.lexsort((sums, stops - starts))]
    return _kept(block, ~in_blocks), blocks[filled], filled
