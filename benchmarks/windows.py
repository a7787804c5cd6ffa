"""Thousands of pairs, interior intervals and groups of ranks, each beside its peers in the same run."""

from pathlib import Path

from measure import Run, in_turns, matched, median, ours, peer, print_header, print_row, released, run_studies
from problems import PROBLEMS, Problem, lowest


def _row(problem: Problem, name: str, runs: list[Run], yardstick: list[Run], folder: Path) -> None:
    if runs[0].failure:
        print_row(name, runs[0].failure, "", "", "")
        return
    truth, values = problem.known_eigenvalues(folder), runs[0].report["eigenvalues"]
    found = len(values) if truth is None or ":" not in problem.source else matched(values, truth, 12.0)
    print_row(name, median(runs), median(runs) / median(yardstick), round(runs[0].peak_mib), found)


def _against(problem: Problem, names: tuple[str, ...], folder: Path, repeats: int = 1, cap: float = 2.5) -> list[Run]:
    """A peer is stopped after `cap` times our own time, and a minute's grace for a short solve."""
    arguments, truth = problem.arguments(folder), problem.known_eigenvalues(folder)
    own = [ours(*arguments)]
    limit, anorm = max(60, round(cap * own[0].wall)), own[0].report["anorm"]
    launches = [lambda name=name: peer(name, problem, folder, truth, anorm, limit) for name in names]
    theirs = in_turns(repeats, *launches)
    own += [ours(*arguments) for _ in range(repeats - 1)]
    print_header(f"`{' '.join(arguments)}`", "seconds", "× ours", "peak MiB", f"of {len(truth)}")
    for name, runs in zip(("eed-mpi", *names), (own, *theirs), strict=True):
        _row(problem, name, runs, own, folder)
    return own


def thousands(folder: Path) -> None:
    many = lowest(2000, 200, 200)
    own = _against(many, ("slicing-petsc", "slicing-mumps"), folder, cap=1.6)
    _row(
        many, "eed-mpi, two groups on two ranks", [ours(*many.arguments(folder), "--groups", "2", ranks=2)], own, folder
    )
    few = PROBLEMS["laplace2d"]
    _row(few, "eed-mpi, only 205 pairs", [ours(*few.arguments(folder)) for _ in range(3)], own, folder)
    report, imports = own[0].report, ours("laplace:3", "--upper", "9").peak_mib
    vectors, basis = (8 * report["n"] * count / 2**20 for count in (report["count"], report["ncv"]))
    print(f"\nPeak above the imports: {own[0].peak_mib - imports:.0f} MiB. Vectors: {vectors:.0f}. Basis: {basis:.0f}.")


def interior(folder: Path) -> None:
    _against(Problem("laplace:100x100", 1.05, lower=1.0), ("eigsh-invert", "slicing-petsc"), folder, repeats=5)


def cube(folder: Path) -> None:
    _against(lowest(1000, 40, 40, 40), ("filter", "slicing-mumps"), folder)


def molecule(folder: Path) -> None:
    problem = Problem("Si10H16.mat", 3.2)
    if problem.is_at_hand(folder):
        own, before = [ours(*problem.arguments(folder))], [released(*problem.arguments(folder))]
        print_header("`Si10H16` ≤ 3.2", "seconds", "× ours", "peak MiB", "found")
        _row(problem, "eed-mpi", own, own, folder)
        _row(problem, "the first release", before, own, folder)


if __name__ == "__main__":
    run_studies(__doc__, thousands, interior, cube, molecule)
