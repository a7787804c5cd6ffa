"""The eigenproblem as the rest of the package sees it: a product, an inner product and a shifted matrix.

Once there is a mass matrix, residuals are of another kind than vectors, so they have functions of their own.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.factorizations.factorization import Factorization
from eed_mpi.factorizations.factorizers import Shiftable
from eed_mpi.kernels.products import Operator, is_large, multiply_all, operator_for
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.mesh import Mesh
from eed_mpi.matrices.precision import DOUBLE
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.request import Request
from eed_mpi.problems.given import UsersLayout, UsersProblem
from eed_mpi.problems.horizon import Horizon
from eed_mpi.problems.inner_product import InnerProduct
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.sizes import RowSizes
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.runtime.threads import each_stretch
from eed_mpi.runtime.turns import cached_property

_AT_ONCE = 24  # vectors


def _subtract_multiples(factors: Floats, vectors: Floats, out: Floats) -> None:
    for factor, vector, target in zip(factors, vectors, out, strict=True):
        target -= factor * vector


@dataclass(frozen=True)
class Variable:
    """The operator of which filters are polynomials: A itself, or −(A − pole)⁻¹."""

    recur: Callable[[Floats, Floats, Floats], None]  # as `Operator.recur`
    cost: float
    pole: float = -math.inf

    def of(self, eigenvalues: Any) -> Any:
        return eigenvalues if math.isinf(self.pole) else -1 / (eigenvalues - self.pole)


class Problem:
    """A x = λ x, or its mirror image −A x = λ x, whose low end is A's high end."""

    mass_matrix: Matrix | MatrixFree | None = None
    horizon: Horizon | None = None  # only a singular M has infinite eigenvalues
    first_run: Lanczos | None = None  # that several searches share
    has_norm = True  # whether ‖A‖₂ and the norms of residuals exist
    condition = 1.0  # of the mass matrix, which magnifies rounding errors
    survey_error = 0.0  # relative, of the eigenvalues that `lanczos` sees
    purifications = 1  # products with the inverse that clear a vector of M's null space
    has_poles = False  # whether `variable` can use any
    needs_grading = False  # whether ‖A‖₂ says little of the eigenvalues, whatever the rows' sizes

    def __init__(
        self, job: Job, matrix: Matrix | MatrixFree, monitor: Monitor, given: UsersProblem | None = None
    ) -> None:
        """Collective."""
        self.job, self.matrix, self.monitor, self.rows = job, matrix, monitor, matrix.rows
        self.given = given or UsersProblem(matrix)
        self.mesh = Mesh(matrix, self.given.core)
        self.epsilon = (matrix.precision if isinstance(matrix, MatrixFree) else DOUBLE).epsilon
        self.dimension = self.given.core.rows.n  # the number of eigenvalues
        self.is_complex = self.rows.n > self.dimension
        self.operator = self._operator_for(matrix)
        self.space = InnerProduct(self.rows, self.is_complex)
        self.users = UsersLayout(self.given, self.rows, self.is_complex)
        self.sizes = RowSizes(matrix, self.operator)
        self.sign, self.block_products, self.block_steps = 1, 0, 0

    def _operator_for(self, matrix: Matrix | MatrixFree) -> Operator:
        has_nodes = isinstance(matrix, Matrix) and is_large(matrix) and self.mesh.node_size > 1 + self.is_complex
        return self.job.own(operator_for(matrix, has_nodes=has_nodes))

    def mirrored(self) -> "Problem":
        """Collective."""
        twin = copy(self)
        twin.sign = -self.sign
        if "factorization" in vars(self):
            vars(twin).pop("factorization").close()
        return twin

    def unmirrored(self) -> "Problem":
        """Collective."""
        return self if self.sign > 0 else self.mirrored()

    def with_product(self, matrix: MatrixFree) -> "Problem":
        """Another operator on the same rows, with the same mass matrix. Collective."""
        twin = copy(self)
        twin.matrix, twin.operator = matrix, self._operator_for(matrix)
        twin.sizes, twin.epsilon = self.sizes.of(matrix, twin.operator), max(self.epsilon, matrix.precision.epsilon)
        for name in ("_shifted", "first_run"):
            vars(twin).pop(name, None)
        return twin

    @property
    def stored(self) -> bool:
        return isinstance(self.matrix, Matrix)

    @property
    def takes_a_first_run(self) -> bool:
        """Whether its products are all that counts, and `lanczos` works in its own inner product."""
        return not self.stored

    @cached_property
    def factorization(self) -> Factorization:
        """Of a stored matrix. Nothing is analysed until it is used."""
        return self.job.own(Factorization(self._shiftable(), self.sign, self.monitor))

    def _shiftable(self) -> Shiftable:
        assert isinstance(self.matrix, Matrix)
        return Shiftable(
            self.matrix,
            self.operator,
            self.sizes.at,
            (0, self.dimension),
            1 + self.is_complex,
            self.mesh,
            self.given.setup,
        )

    @property
    def work_done(self) -> int:
        """Products with A, and with its inverse."""
        solves = self.factorization.solves if "factorization" in vars(self) else 0
        return self.operator.products + self.block_products + solves

    @property
    def product_cost(self) -> float:
        """Modelled seconds for `multiply`."""
        return self.operator.cost

    def multiply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._multiply_stiffness(x, out)

    def _multiply_stiffness(self, x: Floats, out: Floats) -> None:
        self.operator.multiply(x, out)
        if self.sign < 0:
            np.negative(out, out=out)

    def needs_smoothing(self, vectors: Floats) -> bool:
        """Whether these of a graded problem may have errors that a measure through the inverse hides. Collective."""
        return True

    def prepare_for(self, request: Request) -> None:
        """Before `dimension` and `horizon` are relied on for it. Collective."""

    def prepare_to_invert(self) -> None:
        """Before the inner product is used with the inverse at a new shift."""

    def invert(self, x: Floats, out: Floats) -> None:
        """out = (A − sI)⁻¹ x, at the factorization's shift. Collective."""
        self.factorization.solve(x if self.space.metric is None else self.space.metric(x), out)

    def variable(self, poles: Sequence[float] = ()) -> Variable:
        """With the first of the poles that serves, or with none. Collective."""
        signs = np.array([self.sign, 1, 1, 1])
        return Variable(lambda steps, x, out: self.operator.recur(steps * signs, x, out), self.operator.cost)

    def forget(self) -> None:
        """Drop whatever an overflow has left behind."""
        self.operator.forget()

    def lanczos(self, start: Floats, *, accurate: bool = False) -> Lanczos:
        """A plain run that sees the spectrum evenly if `start` is random. Collective."""
        return Lanczos(self.rows, self.multiply, start, self.dimension, self.epsilon, self.space.metric)

    def random(self, *seed: int) -> Floats:
        return self.rows.random(*seed)

    def bias_to_nearest(self) -> float:
        """How many times their due a `random` vector gives the eigenvectors near the factor's shift. Collective."""
        return 1.0

    def products(self, vectors: Floats) -> Floats:
        """With the matrix itself, which is K in a pencil. Collective."""
        products = multiply_all(self.operator, vectors, np.empty_like(vectors))
        return products if self.sign > 0 else np.negative(products, out=products)

    def fill_residuals(
        self, vectors: Floats, residuals: Floats, values: Floats | None = None, weighed: Floats | None = None
    ) -> Floats:
        """Write AV − VΛ for unit vectors, and return the values: Rayleigh quotients unless given. Collective."""
        multiply_all(self.operator, vectors, residuals)
        if self.sign < 0:
            np.negative(residuals, out=residuals)
        values = self.rows.paired_inner(vectors, residuals) if values is None else values
        for part in (slice(first, first + _AT_ONCE) for first in range(0, len(vectors), _AT_ONCE)):
            by_mass = self.space.weigh_all(vectors[part]) if weighed is None else weighed[part]
            each_stretch(_subtract_multiples, values[part], by_mass, out=residuals[part])
        return values

    def eigenvectors(self, vectors: Floats, values: Floats, out: Floats | None = None) -> Any:
        """As the user gets them; in place if there is an `out`, as for `for_the_user`. Collective."""
        vectors = self.users.for_the_user(vectors, out)
        if elimination := self.given.elimination:  # which always leaves rows out, so these are a copy
            elimination.complete(self.given.matrix.rows, vectors, self.sign * values)
        return vectors

    def as_vectors(self, residuals: Floats) -> Floats:
        """Residuals, as vectors of the equivalent standard problem. Collective."""
        return residuals

    def project_residuals(self, vectors: Floats, residuals: Floats) -> Any:
        """Their inner products. Collective."""
        return self.space.project(vectors, residuals)

    def duals(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Those by which a residual's parts along these vectors are measured, and then removed. Collective."""
        return vectors, self.space.weigh_all(vectors)

    def residual_norms(self, residuals: Floats) -> Floats:
        """Collective."""
        return self.space.norms(residuals)

    def bounds(self) -> tuple[float, float]:
        """Proven ones, on the whole spectrum. Collective."""
        lowest, highest = self.matrix.gershgorin() if isinstance(self.matrix, Matrix) else (-math.inf, math.inf)
        return (lowest, highest) if self.sign > 0 else (-highest, -lowest)
