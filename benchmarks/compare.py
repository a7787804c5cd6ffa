"""Hundreds of pairs of five problems: beside tuned peers, beside the last release, and on two ranks."""

import os
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from measure import (
    SECOND_RANK,
    beside_fastest,
    gain_of_a_second_rank,
    in_turns,
    median,
    ours,
    print_header,
    print_row,
    released,
    run_studies,
)
from problems import PROBLEMS, Problem

REPEATS = int(os.environ.get("REPEATS", 3))
PATIENCE = float(os.environ.get("PATIENCE", 3))  # times our seconds, after which a peer is stopped

# The likeliest first, since each is stopped at the best time so far.
FACTORIZING = ("slicing amd", "slicing amd 20", "slicing amd 80", "slicing nd", "slicing mumps", "invert cholmod")
FACTORIZING += ("eigsh-invert symmetric", "filter 100 100")
MULTIPLYING = ("filter 40 100", "filter 100 100", "filter 20", "krylov-schur 100", "eigsh 100", "primme")
PEERS = {"laplace2d": FACTORIZING, "worms20": FACTORIZING}


def at_hand(folder: Path) -> Iterator[tuple[str, Problem]]:
    chosen = os.environ.get("PROBLEMS", "").split() or PROBLEMS
    return ((name, PROBLEMS[name]) for name in chosen if PROBLEMS[name].is_at_hand(folder))


def peers(folder: Path) -> None:
    print_header("Problem", "pairs", "seconds", "× fastest peer", "which is")
    for name, problem in at_hand(folder):
        cells = beside_fastest(problem, PEERS.get(name, MULTIPLYING), folder, PATIENCE, REPEATS)
        print_row(f"`{problem.source}`", *cells)


def release(folder: Path) -> None:
    kernels, ratios = ("", "avx2"), []
    print_header("Problem", "seconds", "× last release", "AVX2 kernel, seconds", "× last release")
    for _, problem in at_hand(folder):
        launches = (partial(how, *problem.arguments(folder), kernel=k) for k in kernels for how in (ours, released))
        best, before, avx2, avx2_before = map(median, in_turns(REPEATS, *launches))
        ratios.append((before / best, avx2_before / avx2))
        print_row(f"`{problem.source}`", best, ratios[-1][0], avx2, ratios[-1][1])
    means = [statistics.geometric_mean(column) for column in zip(*ratios, strict=True)]
    print_row("Geometric mean", "", means[0], "", means[1])


def ranks(folder: Path) -> None:
    print_header("Problem", *SECOND_RANK)
    for _, problem in at_hand(folder):
        print_row(f"`{problem.source}`", *gain_of_a_second_rank(problem.arguments(folder), REPEATS))


if __name__ == "__main__":
    run_studies(__doc__, peers, release, ranks)
