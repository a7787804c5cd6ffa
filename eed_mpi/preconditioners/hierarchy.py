"""Has PETSc's GAMG build the levels of smoothed aggregation, and takes their matrices out of it."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import scipy.sparse
from petsc4py import PETSc

from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.runtime.job import PREFIX, petsc_options

_COARSEST_ROWS = 600
_SETTINGS = {
    "pc_gamg_coarse_eq_limit": _COARSEST_ROWS,
    "pc_gamg_threshold": -1,
    "pc_gamg_esteig_ksp_max_it": 6,
    # GAMG's own smoothers are never applied, so none is prepared.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


@dataclass(frozen=True)
class CoarseLevel:
    matrix: Matrix
    prolongator: Any  # to the next finer level: this rank's rows of it, and of its transpose
    restrictor: Any


def _as_petsc(matrix: Matrix, node_size: int) -> PETSc.Mat:
    """On one rank it shares the matrix's memory. Collective."""
    rows, block = matrix.rows, matrix.block
    csr = (block.indptr.astype(PETSc.IntType, copy=False), block.indices.astype(PETSc.IntType, copy=False), block.data)
    sizes = ((rows.size, rows.n),) * 2
    if rows.comm.size == 1:
        petsc = PETSc.Mat().createAIJWithArrays(sizes, csr, bsize=node_size, comm=rows.comm)
    else:
        petsc = PETSc.Mat().createAIJ(sizes, bsize=node_size, csr=csr, comm=rows.comm)
    for option in (PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SYMMETRY_ETERNAL, PETSc.Mat.Option.SPD):
        petsc.setOption(option, True)
    return petsc


def _own_rows(petsc: PETSc.Mat) -> Any:
    """Destroys this reference to it."""
    rows = scipy.sparse.csr_matrix(petsc.getValuesCSR()[::-1], (petsc.getLocalSize()[0], petsc.getSize()[1]))
    petsc.destroy()
    return rows


def _level(solver: PETSc.PC, number: int, rows: Rows) -> CoarseLevel:
    smoother, prolongator = solver.getMGSmoother(number), solver.getMGInterpolation(number + 1)
    operator, same = smoother.getOperators()
    layout, restrictor = Rows(rows.comm, operator.getOwnershipRanges()), _own_rows(prolongator.transpose(PETSc.Mat()))
    for item in (smoother, same):
        item.destroy()
    block = _own_rows(operator)
    return CoarseLevel(Matrix(layout, block, rows.comm.allreduce(block.nnz), ""), _own_rows(prolongator), restrictor)


def coarse_levels(matrix: Matrix, node_size: int, near_null: Floats, *, smoothed: bool) -> list[CoarseLevel]:
    """From the finest down. Collective."""
    rows = matrix.rows
    if rows.n <= _COARSEST_ROWS or not len(near_null):
        return []
    with ExitStack() as stack:

        def own(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        petsc, solver = own(_as_petsc(matrix, node_size)), own(PETSc.PC().create(rows.comm))
        vectors = [
            own(PETSc.Vec().createWithArray(vector, (rows.size, rows.n), node_size, rows.comm)) for vector in near_null
        ]
        petsc.setNearNullSpace(own(PETSc.NullSpace().create(False, vectors, rows.comm)))
        # Rotations double the rows of a coarse node, so the first aggregates must then be large.
        shape = {
            "pc_gamg_agg_nsmooths": int(smoothed),
            "pc_gamg_aggressive_coarsening": int(len(near_null) > node_size),
        }
        stack.enter_context(petsc_options({**_SETTINGS, **shape}))
        # On one rank, PᵀAP takes half as long as two plain products as it does in PETSc's usual way.
        stack.enter_context(petsc_options({"matptap_via": "rap"} if rows.comm.size == 1 else {}, ""))
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(petsc)
        solver.setType("gamg")
        solver.setFromOptions()
        solver.setUp()
        return [_level(solver, number, rows) for number in reversed(range(solver.getMGLevels() - 1))]
