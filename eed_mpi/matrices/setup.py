"""What a solve works out from a matrix's pattern, and can hand to the next solve of a sequence."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats, Indices


def checksum(words: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(words).data)


@dataclass
class Setup:
    """This rank's part. Each piece is None until it is known, and none refers to a matrix or a communicator."""

    pattern: tuple[Any, ...] = ()
    partition: tuple[Indices, Indices, str] | tuple[()] | None = None  # empty if the rows keep their places
    ordering: Any = None  # of a factorization
    hierarchy: Any = None  # of multigrid
    glance: Any = None  # a few Lanczos steps, with the sign and the sizes of the rows that they were taken for
    next_vectors: Floats | None = None  # rough ones, just above those that were returned

    def for_pattern_of(self, matrix: Matrix | MatrixFree, mass: Matrix | MatrixFree | None) -> "Setup":
        """A copy if this one was made for the same pattern on the same ranks, and else an empty one. Collective."""
        parts = [part.block for part in (matrix, mass) if isinstance(part, Matrix)]
        pattern = (
            matrix.rows.offsets.tobytes(),
            matrix.nodes.size,
            *((part.dtype.kind, checksum(part.indptr), checksum(part.indices)) for part in parts),
        )
        return replace(self) if matrix.rows.comm.allreduce(pattern == self.pattern, MPI.LAND) else Setup(pattern)

    def within(self, allowed_bytes: float, comm: MPI.Comm) -> "Setup":
        """Without its one large piece, unless all ranks together can keep that in so many bytes. Collective."""
        is_small = self.hierarchy is None or comm.allreduce(self.hierarchy.bytes) <= allowed_bytes
        return self if is_small else replace(self, hierarchy=None)
