"""A few pairs: a call to `solve` beside SciPy's best call, in one warm process, and an operator's products."""

import json
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import eed_mpi

# isort: split
import numpy as np
import scipy.sparse as sp
from measure import matched, print_header, print_row, run_studies
from problems import TOL, grid, symmetric_inverse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh
from threadpoolctl import threadpool_limits

COUNTS = (1, 6, 20)
ALLOWANCE = 0.025  # seconds
_SHORT_ROWS = 20  # entries a row, beyond which SuperLU takes far longer than plain Lanczos


def matrices(folder: Path) -> Iterator[tuple[str, Any]]:
    listed = json.loads((folder / "expected.json").read_text()) if folder.is_dir() else {}
    for name, facts in listed.items():
        yield name, eed_mpi.read_matrix(folder / name, laplacian=facts["laplacian"]).block
    for name in ("laplace:3000", "laplace:300x300"):
        yield name, eed_mpi.read_matrix(name).block


def graph_laplacian(first: np.ndarray, second: np.ndarray) -> Any:
    edges = sp.coo_matrix((np.ones(len(first)), (first, second)), (1 + max(first.max(), second.max()),) * 2)
    return laplacian(edges + edges.T).tocsr()


def misleading_matrices() -> Iterator[tuple[str, Any]]:
    """Each has a pattern or a spectrum that looks harder, or easier, than it is."""
    random, children, mesh = np.random.default_rng(0), np.arange(1, 250_000), sp.triu(grid(300, 301), 1).tocoo()
    yield "A random tree, 250,000 nodes", graph_laplacian(children, random.integers(0, children))
    spokes, hubs = random.choice(90_300, 10_000, replace=False), 90_300 + random.integers(0, 20, 10_000)
    yield "A 300 × 301 mesh with 20 hubs", graph_laplacian(np.r_[mesh.row, spokes], np.r_[mesh.col, hubs])
    stiff = sp.diags(1e4 * np.isin(np.arange(60_200), random.choice(60_200, 30)))
    yield "A 200 × 301 grid with 30 stiff rows", (grid(200, 301) + stiff).tocsr()
    yield "A chain of 200,000", grid(200_000)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    return (answer := call(), time.perf_counter() - started)[1], answer


def inverted(matrix: Any, count: int, shift: float, symmetric: bool) -> np.ndarray:
    inverse = symmetric_inverse(matrix, None, shift) if symmetric else None
    return eigsh(matrix, count, sigma=shift, tol=TOL, OPinv=inverse)[0]


def plain(matrix: Any, count: int, tol: float, basis: int | None) -> np.ndarray:
    try:
        return eigsh(matrix, count, which="SA", tol=tol, ncv=basis, maxiter=60)[0]
    except ArpackNoConvergence:
        return np.empty(0)


def scipy_calls(matrix: Any, count: int, values: np.ndarray, anorm: float) -> dict[str, Callable[[], np.ndarray]]:
    """SciPy is told where the spectrum starts, and plain Lanczos gets our residual tolerance if that is the looser."""
    shift = values[0] - 0.05 * (values[-1] - values[0])
    calls = {}
    if values[-1] - values[0] > 1e-3 * anorm:
        tol = min(1e-4, TOL * anorm / np.abs(values[:count]).max())
        calls = {f"ncv={ncv or 'default'}": partial(plain, matrix, count, tol, ncv) for ncv in (None, 2 * count + 40)}
    if not calls or matrix.nnz < _SHORT_ROWS * matrix.shape[0]:
        calls["sigma"] = partial(inverted, matrix, count, shift, False)
        calls["sigma, symmetric order"] = partial(inverted, matrix, count, shift, True)
    return calls


def _compare(named: Iterator[tuple[str, Any]]) -> None:
    print_header("Matrix", "pairs", "ours, ms", "SciPy's best, ms", "which is", "within 25 ms", "proven")
    for name, matrix in named:
        reference = eed_mpi.solve(matrix, count=max(COUNTS))
        values, anorm = reference.eigenvalues, reference.summary["anorm"]
        for count in COUNTS:
            rivals = scipy_calls(matrix, count, values, anorm)
            first = {label: timed(call) for label, call in rivals.items()}
            right = [label for label in rivals if matched(first[label][1].tolist(), values[:count], anorm) == count]
            best = min(right or rivals, key=lambda label: first[label][0])
            solve = partial(eed_mpi.solve, matrix, count=count)
            rounds = [(timed(solve), timed(rivals[best])) for _ in range(5 if first[best][0] < 0.3 else 2)]
            ours, theirs = (statistics.median(seconds for seconds, _ in side) for side in zip(*rounds, strict=True))
            within, proven = ours <= theirs + ALLOWANCE, rounds[0][0][1].proven
            label = best if right else f"{best}; it misses some"
            cells = (round(1e3 * ours), round(1e3 * theirs), label, "yes" if within else "**no**")
            print_row(name, count, *cells, "yes" if proven else "no")


def calls(folder: Path) -> None:
    _compare((f"`{name}`", matrix) for name, matrix in matrices(folder))


def shapes(_: Path) -> None:
    _compare(misleading_matrices())


class Counting(LinearOperator):
    def __init__(self, matrix: Any) -> None:
        super().__init__(float, matrix.shape)
        self.matrix, self.products = matrix, 0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.matrix @ x


def products(folder: Path) -> None:
    n = 20_000
    separated = {"a diagonal with 30 outliers": sp.diags(np.r_[-np.arange(31.0, 1, -1), np.linspace(1, 10, n - 30)])}
    wanted = ("Si2.mat", "SiH4.mat", "Si10H16.mat", "hangGlider_2.mtx")
    print_header("As an operator", "pairs", "our products", "the probe's", "SciPy's", "ratio before the probe")
    for name, matrix in (*separated.items(), *(pair for pair in matrices(folder) if pair[0] in wanted)):
        for count in COUNTS:
            ours, theirs = Counting(matrix), Counting(matrix)
            probing = eed_mpi.solve(ours, count=count).summary["work"]["probe_matvecs"]
            eigsh(theirs, count, which="SA", tol=TOL, v0=np.random.default_rng(0).standard_normal(matrix.shape[0]))
            before = ours.products - probing
            print_row(name, count, before, probing, theirs.products, before / theirs.products)


if __name__ == "__main__":
    with threadpool_limits(1):
        run_studies(__doc__, calls, shapes, products)
