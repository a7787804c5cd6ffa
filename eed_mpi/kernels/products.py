"""The products with A that everything else is built on."""

from typing import Protocol

import numpy as np

from eed_mpi.kernels.deferred import DeferredOperator
from eed_mpi.kernels.sliced import SlicedOperator
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.planning import costs
from eed_mpi.runtime.threads import by_stretches

_LARGE = 200_000  # entries on a rank


class Operator(Protocol):
    rows: Rows
    name: str
    cost: float  # modelled seconds for one product
    products: int

    def multiply(self, x: Floats, out: Floats) -> None:
        """out = A x. Collective."""

    def recur(self, steps: Floats, x: Floats, out: Floats) -> None:
        """From y₀ = x, take yₖ₊₁ = a A yₖ + b yₖ + c yₖ₋₁ + d x for each row (a, b, c, d) of `steps`.

        In the first row, c and d are 0. Collective.
        """

    def forget(self) -> None:
        """Drop whatever an overflow has left behind."""

    def close(self) -> None: ...


class CallersOperator:
    name = "the operator's own product"

    def __init__(self, matrix: MatrixFree) -> None:
        self.rows, self._multiply, self.takes_blocks = matrix.rows, matrix.multiply, matrix.takes_blocks
        self.cost = costs.callers_product(int(self.rows.counts.max()))
        self.products = 0

    def multiply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._multiply(x, out)
        self.products += 1 if x.ndim == 1 else len(x)

    def recur(self, steps: Floats, x: Floats, out: Floats) -> None:
        """Collective."""
        previous, current = np.zeros_like(x), x.copy()
        for product, diagonal, carried, source in steps:
            self.multiply(current, out)
            previous *= carried
            previous += product * out + diagonal * current
            if source:
                previous += source * x
            previous, current = current, previous
        out[:] = current

    def forget(self) -> None:
        """Nothing outlives a call."""

    def close(self) -> None:
        """The product is the caller's."""


class DenseOperator(CallersOperator):
    """Of a matrix that stores every entry, so that its compressed rows are an array as they stand."""

    name = "BLAS"

    def __init__(self, matrix: Matrix) -> None:
        rows, array = matrix.rows, matrix.block.data.reshape(matrix.block.shape)

        def multiply(x: Floats, out: Floats) -> None:
            whole = rows.gather(x) if x.ndim == 1 else rows.picked(x, slice(None))
            by_stretches(rows.size, 0.2 * array.size, lambda own: np.matmul(whole, array[own].T, out=out[..., own]))

        super().__init__(MatrixFree(rows, multiply, "", takes_blocks=True))
        self.cost = costs.compressed_product(int(rows.counts.max()) * rows.n) / 2


def operator_for(matrix: Matrix | MatrixFree, *, has_nodes: bool = False) -> Operator:
    """`has_nodes` says that a node has several rows. Collective."""
    if isinstance(matrix, MatrixFree):
        return CallersOperator(matrix)
    if matrix.nnz == matrix.n**2 and is_large(matrix):
        return DenseOperator(matrix)
    return DeferredOperator(matrix) if has_nodes and is_large(matrix) else SlicedOperator(matrix)


def is_large(matrix: Matrix) -> bool:
    return matrix.nnz >= _LARGE * matrix.rows.comm.size


def multiply_all(operator: Operator, vectors: Floats, out: Floats) -> Floats:
    """With a vector in each row. Collective."""
    if isinstance(operator, DeferredOperator):
        operator.multiply_all(vectors, out)
    elif isinstance(operator, CallersOperator) and operator.takes_blocks and len(vectors) > 1:
        operator.multiply(vectors, out)
    else:
        for vector, product in zip(vectors, out, strict=True):
            operator.multiply(vector, product)
    return out


def clenshaw_steps(series: Floats, bottom: float, top: float) -> Floats:
    """Steps for `recur` that sum Σ cₖ cos(kθ), where θ runs from 0 at `bottom` to π at `top`."""
    centre, radius = (top + bottom) / 2, (top - bottom) / 2
    steps = np.tile([-2 / radius, 2 * centre / radius, -1.0, 0.0], (len(series) - 1, 1))
    steps[:, 3] = series[-2::-1]
    steps[-1, :2] /= 2
    steps[0] = [series[-1] * steps[0, 0], series[-1] * steps[0, 1] + series[-2], 0.0, 0.0]
    steps[1, 2] *= series[-1]
    return steps
