"""One row for each kind of request, beside the fastest tuned peer, and a picture of time against count."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from lattices import magnetic_laplacian
from matplotlib.figure import Figure
from measure import beside_fastest, ours, peer, print_header, print_row, run_studies
from problems import Problem, element_eigenvalues, in_a_gap, lowest

PICTURE = Path(__file__).parents[1] / "docs" / "time-against-count.png"
COUNTS = (1, 6, 20, 60, 205, 600, 2000)
SLICING = ("slicing amd 20", "slicing amd")
DRAWN = {"slicing amd 20": "SLEPc, slicing", "eigsh-invert symmetric": "SciPy, shift-invert"}
PATIENCE = 3.0  # times our seconds, after which a peer is stopped


def _beside(regime: str, name: str, problem: Problem, folder: Path, *peers: str, repeats: int = 3) -> None:
    print_row(regime, name, *beside_fastest(problem, peers, folder, PATIENCE, repeats))


def _draw(seconds: dict[str, dict[int, float]]) -> None:
    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, points in seconds.items():
        axes.loglog(list(points), list(points.values()), "o-", label=DRAWN.get(name, name))
    axes.set(xlabel="eigenpairs", ylabel="seconds", title="laplace:200x200, one core")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(PICTURE, dpi=110)


def picture(folder: Path) -> None:
    """Single runs. A peer drops out once it takes several times as long as we do."""
    seconds: dict[str, dict[int, float]] = {name: {} for name in ("eed-mpi", *DRAWN)}
    racing = list(DRAWN)
    for wanted in COUNTS:
        problem = lowest(wanted, 200, 200)
        own, truth = ours(*problem.arguments(folder)), problem.known_eigenvalues(folder)
        seconds["eed-mpi"][count := len(truth)] = own.seconds
        for name in list(racing):
            theirs = peer(name, problem, folder, truth, own.report["anorm"], 10 + PATIENCE * own.seconds)
            if theirs.failure:
                racing.remove(name)
            else:
                seconds[name][count] = theirs.seconds
    _draw(seconds)


def table(folder: Path) -> None:
    print_header("Request", "Problem", "pairs", "seconds", "× fastest peer", "which is")
    _beside(
        "A few", "`laplace:200x200`", lowest(6, 200, 200), folder, "invert cholmod", "eigsh-invert symmetric", *SLICING
    )
    _beside("Hundreds", "The same", lowest(205, 200, 200), folder, *SLICING)
    _beside("Thousands", "The same", lowest(2000, 200, 200), folder, *SLICING, repeats=1)
    interior = Problem("laplace:200x200", 1.03, lower=1.0)
    _beside("Interior", "The same, from 1 to 1.03", interior, folder, *SLICING, "eigsh-invert symmetric")
    pencil = in_a_gap(Problem("stiffness:200x200", np.inf, mass="mass:200x200"), element_eigenvalues(200, 200), 200)[0]
    _beside("Pencil", "`stiffness:200x200`", pencil, folder, *SLICING, "invert cholmod", "eigsh-invert symmetric")
    with tempfile.TemporaryDirectory() as scratch:
        sp.save_npz(file := f"{scratch}/lattice.npz", magnetic_laplacian(0.001), compressed=False)
        lattice = in_a_gap(Problem(file, np.inf), np.array(ours(file, "--count", "220").report["eigenvalues"]), 200)[0]
        _beside("Complex", "The grid with a magnetic flux", lattice, folder, "eigsh-invert symmetric", repeats=1)


if __name__ == "__main__":
    run_studies(__doc__, table, picture)
