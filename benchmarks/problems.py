"""The benchmark problems, and their true eigenvalues."""

import json
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

MATRICES = Path(__file__).parents[2] / "shared" / "matrices"
TOL = 1e-8


@dataclass(frozen=True)
class Problem:
    source: str
    upper: float
    laplacian: bool = False
    lower: float | None = None
    mass: str | None = None

    def matrix(self, folder: Path) -> str:
        return self.source if ":" in self.source else str(folder / self.source)

    def is_at_hand(self, folder: Path) -> bool:
        return ":" in self.source or (folder / self.source).exists()

    def arguments(self, folder: Path) -> list[str]:
        lower = [] if self.lower is None else ["--lower", repr(self.lower)]
        mass = [] if self.mass is None else ["--mass", self.mass]
        return [
            self.matrix(folder),
            *mass,
            *lower,
            "--upper",
            repr(self.upper),
            *(["--laplacian"] if self.laplacian else []),
        ]

    def known_eigenvalues(self, folder: Path) -> np.ndarray | None:
        """From a closed form or from the folder's expected.json, if either has them."""
        kind, _, sizes = self.source.partition(":")
        if closed_form := {"laplace": laplace_eigenvalues, "stiffness": element_eigenvalues}.get(kind):
            values = closed_form(*map(int, sizes.split("x")))
            return values[(values <= self.upper) & (values >= (self.lower or 0))]
        listed = folder / "expected.json"
        entry = json.loads(listed.read_text()).get(self.source) if listed.exists() else None
        return np.array(entry["eigenvalues"]) if entry else None


def grid(*sizes: int) -> sp.csr_matrix:
    """The matrix of `laplace:`."""
    return reduce(sp.kronsum, [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)) for size in sizes[::-1]]).tocsr()


def symmetric_inverse(matrix: Any, mass: Any, shift: float) -> LinearOperator:
    """SuperLU with its settings for a symmetric matrix, which fill half as much as those that `eigsh` gives it."""
    shifted = sp.csc_matrix(matrix - shift * (sp.eye(matrix.shape[0]) if mass is None else mass))
    factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
    return LinearOperator(matrix.shape, factor.solve, dtype=shifted.dtype)


def laplace_eigenvalues(*sizes: int) -> np.ndarray:
    lines = [4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2 for size in sizes]
    return np.sort(reduce(np.add.outer, lines), axis=None)


def element_eigenvalues(*sizes: int) -> np.ndarray:
    cosines = [np.cos(np.pi * np.arange(1, size + 1) / (size + 1)) for size in sizes]
    return np.sort(reduce(np.add.outer, [6 * (1 - cosine) / (2 + cosine) for cosine in cosines]), axis=None)


def in_a_gap(problem: Problem, values: np.ndarray, count: int) -> tuple[Problem, np.ndarray]:
    """The problem up to the first clear gap after this many of its values, and those below the gap."""
    count += int(np.argmax(np.diff(values[count - 1 :]) > 1e-5 * values[count]))
    return replace(problem, upper=float(values[count - 1 : count + 1].mean())), values[:count]


def lowest(count: int, *sizes: int) -> Problem:
    """A Laplacian, up to the first clear gap after this many eigenvalues."""
    values = laplace_eigenvalues(*sizes)
    count += int(np.argmax(np.diff(values[count - 1 :]) > 1e-12))
    return Problem("laplace:" + "x".join(map(str, sizes)), float(values[count - 1] + values[count]) / 2)


PROBLEMS = {
    "laplace2d": Problem("laplace:200x200", 0.07),
    "worms20": Problem("worms20_10NN.mat", 0.05, laplacian=True),
    "Si10H16": Problem("Si10H16.mat", 1.0),
    "laplace3d": Problem("laplace:40x40x40", 0.4),
    "hamiltonian": Problem("hamiltonian:20", 1.77),
}
