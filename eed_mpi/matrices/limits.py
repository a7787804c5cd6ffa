"""Refuses what cannot fit in memory or in PETSc's index type, before anything is allocated."""

import numpy as np
from petsc4py import PETSc

from eed_mpi.errors import MatrixError
from eed_mpi.runtime.memory import describe_bytes

# The peak while reading and checking, and the least that a solve then adds.
_BYTES_PER_ENTRY = 64
_BYTES_PER_ROW = 160
_MOST_PER_RANK = 2**31 - 1  # the kernel indexes in 32 bits, whatever PETSc does


def most_entries(memory: int) -> int:
    return memory // _BYTES_PER_ENTRY


def check_shape(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        size = " × ".join(map(str, shape)) or "a single number"
        raise MatrixError(f"The matrix is not square: it is {size}. Eigenvalues need a square matrix.")
    if shape[0] < 1:
        raise MatrixError("The matrix has no rows. Give one of at least 1 × 1.")
    return int(shape[0])


def check_fits(n: int, entries: int, memory: int, ranks: int = 1) -> None:
    """`memory` is that of one of the `ranks` that share the matrix."""
    largest = np.iinfo(PETSc.IntType).max
    if n > largest:
        raise MatrixError(
            f"A matrix of {n:,} rows and {entries:,} entries is too large for this PETSc's index type, which "
            f"ends at {largest:,}. Check the size, or use a PETSc built with --with-64-bit-indices."
        )
    needed = (n * _BYTES_PER_ROW + entries * _BYTES_PER_ENTRY) // ranks
    if needed > memory:
        raise MatrixError(
            f"A matrix of {n:,} rows and {entries:,} entries needs about {describe_bytes(needed)} of memory a rank, "
            f"and there is {describe_bytes(memory)}. Check the size, or use more nodes and a PETSc binary file."
        )
    if max(entries, n) // ranks > _MOST_PER_RANK:
        raise MatrixError(
            f"A matrix of {n:,} rows and {entries:,} entries is too large for the index type of one rank's share, "
            f"which ends at {_MOST_PER_RANK:,}. Check the size, or use more ranks."
        )
