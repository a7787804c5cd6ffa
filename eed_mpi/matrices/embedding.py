"""A Hermitian X + iY as the real symmetric matrix that acts on (Re v₁, Im v₁, Re v₂, …), which is how NumPy stores v.

Each eigenvalue is there twice, for v and for iv.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from eed_mpi.matrices.limits import check_fits
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.runtime.memory import rank_memory


def embedded(matrix: Matrix | MatrixFree) -> Matrix | MatrixFree:
    """A real matrix acts on both parts alike. Collective."""
    rows = Rows(matrix.rows.comm, 2 * matrix.rows.offsets)
    check_fits(rows.n, 2 * (matrix.nnz or 0), rank_memory(rows.comm), rows.comm.size)
    if isinstance(matrix, Matrix):
        parts = ((matrix.block.real, np.eye(2)), (matrix.block.imag, np.array([[0.0, -1.0], [1.0, 0.0]])))
        block = scipy.sparse.csr_matrix((rows.size, rows.n))
        for part, unit in parts[: 1 + matrix.is_complex] if matrix.block.nnz else ():
            block = block + scipy.sparse.kron(part, scipy.sparse.csr_matrix(unit), "csr")
        block.eliminate_zeros()
        return replace(matrix, rows=rows).with_block(block)

    def multiply(x: Floats, out: Floats) -> None:
        as_complex(matrix).multiply(x.view(complex), out.view(complex))  # type: ignore[arg-type]

    return replace(matrix, rows=rows, multiply=multiply, is_complex=False)


def as_complex(matrix: MatrixFree) -> MatrixFree:
    """The same product, for complex vectors."""

    def multiply(x: Floats, out: Floats) -> None:
        for part, target in ((x.real, out.real), (x.imag, out.imag)):
            matrix.multiply(part.copy(), product := np.empty(x.shape))
            target[:] = product

    return matrix if matrix.is_complex else replace(matrix, multiply=multiply, is_complex=True)
