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
        columns, places = np.unique(block.indices, return_inverse=True)
        self.block = scipy.sparse.csr_matrix((block.data, places, block.indptr), (rows.size, len(columns)))
        asked = np.full(len(columns), rows.comm.rank)
        wanted, self._askers = exchange(rows.comm, rows.owners(columns), columns.astype(np.int64), asked)
        self._wanted = wanted - rows.start

    def fetch(self, local: Any) -> Any:
        """The entries for the columns of `block`. Collective."""
        return local if self._comm.size == 1 else exchange(self._comm, self._askers, local[self._wanted])[0]

    def multiply(self, local: Any) -> Any:
        """By SciPy, which shares nothing with the kernel. Collective."""
        return self.block @ self.fetch(local)
