"""Thousands of pairs, interior intervals and groups of ranks, each beside its peers in the same run."""

from pathlib import Path

from measure import against, ours, print_header, print_runs, released, run_studies
from problems import PROBLEMS, Problem, lowest


def thousands(folder: Path) -> None:
    many = lowest(2000, 200, 200)
    grouped = ours(*many.arguments(folder), "--groups", "2", ranks=2)
    own = against(many, ("slicing amd 20", "slicing mumps"), folder, cap=1.3)
    print_runs("eed-mpi, two groups on two ranks", [grouped], own)
    few = PROBLEMS["laplace2d"]
    print_runs("eed-mpi, only 205 pairs", [ours(*few.arguments(folder)) for _ in range(3)], own)
    report, imports = own[0].report, ours("laplace:3", "--upper", "9").peak_mib
    vectors, basis = (8 * report["n"] * count / 2**20 for count in (report["count"], report["ncv"]))
    print(f"\nPeak above the imports: {own[0].peak_mib - imports:.0f} MiB. Vectors: {vectors:.0f}. Basis: {basis:.0f}.")


def interior(folder: Path) -> None:
    against(Problem("laplace:100x100", 1.05, lower=1.0), ("eigsh-invert symmetric", "slicing amd"), folder, repeats=5)


def cube(folder: Path) -> None:
    against(lowest(1000, 40, 40, 40), ("filter", "slicing mumps"), folder, cap=2.05)


def molecule(folder: Path) -> None:
    problem = Problem("Si10H16.mat", 3.2)
    if problem.is_at_hand(folder):
        own, before = [ours(*problem.arguments(folder))], [released(*problem.arguments(folder))]
        print_header("`Si10H16` ≤ 3.2", "seconds", "× ours", "peak MiB", "found")
        print_runs("eed-mpi", own, own)
        print_runs("the last release", before, own)


if __name__ == "__main__":
    run_studies(__doc__, thousands, interior, cube, molecule)
