"""Runs one peer on a stored model, and prints its time and eigenvalues as JSON. solids.py starts it.

A peer is told where the spectrum starts. An iterative one gets the rigid-body modes and our residual tolerance.
Shift-invert keeps SLEPc's own tolerance of 1e-8.
"""

import json
import sys
import time
from typing import Any

import eed_mpi  # noqa: F401  (it finds PETSc)

# isort: split
import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from slepc4py import SLEPc

WORLD = PETSc.COMM_WORLD
DIRECT = ("invert", "slicing")
PRECONDITIONERS = {
    "plain": "-st_pc_type none",
    "jacobi": "-st_pc_type jacobi",
    "gamg": "-st_pc_type gamg -st_pc_gamg_coarse_eq_limit 600",
    "hypre": "-st_pc_type hypre -st_pc_hypre_boomeramg_strong_threshold 0.5 -st_pc_hypre_boomeramg_coarsen_type HMIS "
    "-st_pc_hypre_boomeramg_interp_type ext+i -st_pc_hypre_boomeramg_P_max 4 -st_pc_hypre_boomeramg_agg_nl 1",
}


def own_rows(n: int, size: int) -> slice:
    return slice(*(size * (n // size * rank // WORLD.size) for rank in (WORLD.rank, WORLD.rank + 1)))


def as_petsc(file: str, size: int) -> PETSc.Mat:
    whole = sp.load_npz(file)
    own = whole[own_rows(whole.shape[0], size)] if WORLD.size > 1 else whole
    matrix = PETSc.Mat().createAIJ((own.shape,) * 2, size, csr=(own.indptr, own.indices, own.data))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def by_slepc(task: dict[str, Any], method: str, helper: str, places: Any, size: int) -> tuple[float, list[float]]:
    matrices = [as_petsc(file, 1 if method in DIRECT else size) for file in (task["stiffness"], task["mass"]) if file]
    options = f"-eps_nev {task['count']} -eps_target {task['shift']} -st_ksp_type preonly "
    if method == "slicing":
        options = f"-eps_interval {task['shift']},{task['upper']} -st_ksp_type preonly -st_mat_mumps_icntl_13 1 "
    if method in DIRECT:
        options += f"-st_type sinvert -st_pc_type cholesky -st_pc_factor_mat_solver_type {helper} -eps_tol 1e-8"
    else:
        options += f"-eps_type {method} -eps_conv_abs -eps_tol {task['residual']} {PRECONDITIONERS[helper]} "
        options += "-eps_max_it 1000000 "  # only the clock stops it
        if size == 3:
            own = PETSc.Vec().createWithArray(places.ravel()[own_rows(places.size, 3)], bsize=3)
            matrices[0].setNearNullSpace(PETSc.NullSpace().createRigidBody(own))
    vectors = np.load(task["start"])[slice(*matrices[0].getOwnershipRange())].T if task["start"] else []
    start = [PETSc.Vec().createWithArray(part.copy()) for part in vectors]
    started = time.perf_counter()
    PETSc.Options().insertString(options)
    eps = SLEPc.EPS().create()
    eps.setOperators(*matrices)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP if task["mass"] else SLEPc.EPS.ProblemType.HEP)
    eps.setFromOptions()
    if method not in DIRECT:
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.getST().setPreconditionerMat(matrices[0])
    eps.setInitialSpace(start)
    eps.solve()
    eps.getEigenvector(0, matrices[0].createVecRight())  # SLEPc finishes its vectors only when one is asked for
    return started, [eps.getEigenvalue(number).real for number in range(eps.getConverged())]


def by_scipy(task: dict[str, Any], places: Any, size: int) -> tuple[float, list[float]]:
    import pyamg
    from scipy.sparse.linalg import lobpcg

    stiffness, mass, modes = sp.load_npz(task["stiffness"]), task["mass"] and sp.load_npz(task["mass"]), None
    if size == 3:
        axes = np.eye(3)
        modes = np.transpose([*np.tile(axes, len(places)), *(np.cross(axis, places).ravel() for axis in axes)])
    started = time.perf_counter()
    stiffness = stiffness.tobsr((3, 3)) if size == 3 else stiffness
    definite = (
        stiffness - task["shift"] * (sp.eye(task["rows"]) if mass is None else mass) if task["shift"] else stiffness
    )
    cycle = pyamg.smoothed_aggregation_solver(definite, modes, max_coarse=200).aspreconditioner()
    start = np.random.default_rng(0).standard_normal((stiffness.shape[0], task["count"] + 4))
    return started, lobpcg(stiffness, start, mass, cycle, tol=task["residual"], maxiter=200, largest=False)[0].tolist()


def by_primme(task: dict[str, Any], method: str, places: Any) -> tuple[float, list[float]]:
    """From the start, and for a solid with GAMG."""
    import primme
    from scipy.sparse.linalg import LinearOperator

    stiffness, mass, cycle = sp.load_npz(task["stiffness"]), task["mass"] and sp.load_npz(task["mass"]), None
    start, matrix = np.load(task["start"]), as_petsc(task["stiffness"], 1 if places is None else 3)
    started = time.perf_counter()
    if places is not None:
        matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(places.ravel(), bsize=3)))
        solver, (x, y) = PETSc.PC().create(), matrix.createVecs()
        solver.setOperators(matrix)
        solver.setType("gamg")
        cycle = LinearOperator(
            stiffness.shape, lambda vector: x.setArray(vector) or solver.apply(x, y) or y.array.copy()
        )
    how = {"tol": task["residual"] / task["anorm"], "aNorm": task["anorm"], "method": f"PRIMME_{method}"}
    return started, primme.eigsh(stiffness, task["count"], mass, which="SA", v0=start, OPinv=cycle, **how)[0].tolist()


def main() -> None:
    (method, helper), task = sys.argv[1].split(), json.loads(sys.argv[2])
    places = task["coordinates"] and np.load(task["coordinates"])
    size = task["rows"] // len(places) if task["coordinates"] else 1
    if method == "primme":
        started, values = by_primme(task, helper, places)
    elif helper == "pyamg":
        started, values = by_scipy(task, places, size)
    else:
        started, values = by_slepc(task, method, helper, places, size)
    if WORLD.rank == 0:
        print(json.dumps({"seconds": {"solve": time.perf_counter() - started}, "eigenvalues": sorted(values)}))


if __name__ == "__main__":
    main()
