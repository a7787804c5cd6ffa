"""Has PETSc's GAMG build the levels of smoothed aggregation, and takes their matrices out of it."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from eed_mpi.kernels.block_matrix import tile_side
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.runtime.job import PREFIX, petsc_options

_COARSEST_ROWS = 600
_STALE = 0.25  # of its diagonal entry, by which a row may change before the levels are built again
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
    """This rank's rows, in tiles."""

    offsets: Indices  # of the level's rows among the ranks
    matrix: Any
    prolongator: Any  # to the next finer level, in single precision


@dataclass(frozen=True)
class Hierarchy:
    levels: list[CoarseLevel]  # from the finest down
    node_size: int  # of those levels
    sketch: Floats  # of the matrix that it was built for

    @property
    def bytes(self) -> int:
        parts = (part for level in self.levels for part in (level.matrix, level.prolongator))
        return sum(part.data.nbytes + part.indices.nbytes for part in parts)

    def suits(self, matrix: Matrix) -> bool:
        """Whether no row has changed by much. A preconditioner need not be exact. Collective."""
        return matrix.rows.first(np.abs(sketch_of(matrix) - self.sketch) > _STALE * np.abs(matrix.diagonal())) is None


def sketch_of(matrix: Matrix) -> Floats:
    """Its product with fixed random signs. Collective."""
    return Ghosts(matrix.rows, matrix.block).multiply(np.sign(matrix.rows.random(0, 0, 0, 12)))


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


def _own_tiles(petsc: PETSc.Mat, side: int, dtype: Any) -> Any:
    """Destroys this reference to it."""
    rows = scipy.sparse.csr_matrix(petsc.getValuesCSR()[::-1], (petsc.getLocalSize()[0], petsc.getSize()[1]), dtype)
    petsc.destroy()
    return rows.tobsr((side, side)) if side > 1 and rows.shape[0] else rows


def _level(solver: PETSc.PC, number: int, finer_size: int, size: int) -> CoarseLevel:
    smoother = solver.getMGSmoother(number)
    operator, same = smoother.getOperators()
    offsets = operator.getOwnershipRanges()
    for item in (smoother, same):
        item.destroy()
    prolongator = _own_tiles(solver.getMGInterpolation(number + 1), tile_side(finer_size, size), np.float32)
    return CoarseLevel(offsets, _own_tiles(operator, tile_side(size), float), prolongator)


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
        numbers, size = range(solver.getMGLevels() - 1)[::-1], len(near_null)
        return [_level(solver, number, node_size if number == numbers[0] else size, size) for number in numbers]
