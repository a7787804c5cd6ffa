"""Report MPI, PETSc, MUMPS, BLAS and the kernel in use, and name the fix for a mismatch."""

import argparse
import os
import re
import shutil
import subprocess
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import eed_mpi
from eed_mpi.cli.console import BAD_INPUT, COMPLETE, Console
from eed_mpi.factorizations.mumps import has_mumps
from eed_mpi.factorizations.orderings import has_cholmod
from eed_mpi.kernels.native import chosen_instruction_set
from eed_mpi.matrices.partitioning import FALLBACK, partitioner
from eed_mpi.results.tables import cell
from eed_mpi.runtime.job import thread_pools
from eed_mpi.runtime.launcher import launched_on_node, launched_ranks, slurm_cores
from eed_mpi.runtime.stack import unsupported
from eed_mpi.runtime.threads import cores_of, default_threads
from eed_mpi.runtime.versions import versions
from eed_mpi.wording import plural

_TRIAL_SIZE, _TRIAL_UPPER, _TRIAL_COUNT = 59, 1.01, 20  # 2 − 2cos(jπ/60) ≤ 1 for j ≤ 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none of its own."""


def launcher_mismatch() -> str | None:
    """Under another MPI's launcher, every process believes that it is alone."""
    launched = launched_ranks()
    if launched is None or launched == 1 or MPI.COMM_WORLD.size > 1:
        return None
    return (
        f"The launcher started {launched} processes, but MPI sees only one. Use the mpirun of "
        f"{MPI.get_vendor()[0]}, which mpi4py was built with, or give srun its plug-in, such as --mpi=pmix."
    )


def _mpirun_mismatch() -> str | None:
    if (mpirun := shutil.which("mpirun")) is None:
        return "No mpirun is on the PATH, so only srun can start several ranks. Load your MPI's module."
    banner = subprocess.run([mpirun, "--version"], capture_output=True, text=True, check=False).stdout
    if bool(re.search("Open ?(MPI|RTE)", banner)) != (MPI.get_vendor()[0] == "Open MPI"):
        return f"{mpirun} is not from {MPI.get_vendor()[0]}, which mpi4py uses. Put that MPI first on the PATH."
    return None


def _binding() -> tuple[list[dict[str, Any]], list[str]]:
    """What each rank has got, and what is wrong with that. Collective."""
    world, (cores, share) = MPI.COMM_WORLD, cores_of(MPI.COMM_WORLD)
    threads, host = default_threads(world), MPI.Get_processor_name()
    ranks = world.allgather({"host": host, "cores": sorted(cores), "share": share, "threads": threads})
    used = {core for rank in ranks if rank["host"] == host for core in rank["cores"]}
    notes = []
    if any(rank["share"] < threads for rank in ranks):
        notes.append(
            f"Some ranks have fewer cores than their {plural(threads, 'thread')}, and will wait for each other. Start "
            "fewer ranks, lower OMP_NUM_THREADS, or bind each to more cores, as with mpirun --map-by slot:PE=N."
        )
    if launched_ranks() and len(used) < min(os.cpu_count() or 1, slurm_cores() * launched_on_node()):
        notes.append(
            f"The ranks on {host} are bound to only {plural(len(used), 'core')}. To let threads use the others, give "
            "mpirun --map-by slot:PE=N or --bind-to none, or srun --cpus-per-task=N."
        )
    return ranks, notes


def _trial_solve() -> str | None:
    try:
        result = eed_mpi.solve(f"laplace:{_TRIAL_SIZE}", upper=_TRIAL_UPPER, transform="chebyshev")
    except eed_mpi.EedError as error:
        return str(error)
    if not result.complete or result.count != _TRIAL_COUNT:
        return "A trial solve went wrong. Try another BLAS, or EED_MPI_KERNEL=portable."
    return None


def run(arguments: argparse.Namespace, console: Console) -> int:
    found = versions()
    pools = [pool for pool in thread_pools().info() if pool["user_api"] == "blas"]
    blas = [f"{p['internal_api']} {p['version']} ({p.get('architecture', 'any processor')})" for p in pools]
    binding, unbound = _binding()
    facts = {
        **found,
        "ranks": MPI.COMM_WORLD.size,
        "threads": binding[0]["threads"],
        "scalar": PETSc.ScalarType.__name__,
        "index": PETSc.IntType.__name__,
        "mumps": has_mumps(),
        "cholmod": has_cholmod(),
        "partitioner": partitioner(),
        "blas": "; ".join(blas) or "not recognised",
        "kernel": chosen_instruction_set(),
    }
    problems = [problem for problem in (launcher_mismatch(), unsupported(PETSc) or _trial_solve()) if problem]
    if found["petsc"].split(".")[:2] != found["slepc"].split(".")[:2]:
        problems.append("PETSc and SLEPc are of different releases. Load or install a matching pair.")
    advice = [_mpirun_mismatch(), *unbound] if MPI.COMM_WORLD.rank == 0 else []
    if not has_mumps():
        advice.append(
            "Without MUMPS, completeness is proven only under --transform invert, and the factor must fit on rank 0. "
            "Use your distribution's or cluster's PETSc, or build one with --download-mumps --download-scalapack."
        )
    if partitioner() == FALLBACK:
        advice.append(
            "Without PT-Scotch or ParMETIS, rank 0 alone partitions a badly ordered matrix, which must fit in its "
            "memory, and the halos are larger. Use a PETSc that has one, or build one with --download-ptscotch."
        )
    if not blas:
        advice.append("The reference BLAS is several times slower. Install OpenBLAS, BLIS or MKL.")
    notes = [note for note in advice if note]
    titles = {
        "mpi": "MPI",
        "petsc": "PETSc",
        "slepc": "SLEPc",
        "mumps": "MUMPS",
        "cholmod": "CHOLMOD",
        "blas": "BLAS",
        "scalar": "scalar type",
    }
    shown = facts | {name: cell(facts[name]) for name in ("mumps", "cholmod")}
    lines = [f"{titles.get(name, name):<12} {value}" for name, value in shown.items()]
    lines += [
        f"rank {number:<7} {rank['host']}, cores {','.join(map(str, rank['cores']))}"
        for number, rank in enumerate(binding)
    ]
    lines += [*(f"Note: {note}" for note in notes), *(f"Problem: {problem}" for problem in problems)]
    console.answer(
        facts | {"binding": binding, "notes": notes, "problems": problems},
        "\n".join(lines if problems else [*lines, "A trial solve is right."]),
    )
    return BAD_INPUT if problems else COMPLETE
