"""Runs solvers as processes of their own, and prints Markdown tables."""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from problems import MATRICES, TOL, Problem

RELEASED = "8601373"
SECOND_RANK = ("1 rank, s", "gain of a second rank", "gain of two separate solves", "share of that")
_START_SECONDS = 1.0  # that a peer may take to start, beyond what we do
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
ENVIRONMENT = {
    **os.environ,
    **dict.fromkeys(_THREADS, "1"),
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl_vader_eager_limit": "32768",  # our command sets it, so the peers get it too
}


@dataclass(frozen=True)
class Run:
    report: dict[str, Any] = field(default_factory=dict)
    peak_mib: float = 0.0  # of the largest process
    wall: float = 0.0
    failure: str = ""

    @property
    def seconds(self) -> float:
        return self.report["seconds"]["solve"]


def on_threads(threads: int) -> Any:
    """A context in which every solver that is started gets so many."""
    return mock.patch.dict(ENVIRONMENT, dict.fromkeys(_THREADS, str(threads)))


def run(
    arguments: list[str],
    cap: float = 3600,
    ranks: int = 1,
    folder: Path | None = None,
    kernel: str = "",
    python: str = sys.executable,
) -> Run:
    command = [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), python, *arguments]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            command,
            stdout=output,
            stderr=errors,
            env=ENVIRONMENT | {"EED_MPI_KERNEL": kernel},
            cwd=folder,
            start_new_session=True,
        )
        timer = threading.Timer(cap, os.killpg, (process.pid, signal.SIGKILL))
        timer.start()
        _, status, usage = os.wait4(process.pid, 0)
        timer.cancel()
        process.returncode, wall = status, time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
        if status:
            lines = errors.read().strip().splitlines() or ["no message"]
            reason = next((line for line in lines if line.startswith("eed-mpi: ")), lines[-1])
            return Run(failure=f"over {cap:g}" if wall >= cap else f"failed: {reason[:60]}")
        return Run(json.loads(output.read().splitlines()[-1]), usage.ru_maxrss / 1024, wall)


def ours(*arguments: str, ranks: int = 1, cap: float = 3600, kernel: str = "") -> Run:
    return run(["-m", "eed_mpi", "solve", *arguments, "--json"], cap, ranks, kernel=kernel)


@cache
def _released_tree() -> Any:
    tree = tempfile.TemporaryDirectory()
    archive = subprocess.run(
        ["git", "archive", RELEASED], cwd=Path(__file__).parents[1], capture_output=True, check=True
    )
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=tree.name, check=True)
    subprocess.run(
        [sys.executable, "setup.py", "build_ext", "--inplace"], cwd=tree.name, capture_output=True, check=True
    )
    return tree


def released(*arguments: str, kernel: str = "") -> Run:
    """The last release, built from this repository's history."""
    solved = run(["-m", "eed_mpi", "solve", *arguments, "--json"], folder=Path(_released_tree().name), kernel=kernel)
    assert "vectors" not in solved.report, "PYTHONPATH led to another tree"
    return solved


def in_turns(repeats: int, *launches: Callable[[], Run]) -> list[list[Run]]:
    """Alternating runs share the machine's moods."""
    return [list(runs) for runs in zip(*([launch() for launch in launches] for _ in range(repeats)), strict=True)]


def peer(name: str, problem: Problem, folder: Path, truth: np.ndarray, anorm: float, cap: float) -> Run:
    request = {"matrix": problem.matrix(folder), "laplacian": problem.laplacian, "upper": problem.upper}
    request |= {"count": len(truth), "lowest": truth[0], "anorm": anorm, "lower": problem.lower, "mass": problem.mass}
    return run([str(Path(__file__).with_name("peers.py")), name, json.dumps(request)], cap)


def median(runs: list[Run]) -> float:
    return statistics.median(run.seconds for run in runs)


def matched(found: list[float], truth: np.ndarray, anorm: float) -> int:
    """How many true eigenvalues were returned, each copy counted once."""
    remaining, count = sorted(found), 0
    for value in truth:
        while remaining and remaining[0] < value - 10 * TOL * anorm:
            remaining.pop(0)
        if remaining and remaining[0] <= value + 10 * TOL * anorm:
            remaining.pop(0)
            count += 1
    return count


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def slower_of_two(launch: Callable[[], Run]) -> Run:
    with ThreadPoolExecutor() as pool:
        return max(pool.map(lambda _: launch(), range(2)), key=lambda each: each.seconds)


def gain_of_a_second_rank(arguments: Sequence[str], repeats: int) -> tuple[float, ...]:
    """Two separate solves at once show what the machine gives a second core, with no message and no serial part."""
    alone, shared = (partial(ours, *arguments, ranks=ranks) for ranks in (1, 2))
    one, two, both = map(median, in_turns(repeats, alone, shared, partial(slower_of_two, alone)))
    return one, one / two, 2 * one / both, both / two / 2


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_runs(name: str, runs: list[Run], yardstick: list[Run], truth: np.ndarray | None = None) -> None:
    if runs[0].failure:
        print_row(name, runs[0].failure, "", "", "")
        return
    values = runs[0].report["eigenvalues"]
    found = len(values) if truth is None else matched(values, truth, 10 * np.abs(truth).max())
    print_row(name, median(runs), median(runs) / median(yardstick), round(runs[0].peak_mib), found)


def against(
    problem: Problem, names: tuple[str, ...], folder: Path, repeats: int = 1, cap: float = 2.5, truth: Any = None
) -> list[Run]:
    """Print a table of us and these peers. A peer is stopped after `cap` times our own time, or a minute."""
    arguments, truth = problem.arguments(folder), problem.known_eigenvalues(folder) if truth is None else truth
    own = [ours(*arguments)]
    limit, anorm = max(60, round(cap * own[0].wall)), own[0].report["anorm"]
    theirs = in_turns(repeats, *(partial(peer, name, problem, folder, truth, anorm, limit) for name in names))
    own += [ours(*arguments) for _ in range(repeats - 1)]
    print_header(f"`{' '.join(arguments)}`", "seconds", "× ours", "peak MiB", f"of {len(truth)}")
    for name, runs in zip(("eed-mpi", *names), (own, *theirs), strict=True):
        print_runs(name, runs, own, truth)
    return own


def fastest_peer(
    problem: Problem, names: Iterable[str], folder: Path, own: Run, truth: np.ndarray, patience: float
) -> tuple[str, float]:
    """Its name and seconds, of those that find every pair. Each is stopped once it cannot be the fastest.

    With no name, the seconds are a lower bound: `patience` times ours.
    """
    best, overhead = ("", patience * own.seconds), own.wall - own.seconds + _START_SECONDS
    for name in names:
        theirs = peer(name, problem, folder, truth, own.report["anorm"], round(best[1] + overhead, 1))
        found = 0 if theirs.failure else matched(theirs.report["eigenvalues"], truth, own.report["anorm"])
        print(f"  {name}: {theirs.failure or f'{theirs.seconds:.3g} s, {found} of {len(truth)}'}", file=sys.stderr)
        if found == len(truth) and theirs.seconds < best[1]:
            best = (name, theirs.seconds)
    return best


def beside_fastest(
    problem: Problem, names: Iterable[str], folder: Path, patience: float, repeats: int
) -> tuple[int, float, str, str]:
    """Cells for the pairs, our seconds, "× fastest peer" and "which is". Those two run again, in turns."""
    launch = partial(ours, *problem.arguments(folder))
    own, truth = launch(), problem.known_eigenvalues(folder)
    truth = np.array(own.report["eigenvalues"]) if truth is None else truth
    assert own.report["count"] == matched(own.report["eigenvalues"], truth, own.report["anorm"]) == len(truth)
    name, seconds = fastest_peer(problem, names, folder, own, truth, patience)
    if not name or repeats == 1:
        return len(truth), own.seconds, *peer_cells(name, seconds, own.seconds)
    rival = partial(peer, name, problem, folder, truth, own.report["anorm"], 3600)
    ours_again, theirs = map(median, in_turns(repeats, launch, rival))
    return len(truth), ours_again, *peer_cells(name, theirs, ours_again)


def peer_cells(name: str, seconds: float, own: float) -> tuple[str, str]:
    return (f"{seconds / own:.2f}", name) if name else (f"over {seconds / own:.1f}", "none finished")


def run_studies(description: str, *studies: Callable[[Path], None]) -> None:
    """Those that the command line names, or all. Each is given the folder of the SuiteSparse files."""
    named = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(named)} (default: all)")
    parser.add_argument("--matrices", type=Path, default=MATRICES, help="folder of the SuiteSparse files")
    settings = parser.parse_args()
    if unknown := set(settings.studies) - set(named):
        sys.exit(f"Unknown study: {', '.join(unknown)}. Choose from {', '.join(named)}.")
    for name in settings.studies or named:
        named[name](settings.matrices.resolve())
