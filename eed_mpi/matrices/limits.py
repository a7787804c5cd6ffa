"""Refuses what cannot fit in memory or in PETSc's index type, before anything is allocated."""

import os
import resource
import sys
from functools import cache
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.errors import MatrixError
from eed_mpi.runtime.nodes import ranks_on_node

# The peak while reading and checking, and the least that a solve then adds.
_BYTES_PER_ENTRY = 64
_BYTES_PER_ROW = 160
_MOST_PER_RANK = 2**31 - 1  # the kernel indexes in 32 bits, whatever PETSc does


def describe_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} PiB"


@cache
def _control_group_limits() -> list[int]:
    """SLURM and containers limit memory through control groups, at any level above the process."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        files = [
            Path("/sys/fs/cgroup", kind, str(level).lstrip("/"), "memory.limit_in_bytes" if kind else "memory.max")
            for _, kind, path in groups
            if kind in ("", "memory")
            for level in (Path(path), *Path(path).parents)
        ]
        return [int(text) for file in files if file.exists() and (text := file.read_text().strip()).isdigit()]
    except OSError:
        return []


def node_memory() -> int:
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_control_group_limits()])


def _process_limit() -> int:
    """As `ulimit -v` and `ulimit -d` set it."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit > 0), default=sys.maxsize)


def _mapped_bytes() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def rank_memory(comm: MPI.Comm) -> int:
    """The bytes that every rank can count on. Collective."""
    return comm.allreduce(min(node_memory() // ranks_on_node(comm)[1], _process_limit()), MPI.MIN)


def reader_memory(comm: MPI.Comm) -> int:
    """The bytes that one rank may take to read a whole file, while the others of `comm` wait. Collective."""
    own, sharing = ranks_on_node(comm)
    return min(node_memory() * own // sharing, max(_process_limit() // 4, _process_limit() - _mapped_bytes()))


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
