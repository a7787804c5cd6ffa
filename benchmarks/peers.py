"""Runs one peer on one problem and prints its time and eigenvalues as JSON. measure.py starts it.

A peer is named by a key of PEERS and its settings, as in "slicing amd 80".
Each peer gets the true count and the ends of the spectrum for free, and the same residual tolerance.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse.linalg
from problems import TOL, symmetric_inverse

import eed_mpi

# isort: split
from petsc4py import PETSc
from slepc4py import SLEPc

INVERT = "-st_type sinvert -st_ksp_type preonly -st_pc_type cholesky"
FACTORS = {
    "mumps": "-st_pc_factor_mat_solver_type mumps -st_mat_mumps_icntl_13 1",
    "cholmod": "-st_pc_factor_mat_solver_type cholmod",
    **{order: f"-st_pc_factor_mat_ordering_type {order}" for order in ("nd", "amd", "rcm")},
}


@dataclass(frozen=True)
class Task:
    csr: Any
    petsc: Any
    upper: float
    count: int
    lowest: float
    anorm: float
    lower: float | None = None
    mass_csr: Any = None
    mass_petsc: Any = None

    @property
    def below(self) -> float:
        """The lower end, or a point a little under the spectrum."""
        return self.lowest - 0.05 * (self.upper - self.lowest) if self.lower is None else self.lower

    @property
    def shift(self) -> float:
        return self.below if self.lower is None else (self.lower + self.upper) / 2

    @property
    def relative_tol(self) -> float:
        """For solvers whose test is relative to the eigenvalue."""
        return TOL * self.anorm / max(abs(self.upper), abs(self.lowest))


def slepc(task: Task, options: str) -> np.ndarray:
    PETSc.Options().insertString(options)
    eps = SLEPc.EPS().create()
    eps.setOperators(task.petsc, task.mass_petsc)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP if task.mass_petsc is None else SLEPc.EPS.ProblemType.GHEP)
    eps.setFromOptions()
    eps.solve()
    vector = task.petsc.createVecRight()
    for number in range(min(1, eps.getConverged())):  # SLEPc finishes its vectors only when one is asked for
        eps.getEigenvector(number, vector)
    return np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])


def krylov_schur(task: Task, spare: int = 0) -> np.ndarray:
    """`spare` is the basis beyond the count; by default SLEPc takes the count again."""
    basis = f"-eps_ncv {task.count + spare}" * bool(spare)
    return slepc(task, f"-eps_smallest_real -eps_nev {task.count} -eps_conv_abs -eps_tol {TOL * task.anorm} {basis}")


def slicing(task: Task, factor: str, pairs: int = 40) -> np.ndarray:
    """`pairs` is what it seeks at each shift."""
    interval = f"-eps_interval {task.below},{task.upper} -eps_krylovschur_nev {pairs}"
    return slepc(task, f"{interval} -eps_tol {TOL} {INVERT} {FACTORS[factor]}")


def shift_invert(task: Task, factor: str) -> np.ndarray:
    return slepc(task, f"-eps_target {task.shift} -eps_nev {task.count} -eps_tol {TOL} {INVERT} {FACTORS[factor]}")


def scipy_invert(task: Task, order: str = "default") -> np.ndarray:
    inverse = symmetric_inverse(task.csr, task.mass_csr, task.shift) if order == "symmetric" else None
    return scipy.sparse.linalg.eigsh(task.csr.tocsc(), task.count, task.mass_csr, task.shift, tol=TOL, OPinv=inverse)[0]


def scipy_plain(task: Task, spare: int = 0) -> np.ndarray:
    basis = task.count + spare if spare else None
    return scipy.sparse.linalg.eigsh(task.csr, task.count, which="SA", tol=task.relative_tol, ncv=basis)[0]


def polynomial_filter(task: Task, degree: int = 100, spare: int = 0) -> np.ndarray:
    # The filter must lie inside the range, so the range starts below the spectrum.
    ends, basis = f"{2 * task.below - task.lowest},{1.01 * task.anorm}", f"-eps_ncv {task.count + spare}" * bool(spare)
    interval = f"-eps_interval {task.below},{task.upper} -eps_nev {task.count} -eps_tol {TOL} {basis}"
    return slepc(task, f"{interval} -st_type filter -st_filter_range {ends} -st_filter_degree {degree}")


def primme_method(task: Task, method: str = "PRIMME_DYNAMIC") -> np.ndarray:
    import primme

    return primme.eigsh(task.csr, task.count, which="SA", tol=TOL, aNorm=task.anorm, method=method)[0]


PEERS: dict[str, Callable[..., np.ndarray]] = {
    "krylov-schur": krylov_schur,
    "slicing": slicing,
    "invert": shift_invert,
    "filter": polynomial_filter,
    "eigsh": scipy_plain,
    "eigsh-invert": scipy_invert,
    "primme": primme_method,
}


def main() -> None:
    request = json.loads(sys.argv[2])
    matrix = eed_mpi.read_matrix(request.pop("matrix"), laplacian=request.pop("laplacian"))
    if name := request.pop("mass"):
        mass = eed_mpi.read_matrix(name)
        request |= {"mass_csr": mass.block, "mass_petsc": mass.to_petsc()}
    task = Task(matrix.block, None if matrix.is_complex else matrix.to_petsc(), **request)
    started = time.perf_counter()
    peer, *settings = sys.argv[1].split()
    values = PEERS[peer](task, *(int(word) if word.isdigit() else word for word in settings))
    print(json.dumps({"seconds": {"solve": time.perf_counter() - started}, "eigenvalues": sorted(values.tolist())}))


if __name__ == "__main__":
    main()
