"""Hundreds and thousands of pairs: beside the peers that slice, in fixed memory, and on two groups.

Set MKL_PYTHON to an interpreter that has PyPI's mkl and SciPy, to race ARPACK on PARDISO too.
"""

import tempfile
from pathlib import Path

from bodies import model
from measure import (
    SECOND_RANK,
    gain_of_a_second_rank,
    ours,
    print_header,
    print_row,
    released,
    run,
    run_studies,
)
from solids import peer, route


def _race(names: tuple[str, ...], count: int, patience: float) -> None:
    print_header("Model", "rows", "pairs", "seconds", "route", "last release", "SLEPc's slicing", "ARPACK on PARDISO")
    for name in names:
        own = ours(*(arguments := (body := model(name)).arguments(count)))
        cap = round(patience * own.seconds + 2)
        others = released(*arguments), peer("slicing mumps", body, own, cap), peer("pardiso", body, own, cap)
        ratios = [
            each.failure.replace(f"over {cap}", f"over {patience}") or each.seconds / own.seconds for each in others
        ]
        print_row(name, f"{body.rows:,}", count, own.seconds, route(own), *ratios)


def hulls(_: Path) -> None:
    _race(("hull", "hull, lumped"), 500, 8)


def others(_: Path) -> None:
    _race(("cylinder", "hexahedra, small", "graph", "Hamiltonian"), 300, 4)


def _stored(name: str, count: int, *flags: str, verified: bool = False) -> None:
    body = model(name)
    with tempfile.TemporaryDirectory() as folder:
        own = ours(*body.arguments(count, "--out", folder, *flags))
        exact = (
            run(["-m", "eed_mpi", "verify", folder, body.stiffness, "--mass", str(body.mass), "--json"])
            if verified
            else None
        )
    omegas = (f"{each.report['omega']:.1e}" if each else "" for each in (own, exact))
    print_row(f"{body.rows:,}", count, own.wall, 1e3 * own.wall / count, own.peak_mib / 1024, route(own), *omegas)


def _stored_header() -> None:
    print_header("Rows", "modes", "seconds in all", "ms a mode", "GiB", "route", "ω", "by verify")


def flat(_: Path) -> None:
    _stored_header()
    for count in (500, 5000):
        _stored("hull", count, verified=True)


def million(_: Path) -> None:
    _stored_header()
    _stored("hull, very large", 1000, "--memory", "8GiB")


def polynomial(_: Path) -> None:
    """The vectors take 510 MiB."""
    print_header("--memory", "seconds", "peak MiB", "windows", "route")
    for memory in ("20GiB", "400M"):
        own = ours("hamiltonian:20", "--count", "2000", "--memory", memory)
        print_row(memory, own.seconds, round(own.peak_mib), len(own.report["windows"]), route(own))


def groups(_: Path) -> None:
    print_header("Model", *SECOND_RANK)
    print_row("hull, 2,000 modes", *gain_of_a_second_rank(model("hull").arguments(2000), 1))


if __name__ == "__main__":
    run_studies(__doc__, hulls, others, flat, million, polynomial, groups)
