"""What the environment says of the launcher that started this process. Standard library only."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

_UNDER_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")
_OF_A_STEP = ("SLURM_STEP", "SLURM_PMIX", "SLURM_NODELIST", "PMIX_", "PMI_")


def _typed_into_a_step() -> bool:
    """Whether this is a command of the shell that `srun --pty` started, rather than a task of srun's own."""
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or not task.isdigit() or any(name in os.environ for name in _UNDER_MPIRUN):
        return False
    try:
        # An srun typed into that shell passes the variable on, but its tasks have no terminal.
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY))
        return os.getpgid(int(task)) != os.getpgrp()
    except OSError:
        return False


def launched_ranks() -> int | None:
    """How many ranks the launcher says it started, if there is a launcher."""
    for name in () if _typed_into_a_step() else ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return None


def _number_in(*names: str) -> int | None:
    """The first of these variables that begins with one. SLURM writes 4(x2) for four on each of two nodes."""
    numbers = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
    return next((int(number[0]) for number in numbers if number), None)


def launched_on_node() -> int:
    """How many of those ranks share this node."""
    if launched_ranks() is None:
        return 1
    return _number_in("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE") or 1


@cache
def control_group_files(controller: str, name: str) -> list[str]:
    """SLURM and containers set limits through control groups, at any level above the process."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        files = [
            Path("/sys/fs/cgroup", kind, str(level).lstrip("/"), name)
            for _, kind, path in groups
            if not kind or controller in kind.split(",")
            for level in (Path(path), *Path(path).parents)
        ]
        return [file.read_text().strip() for file in files if file.exists()]
    except OSError:
        return []


def slurm_cores() -> float:
    """That SLURM has granted this process. Many sites do not bind it to them."""
    in_a_step = launched_ranks() is not None and _number_in("SLURM_CPUS_PER_TASK")
    return in_a_step or (_number_in("SLURM_CPUS_ON_NODE") or math.inf) / launched_on_node()


def slurm_memory() -> list[int]:
    """The bytes that SLURM has granted on this node, if it names any. Many sites enforce that without a cgroup."""
    cpus = _number_in("SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE")
    cpus = cpus or launched_on_node() * (_number_in("SLURM_CPUS_PER_TASK") or 1)
    grants = _number_in("SLURM_MEM_PER_NODE"), cpus * (_number_in("SLURM_MEM_PER_CPU") or 0)
    return [mebibytes << 20 for mebibytes in grants if mebibytes]


@contextmanager
def inherited_step_hidden() -> Iterator[None]:
    """Otherwise MPI would wait for the other tasks of an interactive step, which run no program of ours."""
    names = [name for name in os.environ if name.startswith(_OF_A_STEP)] if _typed_into_a_step() else []
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def reaches_a_terminal(descriptor: int) -> bool:
    """Whether a person sees what goes to stdout or stderr. Open MPI gives every rank a terminal, whatever follows."""
    if launched_ranks() is None:
        return os.isatty(descriptor)
    if (told := os.environ.get("EED_MPI_TERMINAL")) is not None:  # by launch/run
        return str(descriptor) in told
    parent = Path("/proc", str(os.getppid()))
    try:
        is_launcher = (parent / "comm").read_text().startswith(_LAUNCHERS)
        return is_launcher and str((parent / "fd" / str(descriptor)).readlink()).startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False
