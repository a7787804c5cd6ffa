"""The lowest modes of finite-element models, beside shift-invert and preconditioned peers, and on several ranks.

Set MKL_PYTHON to an interpreter that has PyPI's mkl and SciPy, to race ARPACK on PARDISO too.
"""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from bodies import Model, model
from measure import (
    ENVIRONMENT,
    SECOND_RANK,
    Run,
    gain_of_a_second_rank,
    in_turns,
    median,
    on_threads,
    ours,
    print_header,
    print_row,
    run,
    run_studies,
)
from problems import MATRICES

DIRECT = ("invert cholmod", "invert mumps")
ITERATIVE = ("gd gamg", "lobpcg gamg", "gd hypre", "lobpcg hypre", "lobpcg pyamg")
EVERYDAY = (
    "hexahedra, small",
    "hexahedra",
    "hexahedra, large",
    "tetrahedra",
    "shuffled tetrahedra, large",
    "quadratic tetrahedra",
    "free hexahedra",
    "massless fixed rows",
    "thin plate",
)
SHELLS = ("hull", "hull, lumped", "hull, clamped", "cylinder", "cylinder, clamped", "cylinder, four-node shells")
_PAIRS_IN_A_SLICE = 60
PEAKS = """
import json, resource, sys, eed_mpi
from mpi4py import MPI
name = sys.argv[1]
mass = name.replace("solid", "solid-mass") if name.startswith("solid") else None
summary = eed_mpi.solve(name, mass=mass, **json.loads(sys.argv[2])).summary
peaks = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
if peaks:
    print(json.dumps(summary | {"peaks": peaks}))
"""


def route(own: Run) -> str:
    proof = "proven" if own.report["completeness"]["proven"] else "probed"
    return f"{own.report['preconditioner'] or own.report['transform']}, {proof}"


def _by_pardiso(body: Model, values: list[float], cap: float) -> Run:
    """ARPACK on MKL's PARDISO. The cuts between its slices are placed for it free of charge."""
    if not (python := os.environ.get("MKL_PYTHON")):
        return Run(failure="not run")
    stem, slices = body.stiffness.removesuffix("_K.npz"), max(1, len(values) // _PAIRS_IN_A_SLICE)
    np.save(f"{stem}_values.npy", values)
    request = (MATRICES.parent / "trials" / "mkl_peer.py", stem, "pardiso", len(values), values[-1], slices)
    theirs = run(list(map(str, request)), cap, python=python)
    return replace(theirs, report=theirs.report | {"seconds": {"solve": theirs.report.get("seconds")}})


def _by_calculix(body: Model, count: int) -> Run:
    """ARPACK on SPOOLES. A run that only exports the matrices shows what to take off for assembling them."""
    deck, seconds = Path(body.stiffness.replace("K.npz", "deck.inp")), []
    if not deck.exists():
        return Run(failure="not run")
    for solver in (",SOLVER=MATRIXSTORAGE", ""):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job.inp").write_text(
                re.sub(r"FREQUENCY\n\d+", f"FREQUENCY{solver}\n{count}", deck.read_text())
            )
            started = time.perf_counter()
            subprocess.run(["ccx", "job"], cwd=folder, env=ENVIRONMENT, capture_output=True, check=True)
            seconds.append(time.perf_counter() - started)
            printed = re.findall(r"^ +\d+ +(\S+)(?: +\S+){3}$", Path(folder, "job.dat").read_text(), re.MULTILINE)
    return Run({"seconds": {"solve": seconds[1] - seconds[0]}, "eigenvalues": list(map(float, printed))})


def peer(name: str, body: Model, own: Run, cap: float, ranks: int = 1) -> Run:
    """It fails unless it finds our eigenvalues. A name may end in its number of threads."""
    values, (name, _, threads) = own.report["eigenvalues"], name.partition(" ×")
    shift = 0.0 if values[0] > 1e-6 * values[-1] else values[0] - 0.02 * (values[-1] - values[0])
    task = {**asdict(body), "count": len(values), "shift": shift, "residual": own.report["tol"] * own.report["scale"]}
    task |= {"anorm": own.report["anorm"], "upper": values[-1] + 1e-6 * (values[-1] - values[0])}
    with on_threads(int(threads or 1)):
        if name == "pardiso":
            theirs = _by_pardiso(body, values, cap)
        elif name == "calculix":
            theirs = _by_calculix(body, len(values))
        else:
            theirs = run([str(Path(__file__).with_name("solid_peers.py")), name, json.dumps(task)], cap, ranks)
    found = theirs.report.get("eigenvalues", [])[: len(values)]
    agrees = len(found) == len(values) and np.allclose(found, values, rtol=1e-6, atol=1e-6 * values[-1])
    return theirs if agrees or theirs.failure else Run(failure="other eigenvalues")


def fastest(names: tuple[str, ...], body: Model, own: Run, patience: float, ranks: int = 1) -> tuple[str, Run]:
    """Each is stopped once it cannot be the fastest, or has taken `patience` times our time."""
    best = ("none finished", Run({"seconds": {"solve": patience * own.seconds}}))
    for name in names:
        theirs = peer(name, body, own, best[1].seconds + own.wall - own.seconds + 1, ranks)
        print(f"  {name}: {theirs.failure or f'{theirs.seconds:.3g} s'}", file=sys.stderr)
        best = (name, theirs) if not theirs.failure and theirs.seconds < best[1].seconds else best
    return best


def _race(name: str, count: int, peers: tuple[str, ...], patience: float = 4, ranks: int = 1) -> tuple[float, str]:
    own = ours(*(body := model(name)).arguments(count), ranks=ranks)
    rival, theirs = fastest(peers, body, own, patience, ranks)
    pairs = [[own], [theirs]]
    if own.seconds < 3 and theirs.peak_mib:
        again = in_turns(
            2, partial(ours, *body.arguments(count), ranks=ranks), partial(peer, rival, body, own, 600, ranks)
        )
        pairs = [first + rest for first, rest in zip(pairs, again, strict=True)]
    speed, memory = median(pairs[1]) / median(pairs[0]), own.peak_mib / theirs.peak_mib if theirs.peak_mib else ""
    print_row(name, f"{body.rows:,}", count, median(pairs[0]), route(own), speed, rival, own.peak_mib / 1024, memory)
    return speed, rival


def _race_header() -> None:
    print_header("Model", "rows", "modes", "seconds", "route", "× fastest peer", "which is", "GiB", "of the peer's")


def large(_: Path) -> None:
    _race_header()
    _race("hexahedra, very large", 20, DIRECT + ITERATIVE)
    _race("hexahedra, very large", 100, DIRECT[:1])
    _race("scalar", 20, ITERATIVE + DIRECT[:1])
    _race("nearest neighbours", 20, ITERATIVE)


def _on_all_cores(names: tuple[str, ...]) -> None:
    """For 10 modes, each peer gets one thread and two. For more, the two leading peers keep the faster number."""
    everyone = tuple(f"{name} ×{threads}" for name in ("pardiso", *DIRECT, "calculix") for threads in (2, 1))
    _race_header()
    speeds = []
    with on_threads(2):
        for name in names:
            speed, winner = _race(name, 10, everyone, 8)
            leaders = tuple(f"{each} ×{winner[-1]}" for each in (DIRECT[0], "pardiso"))
            speeds += [speed, *(_race(name, count, leaders, 8)[0] for count in (20, 100))]
    print(f"\nThe geometric mean is {statistics.geometric_mean(speeds):.2f}.")


def everyday(_: Path) -> None:
    _on_all_cores(EVERYDAY)


def shells(_: Path) -> None:
    _on_all_cores(SHELLS)


def intervals(_: Path) -> None:
    """The same modes by an upper end, whose count's factor can also solve."""
    print_header("Model", "rows", "`--count 20`, s", "`--upper`, s", "factorizations")
    for name in ("hexahedra", "tetrahedra", "hexahedra, large"):
        by_count = model(name).arguments(20)
        upper = np.mean(ours(*model(name).arguments(21)).report["eigenvalues"][-2:])
        place = by_count.index("--count")
        by_end = [*by_count[:place], "--upper", str(upper), *by_count[place + 2 :]]
        counted, bounded = in_turns(3, partial(ours, *by_count), partial(ours, *by_end))
        print_row(name, f"{model(name).rows:,}", median(counted), median(bounded), bounded[0].report["factorizations"])


def multipliers(_: Path) -> None:
    """CHOLMOD takes no indefinite matrix."""
    _race_header()
    for name, count in (("Stokes, small", 100), ("Stokes", 10), ("Stokes, 3D", 20)):
        _race(name, count, DIRECT[1:])


def two_ranks(_: Path) -> None:
    """CHOLMOD runs on one rank only."""
    _race_header()
    for name in ("hexahedra, small", "hexahedra", "tetrahedra", "thin plate", "shuffled tetrahedra, large"):
        _race(name, 20, DIRECT[1:], ranks=2)


def hard(_: Path) -> None:
    print_header("Model", "rows", "`auto`, s", "route", "× `--preconditioner none`")
    for name in ("thin plate", "Poisson's ratio 0.4999", "penalties", "indefinite"):
        flags = (model(name).arguments(20, "--preconditioner", choice) for choice in ("auto", "none"))
        own, plain = in_turns(3, *(partial(ours, *each) for each in flags))
        print_row(name, f"{model(name).rows:,}", median(own), route(own[0]), median(own) / median(plain))


def coordinates(_: Path) -> None:
    print_header("Model", "with coordinates, s", "without, s", "route")
    placed, blind = (ours(*model("hexahedra, very large").arguments(20, placed=placed)) for placed in (True, False))
    print_row("hexahedra, very large", placed.seconds, blind.seconds, route(blind))


def million(_: Path) -> None:
    print_header("Two ranks", "rows", "seconds", "µs a row", "GiB in all", "route")
    for size in ("60x40x40", "92x60x59"):
        own = run(["-c", PEAKS, f"solid:{size}", '{"count": 20}'], ranks=2)
        rows = own.report["n"]
        print_row(
            f"`solid:{size}`", f"{rows:,}", own.seconds, 1e6 * own.seconds / rows, sum(own.report["peaks"]), route(own)
        )


def second_rank(_: Path) -> None:
    print_header("Route", *SECOND_RANK)
    solid = model("hexahedra, large").arguments(20, "--completeness")
    for name, flags in (
        ("polynomial", ["laplace:60x60x60", "--count", "40"]),
        ("factorization", [*solid, "auto"]),
        ("factorization, Krylov-Schur alone", [*solid, "auto", "--preconditioner", "none"]),
        ("multigrid", [*solid, "probe"]),
    ):
        print_row(name, *gain_of_a_second_rank(flags, 3))


def _traffic(*flags: str) -> tuple[dict[str, Any], list[int]]:
    """The work, and rank 0's collectives that all wait for, its broadcasts and its messages."""
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"enable": "2", "enable_output": "3", "filename": f"{scratch}/log"}
        with mock.patch.dict(ENVIRONMENT, {f"OMPI_MCA_pml_monitoring_{key}": each for key, each in settings.items()}):
            work = ours(*flags, ranks=2).report["work"]
        log = Path(scratch, "log.0.prof").read_text()
    kinds = ("A2[AO]", "O2A", "E")
    return work, [sum(map(int, re.findall(rf"^{kind}\t.*?(\d+) msgs", log, re.MULTILINE))) for kind in kinds]


def messages(_: Path) -> None:
    """As Open MPI counts them for a whole solve on two ranks, set-up included, and shared out over its steps."""
    print_header("Route", "steps", "reductions", "broadcasts", "messages to each neighbour")
    solid = model("hexahedra").arguments(100)
    for name, flags in (
        ("polynomial", ["laplace:40x41x42", "--count", "100"]),
        ("factorization", solid),
        ("factorization, Krylov-Schur alone", [*solid, "--transform", "invert"]),
        ("multigrid", [*solid, "--preconditioner", "multigrid", "--completeness", "probe"]),
    ):
        work, (reductions, broadcasts, sent) = _traffic(*flags)
        steps = work["applications"] + work["block_steps"]
        sent += (work["degree"] or 0) * work["applications"]  # the kernel's persistent messages are not counted
        print_row(name, steps, reductions / steps, broadcasts / steps, sent / steps)


def balance(_: Path) -> None:
    print_header("Eight ranks", "route", "mean GiB", "the most, × the mean")
    for name, how in (
        ("solid:44x28x27", {"transform": "chebyshev", "completeness": "probe"}),
        ("solid:44x28x27", {"transform": "invert"}),
        ("solid:44x28x27", {"completeness": "probe"}),
        ("laplace:600x600", {}),
    ):
        own = run(["-c", PEAKS, name, json.dumps({"count": 6, **how})], ranks=8)
        print_row(
            f"`{name}`",
            route(own),
            np.mean(own.report["peaks"]),
            max(own.report["peaks"]) / np.mean(own.report["peaks"]),
        )


if __name__ == "__main__":
    run_studies(
        __doc__,
        large,
        everyday,
        shells,
        intervals,
        multipliers,
        two_ranks,
        hard,
        coordinates,
        million,
        second_rank,
        messages,
        balance,
    )
