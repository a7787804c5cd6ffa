"""Wraps operators that are known only by their product, and tests them for symmetry."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.checks import check_real
from eed_mpi.matrices.limits import check_shape
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.parallel import callers_code, together

_ROUNDING_ASYMMETRY = 1e-11
_TEST_VECTORS = 3


def of_petsc_shell(shell: PETSc.Mat, layout: Rows) -> MatrixFree:
    """Collective."""

    def multiply(x: Floats, out: Floats) -> None:
        vectors = [
            PETSc.Vec().createWithArray(part, (layout.size, layout.n), comm=shell.comm) for part in (x.copy(), out)
        ]
        with callers_code(layout.comm, "The matrix's product", uses_petsc=True):
            shell.mult(*vectors)
        for vector in vectors:
            vector.destroy()

    return _tested(MatrixFree(layout, multiply, "PETSc shell"))


def of_linear_operator(operator: Any, comm: MPI.Comm) -> MatrixFree:
    """Every rank applies its own copy to the whole vector and keeps its rows. Collective."""
    with together(comm):
        check_real(getattr(operator, "dtype", None) or float)
        n = check_shape(operator.shape)
    if len(set(comm.allgather(n))) > 1:
        raise MatrixError("The ranks hold operators of different sizes. Pass the same on each.")
    layout = Rows.even(comm, n)

    def multiply(x: Floats, out: Floats) -> None:
        whole = layout.gather(x)
        with callers_code(comm, "The operator's product"):
            np.copyto(out, np.ravel(operator.matvec(whole))[layout.start : layout.stop])

    return _tested(MatrixFree(layout, multiply, "LinearOperator"))


def _tested(matrix: MatrixFree) -> MatrixFree:
    layout = matrix.rows
    vectors = np.array([layout.random(number) for number in range(_TEST_VECTORS)])
    products = np.zeros_like(vectors)
    for vector, product in zip(vectors, products, strict=True):
        matrix.multiply(vector, product)
    projected = layout.comm.bcast(layout.inner(vectors, products))
    size = layout.comm.bcast(np.sqrt(layout.paired_inner(products, products).max()))
    if not np.isfinite(size):
        raise MatrixError("The operator's product holds NaN or infinity. It must be finite for every vector.")
    if (gap := np.abs(projected - projected.T).max()) > _ROUNDING_ASYMMETRY * size:
        raise MatrixError(
            f"The operator is not symmetric: for random x and y, xᵀAy and yᵀAx differ by {gap / size:.1e} of ‖Ax‖. "
            "Make its product symmetric, and compute it in double precision."
        )
    return matrix
