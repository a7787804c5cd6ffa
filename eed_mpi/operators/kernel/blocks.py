"""Parts the dense blocks of a matrix, such as a pseudopotential's, from the stencil that they lie in.

The stencil wants its rows in their own order, and the blocks want theirs side by side.
"""

from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.matrices.rows import Indices

_LONG_ROW = 24  # entries more than the median row has
_LEAST_SHARE = 0.15  # of all entries, that must lie in blocks
_SAMPLED_ROWS = 400


def _kept(block: Any, mask: Any) -> Any:
    part = scipy.sparse.csr_matrix((block.data * mask, block.indices.copy(), block.indptr.copy()), block.shape)
    part.eliminate_zeros()
    return part


def split_off_blocks(block: Any, first_row: int) -> tuple[Any, Any, Indices] | None:
    """The stencil; the other entries of the long rows, with like rows together; and which rows those are."""
    lengths = np.diff(block.indptr)
    usual = float(np.median(lengths)) if len(lengths) else 0.0
    long = lengths >= usual + _LONG_ROW
    if (lengths[long] - usual).sum() <= _LEAST_SHARE * block.nnz:
        return None
    short = np.flatnonzero(~long)
    sample = short[:: max(1, len(short) // _SAMPLED_ROWS)]
    values, counts = np.unique(block[sample].data, return_counts=True)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    in_blocks = long[rows] & (block.indices != rows + first_row)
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
