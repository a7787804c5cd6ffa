"""Wraps operators that are known only by their product, and tests them for symmetry."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.asymmetry import not_hermitian
from eed_mpi.matrices.checks import check_numbers, symmetric_rows
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.limits import check_shape
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.precision import DOUBLE, SINGLE, Precision, of_dtype
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.runtime.agreement import callers_code, together

_ROUNDING_ASYMMETRY = 1e-11
_ROUNDINGS = 16  # units in the last place of a coarser product
_TEST_VECTORS = 3
_ROUGHEST = 1e-3  # relative error of a product, beyond which it is more likely wrong than rough


def of_petsc_shell(shell: PETSc.Mat, layout: Rows, tol: float | None) -> MatrixFree:
    """Collective."""

    def multiply(x: Floats, out: Floats) -> None:
        vectors = [
            PETSc.Vec().createWithArray(part, (layout.size, layout.n), comm=shell.comm) for part in (x.copy(), out)
        ]
        with callers_code(layout.comm, "The matrix's product", uses_petsc=True):
            shell.mult(*vectors)
        for vector in vectors:
            vector.destroy()

    return _tested(MatrixFree(layout, multiply, "PETSc shell"), DOUBLE, tol)


def of_linear_operator(operator: Any, comm: MPI.Comm, tol: float | None) -> MatrixFree:
    """Every rank applies its own copy to the whole vector and keeps its rows. Collective."""
    with together(comm):
        check_numbers(dtype := getattr(operator, "dtype", None) or float)
        n = check_shape(operator.shape)
    if len(set(comm.allgather(n))) > 1:
        raise MatrixError("The ranks hold operators of different sizes. Pass the same on each.")
    layout = Rows.even(comm, n)
    is_complex = False
    if np.dtype(dtype).kind == "c":  # with a real product for a real vector, it is real whatever it says
        start: Any = layout.random(0) + 0j
        _replicated(operator, True, layout).multiply(start, product := np.empty(layout.size, complex))
        is_complex = layout.first(product.imag != 0) is not None
    return _tested(_replicated(operator, is_complex, layout), of_dtype(dtype), tol)


def _has_block_product(operator: Any) -> bool:
    """SciPy's own stand-in would hand `matvec` a column, for which not every function is written."""
    if not isinstance(operator, LinearOperator):
        return hasattr(operator, "matmat")
    is_overridden = type(operator)._matmat is not LinearOperator._matmat
    parts = (part for part in getattr(operator, "args", ()) if isinstance(part, LinearOperator))
    return bool(getattr(operator, "_CustomLinearOperator__matmat_impl", is_overridden)) and all(
        map(_has_block_product, parts)
    )


def _replicated(operator: Any, is_complex: bool, layout: Rows) -> MatrixFree:
    declared_complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"

    def multiply(x: Floats, out: Floats) -> None:
        whole = layout.gather(x) if x.ndim == 1 else layout.picked(x, slice(None)).T
        whole = whole + 0j if declared_complex else whole
        with callers_code(layout.comm, "The operator's product"):
            product = np.ravel(operator.matvec(whole)) if x.ndim == 1 else np.asarray(operator.matmat(whole))
            np.copyto(out, (product.real if declared_complex and not is_complex else product)[layout.own].T)

    moved, takes_blocks = partial(_replicated, operator, is_complex), _has_block_product(operator)
    return MatrixFree(
        layout, multiply, "LinearOperator", is_complex=is_complex, on_rows=moved, takes_blocks=takes_blocks
    )


def _tested(matrix: MatrixFree, declared: Precision, tol: float | None) -> MatrixFree:
    """It need only be as symmetric as the `tol` needs, as a product by finite differences may be. Collective."""
    layout = matrix.rows
    vectors = np.array([layout.random(number) for number in range(_TEST_VECTORS)])
    vectors = vectors + 1j * np.roll(vectors, 1, axis=0) if matrix.is_complex else vectors
    products = np.zeros_like(vectors)
    for vector, product in zip(vectors, products, strict=True):
        matrix.multiply(vector, product)
    projected, unconjugated = layout.agreed([layout.inner(left, products) for left in (vectors.conj(), vectors)])
    products = products.view(float)
    size = layout.agreed(np.sqrt(layout.paired_inner(products, products).max()))
    if not np.isfinite(size):
        raise MatrixError("The operator's product holds NaN or infinity. It must be finite for every vector.")
    asymmetry = np.abs(projected - projected.conj().T).max() / (size or 1)
    # Results that all fit single precision were computed in it, whatever type they come in.
    with np.errstate(over="ignore"):
        rounded = layout.comm.allreduce(bool((products.astype(np.float32) == products).all()), MPI.LAND)
    if asymmetry <= _ROUNDING_ASYMMETRY and not (rounded and size):
        return matrix
    given, error = SINGLE if rounded and declared is DOUBLE else declared, asymmetry * layout.n**0.5
    if asymmetry > _ROUNDINGS * given.epsilon and error <= min((tol or 0) / 4, _ROUGHEST):
        given = Precision(error, f"about {round(-np.log10(error))} digits")
    elif asymmetry > _ROUNDINGS * given.epsilon:
        loosen = f", or allow for it with --tol {10 ** np.ceil(np.log10(4 * error)):g}" if error < _ROUGHEST else ""
        if matrix.is_complex and np.abs(unconjugated - unconjugated.T).max() <= 1e-4 * asymmetry * size:
            raise not_hermitian()
        raise MatrixError(
            f"The operator is not {'Hermitian' if matrix.is_complex else 'symmetric'}: for random x and y, "
            f"⟨x, Ay⟩ and ⟨Ax, y⟩ differ by {asymmetry:.1e} of ‖Ax‖, "
            f"which is too much for {given.name}. Make its product symmetric{loosen}."
        )
    notice = f"The operator's product has only {given.name}, so the tolerance and the error radii follow that."
    return replace(matrix, notices=[notice], precision=given)


def with_entries(matrix: Matrix | MatrixFree) -> Matrix:
    """A small operator's entries, from a product with each unit vector. Collective."""
    if isinstance(matrix, Matrix):
        return matrix
    rows = matrix.rows
    columns = np.zeros((rows.n, rows.size))
    for number, column in enumerate(columns):
        matrix.multiply(1.0 * (np.arange(rows.start, rows.stop) == number), column)
    block = symmetric_rows(Entries.of_block(columns.T, rows.start), rows, symmetrize=True)
    return Matrix(rows, block, 0, matrix.name, matrix.notices, numbering=matrix.numbering).with_block(block)
