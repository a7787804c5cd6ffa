"""Seeded problems and requests of many kinds, for cliffs.py."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from bodies import generated, hull, neighbours
from problems import grid
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

Random = np.random.Generator
Pencil = tuple[Any, Any]  # K, and M or None
_LARGEST_DENSE = 2500  # rows


def _mesh(random: Random, n: int) -> Pencil:
    dimensions = int(random.integers(1, 4))
    return grid(*(round(n ** (1 / dimensions)) + random.integers(0, 3, dimensions))), None


def _shell(_: Random, n: int) -> Pencil:
    side = max(2, round((min(n, 30_000) / 150) ** 0.5))
    return hull(5 * side // 2, side, side, clamped=True)[:2]


def _graph(random: Random, n: int) -> Pencil:
    """Of nearest neighbours, at random, a tree, or with hubs. Its Laplacian, or its adjacency matrix."""
    kind, later = random.integers(4), np.arange(1, n)
    if kind == 0:
        return neighbours(n)[0].tocsr(), None
    first = np.tile(later, 1 if kind == 2 else 3)
    second = (random.random(len(first)) ** (3 if kind == 3 else 1) * first).astype(int)
    edges = sp.csr_matrix((np.ones(len(first)), (first, second)), (n, n))
    return (edges + edges.T if random.random() < 0.4 else laplacian(edges + edges.T).tocsr()), None


def _hamiltonian(_: Random, n: int) -> Pencil:
    return generated(f"hamiltonian:{max(4, round((min(n, 40_000) / 4.2) ** (1 / 3)))}")[:2]


def _spin_chain(random: Random, n: int) -> Pencil:
    """Heisenberg's, in a random field that may be 0."""
    sites, states = round(math.log2(n)), np.arange(2 ** round(math.log2(n)))
    spins = (states[:, None] >> np.arange(sites) & 1) - 0.5
    bonds, fields = spins[:, 1:] * spins[:, :-1], random.choice([0, 0.5, 3]) * random.uniform(-1, 1, sites)
    flips = [sp.csr_matrix((0.5 * (bond < 0), (states, states ^ 3 << site))) for site, bond in enumerate(bonds.T)]
    matrix = reduce(np.add, flips, sp.diags(bonds.sum(axis=1) + spins @ fields)).tocsr()
    matrix.eliminate_zeros()
    return matrix, None


def _gram(random: Random, n: int) -> Pencil:
    n = min(n, _LARGEST_DENSE)
    data = random.standard_normal((round(n * random.uniform(0.3, 1.5)), n)) / np.arange(1, n + 1) ** random.random()
    return data.T @ data, None


def _kernel(random: Random, n: int) -> Pencil:
    points = random.standard_normal((min(n, _LARGEST_DENSE), random.integers(2, 9)))
    return np.exp(-cdist(points, points, "sqeuclidean") / 10 ** random.uniform(-0.5, 1)), None


def _hessian(random: Random, n: int) -> Pencil:
    """A few large eigenvalues, over a decaying bulk of both signs."""
    values = np.arange(1, n + 1.0) ** -random.uniform(0.4, 1.2) * np.where(random.random(n) < 0.8, 1, -0.3)
    mixing = sp.eye(n) + 0.3 * sp.eye(n, format="csr")[random.permutation(n)]
    return (mixing.T @ sp.diags(values) @ mixing).tocsr(), None


PROBLEMS: dict[str, Callable[[Random, int], Pencil]] = {
    "mesh": _mesh,
    "shell": _shell,
    "graph": _graph,
    "Hamiltonian": _hamiltonian,
    "spin chain": _spin_chain,
    "Gram": _gram,
    "kernel": _kernel,
    "Hessian": _hessian,
}
_DECAYING = ("Gram", "kernel", "Hessian")  # whose small eigenvalues nobody asks for


@dataclass(frozen=True)
class Draw:
    problem: str
    stiffness: Any
    mass: Any
    form: str  # "stored", "operator" or "OPinv"
    call: str  # "eigsh", "solve", "command", "interval", "empty", "count" or "start"
    which: str
    k: int
    tol: float

    def __str__(self) -> str:
        what = f"{self.stiffness.shape[0]:,} rows, {self.stiffness.dtype}, {self.form}"
        return f"{self.problem}, {what}: {self.call} {self.which}, k={self.k}, tol={self.tol:g}"

    def as_given(self, matrix: Any) -> Any:
        return matrix if matrix is None or self.form == "stored" else aslinearoperator(matrix)


def draw(seed: int) -> Draw:
    random = np.random.default_rng([seed, 35])
    problem = str(random.choice(list(PROBLEMS)))
    stiffness, mass = PROBLEMS[problem](random, round(200 * 1000 ** (random.random() ** 1.5)))
    n, number = stiffness.shape[0], random.choice(["double", "single", "complex"], p=[0.7, 0.15, 0.15])
    if number == "complex" and mass is None:
        phases = sp.diags(np.exp(2j * np.pi * random.random(n)))
        stiffness = phases @ stiffness @ phases.conj()
    stiffness = (stiffness + stiffness.conj().T) / 2
    stiffness = stiffness.astype(np.float32) if number == "single" and mass is None else stiffness
    form = random.choice(["stored", "operator", "OPinv"], p=[0.55, 0.35, 0.1])
    may_invert = problem in ("mesh", "shell") and n < 30_000
    form = (
        ("stored" if not may_invert else "OPinv")
        if form == "OPinv" or (form == "operator" and mass is not None)
        else form
    )
    calls = {"stored": ["eigsh"] * 4 + ["solve", "command", "interval", "empty", "count", "start"], "OPinv": ["eigsh"]}
    call = str(random.choice(calls.get(form, ["eigsh"] * 4 + ["solve", "interval", "empty"])))
    ends = ["LA"] if problem in _DECAYING else ["SA"] if mass is not None else ["SA", "SA", "LA"]
    which = [*ends, "LM", "LM", *([] if problem in _DECAYING else ["BE", "SM"])] if call == "eigsh" else ends
    k = min(round(200 ** (random.random() ** 1.3)), n // 3, max(1, 2_000_000 // n))
    tol = float(random.choice([0, 0, 0, 1e-3, 1e-6, 1e-12])) if call == "eigsh" else 0.0
    chosen = "LM" if form == "OPinv" else "SA" if mass is not None else str(random.choice(which))
    return Draw(problem, stiffness, mass, str(form), call, chosen, k, tol)
