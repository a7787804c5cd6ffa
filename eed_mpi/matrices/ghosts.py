"""Fetches the entries of a vector that this rank's rows refer to, and no others."""

from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.matrices.entries import exchange
from eed_mpi.matrices.rows import Indices, Rows


def local_columns(columns: Indices, rows: Rows) -> tuple[Indices, Indices]:
    """Numbers them from this rank's first row, and the other ranks' after its last. Also gives those, ascending."""
    if rows.comm.size == 1:
        return columns, np.empty(0, np.int64)
    places = columns - rows.start
    foreign = np.flatnonzero(places.view(f"u{places.itemsize}") >= rows.size)  # a negative one is then huge
    ghosts, ghost_places = np.unique(columns[foreign], return_inverse=True)
    places[foreign] = rows.size + ghost_places
    return places, ghosts.astype(np.int64)


class Ghosts:
    def __init__(self, rows: Rows, block: Any) -> None:
        """`block` is this rank's rows or some of them, with all n columns. Collective."""
        self._comm, self.block = rows.comm, block
        if rows.comm.size == 1:
            return
        places, columns = local_columns(block.indices, rows)
        # The columns no longer ascend. SciPy sorts them in place for many operations, which would scramble the matrix.
        values = block.data.view()
        values.flags.writeable = False
        self.block = scipy.sparse.csr_matrix((values, places, block.indptr), (block.shape[0], rows.size + len(columns)))
        asked = np.full(len(columns), rows.comm.rank)
        wanted, self._askers = exchange(rows.comm, rows.owners(columns), columns, asked)
        self._wanted = wanted - rows.start

    def fetch(self, local: Any) -> Any:
        """The entries for the columns of `block`: this rank's own, then the others. Collective."""
        return (
            local if self._comm.size == 1 else np.r_[local, exchange(self._comm, self._askers, local[self._wanted])[0]]
        )

    def multiply(self, local: Any) -> Any:
        """By SciPy, which shares nothing with the kernel. Collective."""
        return self.block @ self.fetch(local)
