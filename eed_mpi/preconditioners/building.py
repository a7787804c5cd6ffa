"""Puts a problem in block form, with the preconditioner that the planner has chosen."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.kernels.block_matrix import BlockMatrix, tile_side
from eed_mpi.kernels.ordering import node_order
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.scaling import combined
from eed_mpi.preconditioners.hierarchy import Hierarchy, coarse_levels, sketch_of
from eed_mpi.preconditioners.multigrid import Multigrid
from eed_mpi.preconditioners.near_null import near_null_vectors
from eed_mpi.preconditioners.users import UsersPreconditioner
from eed_mpi.problems.block_form import BlockForm, in_order
from eed_mpi.problems.problem import Problem

Preconditioner = Callable[[Floats, Floats], None]  # writes its product with a block into the second


def _shifted(problem: Problem, shift: float) -> Any:
    """K − shift·M. Collective."""
    rows = problem.rows
    unit = Matrix(rows, diagonal_block(np.ones(rows.size), rows), rows.n, "")
    return combined(1.0, problem.matrix, -shift, problem.mass_matrix or unit)


def build_preconditioner(problem: Problem, users: Any, shift: float) -> tuple[BlockForm, Preconditioner]:
    """The user's if there is one, and else multigrid for K − shift·M. Collective."""
    rows, size, order = problem.rows, problem.mesh.node_size, None
    if problem.stored and isinstance(problem.matrix, Matrix):
        order = node_order(problem.matrix.block, rows, size)
        if rows.comm.allreduce(order is not None, MPI.LOR) and order is None:
            order = np.arange(rows.size)
    stiffness = in_order(problem.matrix, order)
    if users is not None:
        return (form := BlockForm(problem, size, order, stiffness)), UsersPreconditioner(form, users)
    matrix = in_order(_shifted(problem, shift), order) if shift else stiffness
    assert isinstance(matrix, Matrix)
    setup = problem.given.setup
    if setup.hierarchy is None or not setup.hierarchy.suits(matrix):
        near_null = near_null_vectors(problem, max(1, size // (1 + problem.is_complex)))
        near_null = near_null if order is None else near_null.take(order, axis=1)
        # GAMG's own memory is given back before the blocks take theirs.
        levels = coarse_levels(matrix, size, near_null, smoothed=problem.mesh.is_local)
        setup.hierarchy = Hierarchy(levels, len(near_null), sketch_of(matrix))
    form = BlockForm(problem, size, order, stiffness)
    tiled = BlockMatrix(matrix.block, rows, tile_side(size)) if shift else form.stiffness
    return form, Multigrid(matrix, tiled, size, setup.hierarchy)
