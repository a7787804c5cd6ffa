"""Starting eed-mpi and other programs under MPI, always with a time-out."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from mpi4py import MPI
from petsc4py import PETSc

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
ALL_CASES = bool(os.environ.get("EED_MPI_ALL_CASES"))  # even those that take the suite past 15 minutes
OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")

needs_mumps = pytest.mark.skipif(not HAS_MUMPS, reason="this PETSc has no MUMPS")
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared, with public matrices, is absent")
COMPLETENESS = [pytest.param("inertia", marks=needs_mumps), "probe"]
TRANSFORMS = ["none", "chebyshev", "invert"]

# os.environ does not show what this process's own MPI put in the environment, which would mislead children.
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OMPI_MCA_pml": "ob1",
    "EED_MPI_VENV": sys.prefix,
}

# A test run in the background starts with SIGINT ignored, and its children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def python(*arguments, ranks=1):
    return [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]


def eed_mpi_command(*arguments, ranks=1):
    return python("-m", "eed_mpi", *arguments, ranks=ranks)


def descendants(pid):
    """The processes that ours has started. MPI puts ranks in process groups of their own."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, listing.read_text().split())
    return [process for child in children for process in (child, *descendants(child))]


def kill_tree(process):
    for pid in (*descendants(process.pid), process.pid) if process.poll() is None else ():
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


@contextmanager
def started(command, env=None, **options):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=ENVIRONMENT | (env or {}), text=True, **pipes | options) as process:
        try:
            yield process
        finally:
            kill_tree(process)


def run(command, timeout=120, **options):
    with started([str(word) for word in command], **options) as process:
        output, errors = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def cli(*arguments, ranks=1, **options):
    return run(eed_mpi_command(*arguments, ranks=ranks), **options)


def cli_json(*arguments, exit_code=0, **options):
    finished = cli(*arguments, "--json", **options)
    assert finished.returncode == exit_code, finished.stderr
    return json.loads(finished.stdout)


def wait_for(condition, seconds=60, pause=0.02):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


def committed_steps(folder):
    try:
        return (Path(folder) / "checkpoint.log").read_bytes().count(b"\n") - 1
    except FileNotFoundError:
        return -1
