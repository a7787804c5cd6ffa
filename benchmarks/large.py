"""What a large job meets: rows in a poor order, and ten million of them."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from measure import in_turns, median, ours, print_header, print_row, run, run_studies
from problems import PROBLEMS, grid, laplace_eigenvalues
from scipy.sparse.linalg import eigsh

SIDE, DEPTHS = 216, (10.0, 10.0, 11.0, 12.0)  # a cube of 10,077,696 rows, and the wells in it

WRITE_CUBE = f"""
import json, sys, eed_mpi
matrix = eed_mpi.read_matrix("laplace:{SIDE}x{SIDE}x{SIDE}")
for number, depth in enumerate({DEPTHS}, 1):
    row = 40 * number * ({SIDE}**2 + {SIDE} + 1)
    if matrix.rows.start <= row < matrix.rows.stop:
        matrix.block[row - matrix.rows.start, row] -= depth
eed_mpi.convert(matrix, sys.argv[1])
print("{{}}")
"""


def shuffled(folder: Path) -> None:
    natural = PROBLEMS["laplace3d"].arguments(folder)
    order = np.random.default_rng(0).permutation(40**3)
    print_header("`laplace:40x40x40` ≤ 0.4", "1 rank, s", "2 ranks, s", "speed-up", "partitioner")
    with tempfile.TemporaryDirectory() as scratch:
        sp.save_npz(file := f"{scratch}/shuffled.npz", grid(40, 40, 40)[order][:, order], compressed=False)
        for name, flags in (("shuffled", [file, *natural[1:]]), ("natural order", natural)):
            one, two = in_turns(7, partial(ours, *flags), partial(ours, *flags, ranks=2))
            print_row(name, median(one), median(two), median(one) / median(two), two[0].report["partitioner"] or "none")


def _bound_state(depth: float) -> float:
    """It decays so fast that a small cube has the same eigenvalue."""
    well = sp.diags(-depth * (np.arange(25**3) == 25**3 // 2))
    return eigsh(grid(25, 25, 25) + well, 1, which="SA")[0][0]


def ten_million(_: Path) -> None:
    truth = np.sort([_bound_state(depth) for depth in DEPTHS])
    print_header("Two ranks, n = 10,077,696", "seconds in all", "peak GiB a rank", "outcome")
    with tempfile.TemporaryDirectory() as scratch:
        file, out = f"{scratch}/cube.petsc", f"{scratch}/run"
        run(["-c", WRITE_CUBE, file], ranks=2)
        for name, command in (
            ("solve", ["solve", file, "--upper", "-2", "--out", out]),
            ("verify", ["verify", out, file]),
        ):
            done = run(["-m", "eed_mpi", *command, "--json"], ranks=2)
            outcome = done.failure or json.dumps({key: done.report.get(key) for key in ("ok", "complete")})
            if "eigenvalues" in done.report:
                outcome = f"{len(truth)} pairs, error {np.abs(done.report['eigenvalues'] - truth).max():.0e}"
            print_row(f"`{name}`", done.wall, done.peak_mib / 1024, outcome)


def large_basis(_: Path) -> None:
    """n·(ncv + 1) passes 2³¹, which takes 17 GiB."""
    print_header("Two ranks, n·(ncv + 1) > 2³¹", "seconds in all", "peak GiB a rank", "outcome")
    done = ours("laplace:100x100x100", "--count", "1", "--ncv", "2150", ranks=2)
    outcome = done.failure or f"error {abs(done.report['eigenvalues'][0] - laplace_eigenvalues(100, 100, 100)[0]):.0e}"
    print_row("`laplace:100x100x100 --ncv 2150`", done.wall, done.peak_mib / 1024, outcome)


if __name__ == "__main__":
    run_studies(__doc__, shuffled, ten_million, large_basis)
