"""200 pairs of a complex lattice, beside the real one of the same shape and SciPy's eigsh."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from measure import against, ours, print_runs, run_studies
from problems import PROBLEMS, Problem, in_a_gap

SIDE, PAIRS = 200, 200


def magnetic_laplacian(flux: float) -> sp.csr_matrix:
    """`laplace:200x200` with this much of a flux quantum through each cell."""
    step = sp.eye(SIDE, k=1)
    hops = sp.kron(step, sp.eye(SIDE)) + sp.kron(sp.diags(np.exp(2j * np.pi * flux * np.arange(SIDE))), step)
    return (4 * sp.eye(SIDE**2) - hops - hops.conj().T).tocsr()


def flux(folder: Path) -> None:
    """With 40 flux quanta in all: Landau levels of nearly equal eigenvalues, and edge states between them."""
    with tempfile.TemporaryDirectory() as scratch:
        sp.save_npz(file := f"{scratch}/lattice.npz", magnetic_laplacian(0.001), compressed=False)
        values = np.array(ours(file, "--count", str(PAIRS + 20)).report["eigenvalues"])
        problem, truth = in_a_gap(Problem(file, np.inf), values, PAIRS)
        own = against(problem, ("eigsh-invert symmetric", "eigsh"), folder, truth=truth)
    print_runs("eed-mpi, with no flux", [ours(*PROBLEMS["laplace2d"].arguments(folder)) for _ in range(3)], own)


if __name__ == "__main__":
    run_studies(__doc__, flux)
