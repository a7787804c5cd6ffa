"""Fetches the entries of a vector that this rank's rows refer to, and no others."""

from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.matrices.entries import exchange
from eed_mpi.matrices.rows import Rows


class Ghosts:
    def __init__(self, rows: Rows, block: Any) -> None:
        """`block` is this rank's rows, with all n columns. Collective."""
        self._comm, self.block = rows.comm, block
        if rows.comm.size == 1:
            return
        foreign = (block.indices < rows.start) | (block.indices >= rows.stop)
        columns, ghost_places = np.unique(block.indices[foreign], return_inverse=True)
        places = block.indices - rows.start
        places[foreign] = rows.size + ghost_places
        self.block = scipy.sparse.csr_matrix((block.data, places, block.indptr), (rows.size, rows.size + len(columns)))
        asked = np.full(len(columns), rows.comm.rank)
        wanted, self._askers = exchange(rows.comm, rows.owners(columns), columns.astype(np.int64), asked)
        self._wanted = wanted - rows.start

    def fetch(self, local: Any) -> Any:
        """The entries for the columns of `block`: this rank's own, then the others. Collective."""
        return (
            local if self._comm.size == 1 else np.r_[local, exchange(self._comm, self._askers, local[self._wanted])[0]]
        )

    def multiply(self, local: Any) -> Any:
        """By SciPy, which shares nothing with the kernel. Collective."""
        return self.block @ self.fetch(local)
