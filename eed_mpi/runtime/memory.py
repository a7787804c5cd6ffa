"""How much memory a job may plan for. It is measured once, as the job starts, and kept on its communicator."""

import re
import resource
from functools import cache
from typing import Any

from mpi4py import MPI

from eed_mpi.errors import OptionError
from eed_mpi.runtime.agreement import from_the_node
from eed_mpi.runtime.launcher import control_group_files, launched_on_node, slurm_memory

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?b)?|b)\s*", re.IGNORECASE)
_LIBRARIES = 128 << 20  # what Python, MPI and PETSc take of a rank's memory before any matrix is read
_BLAS_BUFFERS = 256 << 20  # mapped at first use and hardly touched, so only `ulimit` counts them
_LEAST_SHARE = 8  # a process that has outgrown a limit may still plan for this fraction of it


def describe_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} PiB"


def bytes_in(size: Any) -> int:
    """Units are powers of 1024, as they are to SLURM. A bare number counts bytes."""
    if isinstance(size, str) and (parts := _SIZE.fullmatch(size)):
        size = float(parts[1]) * 1024 ** " kmgt".index((parts[2] or " ").lower())
    elif isinstance(size, str) and size.isdecimal():
        size = int(size)
    if not isinstance(size, int | float) or not 1 << 20 <= size < 2**62:
        raise OptionError(f"--memory is {size!r}, but it must be a size of 1 MiB or more, such as 6GiB or 500M.")
    return int(size)


def _control_group_limits() -> list[int]:
    texts = (text for name in ("memory.limit_in_bytes", "memory.max") for text in control_group_files("memory", name))
    return [int(text) for text in texts if text.isdigit()]


def _left_of(limit: int, used: int) -> int:
    return max(limit - used, limit // _LEAST_SHARE)


def _measured(comm: MPI.Comm, asked: int | None) -> tuple[int, int]:
    """For this rank: its share, and what it may take while the others of `comm` on its node wait. Collective."""
    import psutil

    own, used = len(from_the_node(comm, None)), psutil.Process().memory_info()
    if asked is None:
        sharing = max(own, launched_on_node())  # the others may be solving side by side
        granted = [_left_of(limit // sharing, used.rss) for limit in (*_control_group_limits(), *slurm_memory())]
        share = min([psutil.virtual_memory().available // sharing, *granted])
    else:
        share = _left_of(asked // own, _LIBRARIES)
    ulimits = [
        _left_of(limit, taken + _BLAS_BUFFERS)
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0)))
        if (limit := resource.getrlimit(kind)[0]) > 0
    ]
    return min([share, *ulimits]), min([own * share, *ulimits])


@cache
def _keys() -> tuple[int, int]:
    """Of two attributes that duplicates of a communicator inherit."""
    return MPI.Comm.Create_keyval(copy_fn=True, nopython=True), MPI.Comm.Create_keyval(copy_fn=True, nopython=True)


def allot_memory(comm: MPI.Comm, asked: int | None = None) -> None:
    """Measure it for a communicator of our own, unless that has inherited its share. Collective."""
    if asked is not None or comm.Get_attr(_keys()[0]) is None:
        share, for_reading = _measured(comm, asked)
        comm.Set_attr(_keys()[0], comm.allreduce(share, MPI.MIN))
        comm.Set_attr(_keys()[1], for_reading)


def rank_memory(comm: MPI.Comm) -> int:
    """The bytes that every rank can count on. Collective."""
    return comm.Get_attr(_keys()[0]) or comm.allreduce(_measured(comm, None)[0], MPI.MIN)


def reader_memory(comm: MPI.Comm) -> int:
    """The bytes that one rank may take to read a whole file, while the others of `comm` wait. Collective."""
    return comm.Get_attr(_keys()[1]) or rank_memory(comm)


def split_into(comm: MPI.Comm, groups: int, memory: int) -> tuple[int, MPI.Comm]:
    """This rank's group, by number and as a communicator of consecutive ranks with this memory each. Collective."""
    number = comm.rank * groups // comm.size
    group = comm.Split(number, comm.rank)
    group.Set_attr(_keys()[0], memory)
    return number, group
