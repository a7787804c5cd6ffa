"""An order of one rank's rows that suits gathers. It never shows outside the kernel."""

from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Indices, Rows

_WINDOW = 256  # rows sorted by length together: few enough to keep their neighbours in the cache


def gather_friendly_order(block: Any, rows: Rows) -> Indices:
    """Neighbours close together, by reverse Cuthill-McKee, and rows of like length in each slice."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(block[:, rows.start : rows.stop], symmetric_mode=True)
    return order[np.lexsort((np.diff(block.indptr)[order], np.arange(rows.size) // _WINDOW))].astype(np.intp)
