"""How eed-mpi scales: with transforms, rows and entries read, and what it spends besides."""

import argparse
import json
import statistics
import sys
import tempfile
from pathlib import Path

from measure import Run, in_turns, matched, median, ours, print_header, print_row, run
from problems import MATRICES, PROBLEMS, Problem, lowest

Settings = argparse.Namespace

# The program, with the libraries that it otherwise loads only for some matrices.
EVERY_IMPORT = "from eed_mpi.cli.main import main; import h5py, scipy.io, scipy.sparse.csgraph; main()"


def available(settings: Settings) -> list[Problem]:
    return [p for p in PROBLEMS.values() if p.is_at_hand(settings.matrices)]


def transforms(settings: Settings) -> None:
    names = ("auto", "none", "chebyshev", "invert")
    print_header("Matrix", *names, "auto / best")
    for name, listed in json.loads((settings.matrices / "expected.json").read_text()).items():
        flags = Problem(name, listed["upper"], listed["laplacian"]).arguments(settings.matrices)
        runs = {transform: [ours(*flags, "--transform", transform, cap=15)] for transform in names}
        best = min(tries[0].seconds for tries in runs.values() if not tries[0].failure)
        for _ in range(settings.repeats - 1):
            for transform, tries in runs.items():
                if not tries[0].failure and tries[0].seconds < 2 * best:
                    tries.append(ours(*flags, "--transform", transform))
        seconds = {transform: median(tries) for transform, tries in runs.items() if not tries[0].failure}
        forced = min(value for transform, value in seconds.items() if transform != "auto")
        print_row(f"`{name}`", *(seconds.get(t, runs[t][0].failure) for t in names), seconds["auto"] / forced)


def memory(settings: Settings) -> None:
    print_header("`--factor distributed`", "ranks", "peak above imports, MiB", "allowed, MiB", "share")
    for count in (1, 2):
        imports = run(["-c", EVERY_IMPORT, "solve", "laplace:3", "--upper", "9", "--json"], ranks=count).peak_mib
        for problem in available(settings):
            flags = ("--factor", "distributed", "--completeness", "probe", "--transform", "chebyshev")
            solved = ours(*problem.arguments(settings.matrices), *flags, ranks=count)
            n, nnz, vectors = solved.report["n"], solved.report["nnz"], solved.report["count"] + solved.report["ncv"]
            allowed = (1.5 * 8 * n * vectors + 3 * (12 * nnz + 4 * n)) / count / 2**20
            print_row(
                f"`{problem.source}`", count, solved.peak_mib - imports, allowed, (solved.peak_mib - imports) / allowed
            )


def _growth_row(problem: Problem, solver: str, solved: Run, settings: Settings) -> None:
    truth = problem.known_eigenvalues(settings.matrices)
    if solved.failure:
        print_row(f"`{problem.source}`", len(truth), solver, solved.failure, "", "", "", "")
        return
    work = solved.report.get("work", {})
    figures = (round(solved.peak_mib), matched(solved.report["eigenvalues"], truth, 8.0))
    print_row(
        f"`{problem.source}`",
        len(truth),
        solver,
        solved.seconds,
        *figures,
        work.get("degree") or "",
        work.get("applications", ""),
    )


def growth(settings: Settings) -> None:
    print_header("Problem", "pairs", "solver", "seconds", "peak MiB", "found", "degree", "Lanczos steps")
    for problem, count in (
        (PROBLEMS["laplace2d"], 1),
        (lowest(205, 640, 640), 1),
        (lowest(100, 1000, 1000), 2),
    ):
        solved = ours(*problem.arguments(settings.matrices), ranks=count)
        _growth_row(problem, f"eed-mpi on {count}", solved, settings)


def overheads(settings: Settings) -> None:
    print_header("Overhead", "median")
    small = [ours("laplace:30x30", "--upper", "0.3").wall for _ in range(settings.repeats)]
    print_row("`laplace:30x30` ≤ 0.3 as a whole process, s", statistics.median(small))
    for problem in available(settings):
        shares = []
        for _ in range(settings.repeats):
            with tempfile.TemporaryDirectory() as folder:
                seconds = ours(*problem.arguments(settings.matrices), "--out", folder).report["seconds"]
            shares.append(100 * seconds["checkpoint"] / seconds["total"])
        print_row(f"checkpoints of `{problem.source}`, % of the run", statistics.median(shares))


def starts(settings: Settings) -> None:
    print_header("Lanczos steps", "transform", "warm starts", "random starts")
    for problem, transform in ((PROBLEMS["laplace3d"], "chebyshev"), (lowest(205, 100, 100), "none")):
        flags = (*problem.arguments(settings.matrices), "--transform", transform)
        steps = [ours(*flags, start).report["work"]["applications"] for start in ("--warm-start", "--no-warm-start")]
        print_row(f"`{problem.source}`", transform, *steps)


def reading(settings: Settings) -> None:
    """Time in the kernel is shown apart: on a virtual machine, the first touch of a page can dominate."""
    reader = (
        "import eed_mpi, json, numpy, os, sys, time;"
        "clocks = lambda: numpy.array([time.perf_counter(), os.times().user]); start = clocks();"
        "eed_mpi.read_matrix(sys.argv[1]); print(json.dumps(dict(zip(('elapsed', 'user'), clocks() - start))))"
    )
    imports = run(["-c", reader, "laplace:3"]).peak_mib
    print_header("Format", "measure", "2M entries", "20M entries", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("mtx", "petsc"):
            files = {f"{folder}/{rows}.{suffix}": f"laplace:{rows}x1000" for rows in (400, 4000)}
            for file, source in files.items():
                run(["-m", "eed_mpi", "convert", source, file, "--json"])
            sizes = in_turns(settings.repeats, *(lambda f=file: run(["-c", reader, f]) for file in files))
            for clock in ("elapsed", "user"):
                small, large = (statistics.median(each.report[clock] for each in runs) for runs in sizes)
                print_row(suffix, f"{clock} seconds", small, large, large / small)
            small, large = (round(runs[0].peak_mib - imports) for runs in sizes)
            print_row(suffix, "MiB", small, large, large / small)


STUDIES = {study.__name__: study for study in (transforms, memory, growth, overheads, starts, reading)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)} (default: all)")
    parser.add_argument("--matrices", type=Path, default=MATRICES, help="folder of the SuiteSparse files")
    parser.add_argument("--repeats", type=int, default=5)
    settings = parser.parse_args()
    if unknown := set(settings.studies) - set(STUDIES):
        sys.exit(f"Unknown study: {', '.join(unknown)}. Choose from {', '.join(STUDIES)}.")
    for name in settings.studies or STUDIES:
        STUDIES[name](settings)


if __name__ == "__main__":
    main()
