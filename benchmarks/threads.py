"""What a second thread gains, beside what two separate solves do."""

import json
from functools import partial
from pathlib import Path

from bodies import Model, model
from measure import Run, in_turns, median, on_threads, ours, print_header, print_row, run, run_studies, slower_of_two
from problems import MATRICES

IN_PYTHON = """
import json, sys, time, eed_mpi, eed_mpi.linalg
call, stiffness, mass, count, check = json.loads(sys.argv[1])
stiffness, mass = (file and eed_mpi.read_matrix(file).block for file in (stiffness, mass))
started = time.perf_counter()
if call == "solve":
    eed_mpi.solve(stiffness, mass=mass, count=count, completeness=check)
else:
    eed_mpi.linalg.eigsh(stiffness, count, mass, which="SA", completeness=check)
print(json.dumps({"seconds": {"solve": time.perf_counter() - started}}))
"""


def _launch(call: str, body: Model, count: int, check: str) -> Run:
    if call == "command":
        return ours(*body.arguments(count, "--completeness", check))
    return run(["-c", IN_PYTHON, json.dumps([call, body.stiffness, body.mass, count, check])])


def _on(threads: int, launch: partial) -> Run:
    with on_threads(threads):
        return launch()


def second_thread(_: Path) -> None:
    molecule, solid = Model(str(next(MATRICES.glob("Si10H16*"))), None, None, 0), model("hexahedra, large")
    cases = {
        "500 modes of a hull": (model("hull"), 500, "auto", 1),
        "20 modes of a solid, by a factorization": (solid, 20, "inertia", 1),
        "The same by multigrid": (solid, 20, "probe", 1),
        "`Si10H16`, 175 pairs": (molecule, 175, "auto", 3),
        "`hamiltonian:20`, 180 pairs": (Model("hamiltonian:20", None, None, 0), 180, "auto", 3),
    }
    titles = ("gain", "by `solve`", "by `eigsh`", "gain of two separate solves", "serial share", "side by side")
    print_header("Problem", "1 thread, s", *titles)
    for name, (*request, repeats) in cases.items():
        launches = [partial(_launch, call, *request) for call in ("command", "solve", "eigsh")]
        launches.append(partial(slower_of_two, launches[0]))
        turns = in_turns(repeats, *(partial(_on, threads, launch) for launch in launches for threads in (1, 2)))
        one, two, *in_python, both, crowded = map(median, turns)
        gains = (alone / shared for alone, shared in zip(in_python[::2], in_python[1::2], strict=True))
        print_row(name, one, one / two, *gains, 2 * one / both, 2 * two / one - 1, crowded / both)


if __name__ == "__main__":
    run_studies(__doc__, second_thread)
