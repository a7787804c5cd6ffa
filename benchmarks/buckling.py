"""Six load factors of a solid column, beside SciPy's buckling mode, for reference loads of very different sizes."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from measure import print_header, print_row, run_studies
from problems import symmetric_inverse
from scipy.sparse.linalg import eigsh

import eed_mpi

CELLS = (100, 10, 9)


def column() -> tuple[Any, Any]:
    """K, and G for a stress along x that is compressive but for one fifth of the section."""
    stiffness = eed_mpi.read_matrix("solid:" + "x".join(map(str, CELLS))).block
    slopes = [sp.diags([-1.0, 1.0], [0, 1], (cells, cells + 1)) for cells in CELLS]
    stresses = [np.where(np.arange(CELLS[1]) < CELLS[1] // 5, 1.0, -1.0), np.ones(CELLS[2])]
    sections = [
        abs(slope).T @ sp.diags(stress / 4) @ abs(slope) + slope.T @ sp.diags(stress / 12) @ slope
        for slope, stress in zip(slopes[1:], stresses, strict=True)
    ]
    along = (slopes[0].T @ slopes[0]).tocsr()[1:, 1:]
    return stiffness, sp.kron(sp.kron(along, sp.kron(*sections)), sp.eye(3)).tocsr()


def loads(_: Path) -> None:
    """SciPy is told a shift just under the first factor, and gets a symmetric ordering."""
    print_header("Load, × the critical one", "rows", "seconds", "factorizations", "× SciPy")
    stiffness, geometric = column()
    critical = eed_mpi.solve(stiffness, buckling=geometric, count=1).eigenvalues[0]
    for load in (1e-6, 1.0, 1e6):
        ours = eed_mpi.solve(stiffness, buckling=(scaled := load * critical * geometric), count=6)
        started, shift = time.perf_counter(), 0.9 / load
        inverse = symmetric_inverse(stiffness, -scaled, shift)
        theirs = eigsh(stiffness, 6, -scaled, shift, "LA", tol=1e-8, OPinv=inverse, mode="buckling")[0]
        seconds, summary = time.perf_counter() - started, ours.summary
        assert ours.proven and np.allclose(np.sort(theirs), ours.eigenvalues, rtol=1e-6, atol=0)
        print_row(
            load,
            f"{summary['n']:,}",
            summary["seconds"]["total"],
            summary["factorizations"],
            seconds / summary["seconds"]["total"],
        )


if __name__ == "__main__":
    run_studies(__doc__, loads)
