"""How many threads a rank uses, and work in NumPy that they share (see kernels/threads.h).

BLAS keeps to one thread, since two pools that wait for work would take each other's cores. Each part calls it alone.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels._native import ffi, lib
from eed_mpi.kernels.native import hold_error, raise_held_error
from eed_mpi.runtime.agreement import from_the_node
from eed_mpi.runtime.launcher import control_group_files, launched_on_node, slurm_cores

T = TypeVar("T")
_LEAST_PART = 25  # times that of the kernels, since each part must wait for the interpreter


def _allowed_by_control_groups() -> float:
    """Containers limit the time of a process, and not its cores."""
    quotas = [text.split() for text in control_group_files("cpu", "cpu.max")]
    quotas += zip(*(control_group_files("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period")), strict=False)  # type: ignore[arg-type]
    return min((int(quota) / int(period) for quota, period in quotas if quota.isdigit()), default=math.inf)


def cores_of(comm: MPI.Comm) -> tuple[set[int], float]:
    """Those that this rank may run on, and its share of them. Collective."""
    beside = from_the_node(comm, own := os.sched_getaffinity(0))
    ranks = max(len(beside), launched_on_node())  # the others may be solving side by side
    sharing = max(sum(bool(cores & own) for cores in beside), ranks * len(own) / (os.cpu_count() or 1))
    return own, min(len(own) / sharing, _allowed_by_control_groups() / ranks, slurm_cores())


def default_threads(comm: MPI.Comm) -> int:
    """The same on every rank. Collective."""
    share, asked = cores_of(comm)[1], os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    threads = int(asked) if asked.isdecimal() and int(asked) else int(share)
    return comm.allreduce(min(max(threads, 1), lib.MOST_THREADS), MPI.MIN)


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    before = lib.use_threads(threads)
    try:
        yield
    finally:
        lib.use_threads(before)


def thread_count() -> int:
    return int(lib.parts_for(math.inf))


@ffi.def_extern(onerror=hold_error)
def call_part(handle: Any, part: int, _parts: int) -> None:
    ffi.from_handle(handle)(part)


def in_parallel(parts: int, work: Callable[[int], T]) -> list[T]:
    """For each part, in their order. The work must call neither MPI nor PETSc."""
    if parts == 1:
        return [work(0)]
    values, handling = list[Any]([None] * parts), np.geterr()

    def keep(part: int) -> None:
        with np.errstate(**handling):  # type: ignore[arg-type]
            values[part] = work(part)

    lib.in_parallel(parts, lib.call_part, ffi.new_handle(keep))
    raise_held_error()
    return values


def by_stretches(length: int, nanoseconds: float, work: Callable[[slice], T]) -> list[T]:
    """Of a range, whose work takes about so long in all."""
    if (parts := lib.parts_for(nanoseconds / _LEAST_PART)) == 1:
        return [work(slice(0, length))]
    step = 16 if length > 1024 * parts else 1  # whole cache lines
    starts = [length * part // parts // step * step for part in range(parts)] + [length]
    return in_parallel(parts, lambda part: work(slice(starts[part], starts[part + 1])))


def each_stretch(function: Callable[..., object], *arrays: Any, out: Any) -> None:
    """One of NumPy's, entry by entry. All the arrays have as many rows as `out`."""
    by_stretches(len(out), 0.6 * out.size, lambda part: function(*(each[part] for each in arrays), out=out[part]))
