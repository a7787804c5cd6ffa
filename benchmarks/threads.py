"""What a second thread gains, beside what two separate solves do."""

from functools import partial
from pathlib import Path

from bodies import model
from measure import in_turns, median, ours, print_header, print_row, run_studies, slower_of_two
from problems import MATRICES


def second_thread(_: Path) -> None:
    solid = model("hexahedra, large").arguments(20)
    cases = {
        "500 modes of a hull": (model("hull").arguments(500), 1),
        "20 modes of a solid, by a factorization": ([*solid, "--completeness", "inertia"], 1),
        "The same by multigrid": ([*solid, "--completeness", "probe"], 1),
        "`Si10H16`, 175 pairs": ([str(next(MATRICES.glob("Si10H16*"))), "--upper", "1"], 3),
        "`hamiltonian:20`, 180 pairs": (["hamiltonian:20", "--upper", "1.77"], 3),
    }
    print_header("Problem", "1 thread, s", "gain", "gain of two separate solves", "serial share", "side by side")
    for name, (arguments, repeats) in cases.items():
        launches = [partial(ours, *arguments, "--threads", threads) for threads in "12"]
        pairs = [partial(slower_of_two, launch) for launch in launches]
        one, two, both, crowded = map(median, in_turns(repeats, *launches, *pairs))
        print_row(name, one, one / two, 2 * one / both, 2 * two / one - 1, crowded / both)


if __name__ == "__main__":
    run_studies(__doc__, second_thread)
