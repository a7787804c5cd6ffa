"""Ten nearby problems, each started from the result of the one before, beside cold starts and beside peers.

Under `mpirun` it races no peer. The study `two_ranks` does that, and starts `mpirun` itself.
"""

import io
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from bodies import Model, drilled
from measure import Run, ours, print_header, print_row, run_studies
from mpi4py import MPI
from solids import fastest

import eed_mpi

PROBLEMS = 10
RACED = 5  # the member that the peers solve too
PATIENCE = 4


def seconds(result: eed_mpi.Result) -> float:
    return result.summary["seconds"]["solve"]


@contextmanager
def _stored(matrix: Any, how: dict[str, Any], start: eed_mpi.Result) -> Iterator[Model]:
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "K.npz": matrix,
            "M.npz": how.get("mass"),
            "xyz.npy": how.get("coordinates"),
            "V.npy": start.eigenvectors(),
        }
        for name, part in parts.items():
            if sp.issparse(part):
                sp.save_npz(f"{scratch}/{name}", sp.csr_matrix(part), compressed=False)
            elif part is not None:
                np.save(f"{scratch}/{name}", part)
        *files, vectors = (None if part is None else f"{scratch}/{name}" for name, part in parts.items())
        yield Model(*files, matrix.shape[0], vectors)


def _race(body: Model, own: Run, peers: tuple[str, ...], ranks: int = 1) -> str:
    name, theirs = fastest(peers, body, own, PATIENCE, ranks)
    return f"{theirs.seconds / own.seconds:.1f}, {name}" if theirs.peak_mib else f"over {PATIENCE}"


def _sequence(title: str, matrices: Iterator[Any], how: dict[str, Any], peers: tuple[str, ...] = ()) -> None:
    """Every third member is solved cold too, in turn with the others."""
    earlier, cold, warm, lead = None, [], [], ""
    for place, matrix in enumerate(matrices):
        result = eed_mpi.solve(matrix, start=earlier, **how)
        assert result.complete
        (warm if place else cold).append(seconds(result))
        if place and not place % 3:
            alone = eed_mpi.solve(matrix, **how)
            assert np.allclose(alone.eigenvalues, result.eigenvalues, rtol=0, atol=alone.error_radii.max())
            cold.append(seconds(alone))
        if peers and place == RACED and MPI.COMM_WORLD.size == 1:
            with _stored(matrix, how, earlier) as body:
                lead = _race(body, Run(result.summary, wall=seconds(result) + 2), peers)
        earlier = result
    usual = statistics.median(cold)
    print_row(title, usual, usual / warm[0], usual / statistics.median(warm), usual / statistics.median(warm[4:]), lead)


def _header() -> None:
    print_header("Sequence", "cold, s", "× cold: the first warm solve", "the median", "the last five", "× fastest peer")


def solid(_: Path) -> None:
    """Each step makes one region 2% stiffer."""
    stiffness, mass, places = drilled(44, 30, 28)
    change, how = (
        drilled(44, 30, 28, stiffening=0.02)[0] - stiffness,
        {"mass": mass, "coordinates": places, "count": 20},
    )

    _header()
    for title, check in (("Solid, probed", "probe"), ("Solid, proven", "auto")):
        peers = ("lobpcg gamg", "primme DYNAMIC", "primme LOBPCG_OrthoBasis") * (check == "probe")
        matrices = (stiffness + step * change for step in range(PROBLEMS))
        _sequence(title, matrices, {**how, "completeness": check}, peers)


def small_solid(_: Path) -> None:
    """The same where a factorization is the faster."""
    stiffness, mass = drilled(28, 20, 18)[:2]
    change = drilled(28, 20, 18, stiffening=0.02)[0] - stiffness
    _header()
    _sequence(
        "Small solid, proven", (stiffness + step * change for step in range(PROBLEMS)), {"mass": mass, "count": 20}
    )


def _hamiltonians(is_steady: bool) -> Iterator[Any]:
    """The potential changes by 1%, then by 0.3%, and so on: in proportion, or under a new smooth mask each time."""
    matrix = eed_mpi.read_matrix("hamiltonian:20", comm=MPI.COMM_SELF).block
    potential, random = matrix.diagonal() - matrix.diagonal().max(), np.random.default_rng(0)
    for step in range(PROBLEMS):
        yield matrix
        mask = (
            1 if is_steady else np.cos(random.uniform(5, 20) * np.linspace(0, 1, len(potential)) + random.uniform(0, 7))
        )
        matrix = matrix + sp.diags(0.01 * 0.3**step * mask * potential)


def hamiltonian(_: Path) -> None:
    _header()
    peers = ("primme DYNAMIC", "primme LOBPCG_OrthoBasis_Window", "lobpcg plain")
    _sequence("Hamiltonian, steady changes", _hamiltonians(True), {"count": 200}, peers)
    _sequence("Hamiltonian, unrelated changes", _hamiltonians(False), {"count": 200})


def useless(_: Path) -> None:
    print_header("Problem", "× no start: random vectors", "the modes of another matrix")
    stiffness, mass, places = drilled(28, 20, 18)
    for title, matrix, how in (
        ("Hamiltonian, 200 states", next(_hamiltonians(True)), {"count": 200}),
        ("Solid, by factorization", stiffness, {"mass": mass, "count": 20}),
        (
            "Solid, by multigrid",
            stiffness,
            {"mass": mass, "count": 20, "coordinates": places, "preconditioner": "multigrid"},
        ),
    ):
        n, count = matrix.shape[0], how["count"]
        other = eed_mpi.solve(matrix + sp.diags(matrix.diagonal() * 0.05 * (np.arange(n) > n / 2)), **how)
        starts = (None, np.random.default_rng(0).standard_normal((count, n)).T, other)
        times = np.median(
            [[seconds(eed_mpi.solve(matrix, start=start, **how)) for start in starts] for _ in range(3)], 0
        )
        print_row(title, *(times[1:] / times[0]).tolist())


def two_ranks(_: Path) -> None:
    """The first started solve, from a file of vectors. PRIMME's Python interface runs on one rank only."""
    print_header("Two ranks", "seconds", "× SLEPc's LOBPCG")
    (stiffness, mass, places), stiffer = drilled(44, 30, 28), drilled(44, 30, 28, stiffening=0.02)[0]
    for title, (first, second), how, peer in (
        ("Solid, probed", (stiffness, stiffer), {"mass": mass, "coordinates": places, "count": 20}, "lobpcg gamg"),
        ("Hamiltonian", islice(_hamiltonians(True), 2), {"count": 200}, "lobpcg plain"),
    ):
        with _stored(second, how, eed_mpi.solve(first, completeness="probe", **how)) as body:
            own = ours(*body.arguments(how["count"], "--completeness", "probe", "--start", str(body.start)), ranks=2)
            print_row(title, own.seconds, _race(body, own, (peer,), ranks=2))


if __name__ == "__main__":
    with redirect_stdout(io.StringIO() if MPI.COMM_WORLD.rank else sys.stdout):
        run_studies(__doc__, solid, small_solid, hamiltonian, useless, *[two_ranks] * (MPI.COMM_WORLD.size == 1))
