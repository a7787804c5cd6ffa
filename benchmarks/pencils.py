"""200 modes of K x = λ M x, beside SLEPc's slicing, SLEPc's shift-invert and SciPy's eigsh."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from measure import against, ours, run_studies
from problems import Problem, in_a_gap

MODES = 200


def _compare(stiffness: str, mass: str, peers: tuple[str, ...], folder: Path, cap: float) -> None:
    whole = Problem(stiffness, np.inf, mass=mass)
    if (values := whole.known_eigenvalues(folder)) is None:
        values = np.array(ours(stiffness, "--mass", mass, "--count", str(MODES + 8)).report["eigenvalues"])
    problem, truth = in_a_gap(whole, values, MODES)
    against(problem, peers, folder, cap=cap, truth=truth)


def square(folder: Path) -> None:
    _compare(
        "stiffness:200x200", "mass:200x200", ("slicing amd", "invert cholmod", "eigsh-invert symmetric"), folder, 3
    )


def cube(folder: Path) -> None:
    _compare(
        "stiffness:40x40x40", "mass:40x40x40", ("slicing mumps", "invert mumps", "eigsh-invert symmetric"), folder, 2.05
    )


def solid(folder: Path) -> None:
    """The example's free bar, with 51,219 freedoms."""
    import skfem

    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    from vibration_modes import assemble

    with tempfile.TemporaryDirectory() as scratch:
        files = [f"{scratch}/{name}.npz" for name in "KM"]
        for file, matrix in zip(files, assemble((270, 8, 6), skfem.ElementHex1())[1:], strict=True):
            scipy.sparse.save_npz(file, (matrix + matrix.T) / 2, compressed=False)
        _compare(*files, ("slicing mumps", "invert mumps", "invert cholmod", "eigsh-invert symmetric"), folder, 1.3)


if __name__ == "__main__":
    run_studies(__doc__, square, cube, solid)
