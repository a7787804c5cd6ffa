"""One row for each kind of request, beside the fastest tuned peer, and a picture of time against count."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from lattices import magnetic_laplacian
from matplotlib.figure import Figure
from measure import Run, fastest_peer, ours, peer, peer_cells, print_header, print_row, run_studies
from problems import Problem, element_eigenvalues, in_a_gap, lowest

PICTURE = Path(__file__).parents[1] / "docs" / "time-against-count.png"
COUNTS = (1, 6, 20, 60, 205, 600, 2000)
DRAWN = {"slicing amd": "SLEPc, slicing", "eigsh-invert symmetric": "SciPy, shift-invert"}
PATIENCE = 3.0  # times our seconds, after which a peer is stopped


def _row(regime: str, name: str, own: Run, best: tuple[str, float]) -> None:
    print_row(regime, name, own.report["count"], own.seconds, *peer_cells(*best, own.seconds))


def _beside(regime: str, name: str, problem: Problem, folder: Path, *peers: str) -> None:
    own, truth = ours(*problem.arguments(folder)), problem.known_eigenvalues(folder)
    truth = np.array(own.report["eigenvalues"]) if truth is None else truth
    _row(regime, name, own, fastest_peer(problem, peers, folder, own, truth, PATIENCE))


def _draw(seconds: dict[str, dict[int, float]]) -> None:
    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, points in seconds.items():
        axes.loglog(list(points), list(points.values()), "o-", label=DRAWN.get(name, name))
    axes.set(xlabel="eigenpairs", ylabel="seconds", title="laplace:200x200, one core")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(PICTURE, dpi=110)


def _by_count(folder: Path) -> None:
    seconds: dict[str, dict[int, float]] = {name: {} for name in ("eed-mpi", *DRAWN)}
    racing = list(DRAWN)
    for wanted, regime in zip(COUNTS, ("", "A few", "", "", "Hundreds", "", "Thousands"), strict=True):
        problem = lowest(wanted, 200, 200)
        own, truth = ours(*problem.arguments(folder)), problem.known_eigenvalues(folder)
        seconds["eed-mpi"][count := len(truth)] = own.seconds
        for name in list(racing):
            theirs = peer(name, problem, folder, truth, own.report["anorm"], 10 + PATIENCE * own.seconds)
            if theirs.failure:
                racing.remove(name)
            else:
                seconds[name][count] = theirs.seconds
        if regime:
            finished = [(name, seconds[name][count]) for name in racing]
            best = min(finished, key=lambda pair: pair[1], default=("", PATIENCE * own.seconds))
            _row(regime, "`laplace:200x200`", own, best)
    _draw(seconds)


def table(folder: Path) -> None:
    print_header("Request", "Problem", "pairs", "seconds", "× fastest peer", "which is")
    _by_count(folder)
    interior = Problem("laplace:200x200", 1.03, lower=1.0)
    _beside("Interior", "The same, from 1 to 1.03", interior, folder, "slicing amd", "eigsh-invert symmetric")
    pencil = in_a_gap(Problem("stiffness:200x200", np.inf, mass="mass:200x200"), element_eigenvalues(200, 200), 200)[0]
    _beside("Pencil", "`stiffness:200x200`", pencil, folder, "slicing amd", "invert cholmod", "eigsh-invert symmetric")
    with tempfile.TemporaryDirectory() as scratch:
        sp.save_npz(file := f"{scratch}/lattice.npz", magnetic_laplacian(0.001), compressed=False)
        lattice = in_a_gap(Problem(file, np.inf), np.array(ours(file, "--count", "220").report["eigenvalues"]), 200)[0]
        _beside("Complex", "The grid with a magnetic flux", lattice, folder, "eigsh-invert symmetric")


if __name__ == "__main__":
    run_studies(__doc__, table)
