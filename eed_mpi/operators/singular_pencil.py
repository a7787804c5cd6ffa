"""K x = λ M x with a singular M. Only (K − sM)⁻¹M exists, and the infinite eigenvalues are its null space."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.scaling import combined, scaled
from eed_mpi.operators.factorization import Shiftable
from eed_mpi.operators.mass import Mass
from eed_mpi.operators.pencil import Pencil
from eed_mpi.operators.problem import Given, Problem
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor

# Lanczos gives each row this share of its mass more, and a row without any this share of a typical one. Its
# vectors then cannot drift off unseen along M's null space. Residuals and counts use M as it is.
_ADDED_MASS = (1e-13, 1e-22)
_TRIALS = (1.0, 0.37, 7.3)  # times a typical Kᵢᵢ/Mᵢᵢ: shifts that cannot all be eigenvalues
_NULL_SHIFT = 1e-9


class SingularPencil(Pencil):
    has_norm = False

    def __init__(self, job: Job, stiffness: Matrix, matrix: Matrix, mass: Mass, monitor: Monitor, given: Given) -> None:
        """Refuses a null vector that K shares with M. Collective."""
        super().__init__(job, stiffness, matrix, mass, monitor, given)
        self._copies = self.rows.n // self.dimension
        self._typical = self.row_quantiles["typical_row"] or 1.0
        self._added = np.where(
            mass.diagonal > 0, _ADDED_MASS[0] * mass.diagonal, _ADDED_MASS[1] * self._row_sizes / self._typical
        )
        self.metric = lambda x: self._weigh(x) + self._added * x
        largest = self.rows.maximum(self._eigenvalue_sizes()) or 1.0
        self.horizon = largest * 0.01 / mass.null_level  # beyond it, eigenvalues are infinite as far as M can tell
        self._origins = (0, self.dimension)
        if (row := self.rows.first((self._row_sizes == 0) & (mass.diagonal == 0))) is not None:
            raise self._shared_null_vector(row, "is zero in both")
        ways = sorted(self.factorization.prices(math.inf), key=lambda way: way.total(3, 100))
        if not ways:
            raise MatrixError(
                f"The mass matrix is singular, which needs a factorization of K − sM, but "
                f"{self.factorization.obstacle()}. Use more nodes."
            )
        self._serial = ways[0].serial
        # Constraints by Lagrange multipliers put negative pivots in every factor.
        if (origin := self._negatives_near(-self._typical)) is None:
            raise self._shared_null_vector(self._heaviest_null_row(), "moves most in it")
        far = min(1e4 * largest, 1e9 * self._typical, self.horizon)
        origin = origin and next(
            (count for count in map(self._negatives_near, (-far, -1e-3 * far)) if count is not None), origin
        )
        self.factorization.origins = self._origins = (origin, self.dimension)
        self.purifications = 2 if origin else 1  # the first leaves the multipliers wrong
        self.dimension -= mass.nullity // self._copies

    def _negatives_near(self, shift: float) -> int | None:
        counts = (self.factorization.count_below(times * shift, self._serial) for times in _TRIALS)
        return next((count for count in counts if count is not None), None)

    def _shared_null_vector(self, row: int, evidence: str) -> MatrixError:
        name = self.matrix.numbering.name_of_row(row // self._copies)
        return MatrixError(
            f"The stiffness and the mass matrix share a null vector, so every number is an eigenvalue: {name} "
            f"{evidence}. Constrain or remove that freedom, or give it some mass."
        )

    def _heaviest_null_row(self) -> int:
        """By inverse iteration with K + tM. Collective."""
        weights, _ = self._weights()
        matrix = combined(1, self.matrix, self._typical, self._mass_matrix)
        problem = Problem(
            self.job, scaled(matrix, (weights + self._typical * self._mass.diagonal) ** -0.5), self.monitor
        )
        vector = self.rows.random(0)
        for _ in range(3 * problem.factorization.invert_at(-_NULL_SHIFT, self._serial, 1e-10, checked=False)):
            problem.invert(vector / self.rows.maximum(np.abs(vector)), vector)
        return self.rows.first(np.abs(vector) >= self.rows.maximum(np.abs(vector))) or 0

    def mirrored(self) -> Problem:
        """Collective."""
        finite = self._negatives_near(self.horizon) if self.sign > 0 else None
        if finite is not None:
            self._origins = (self._origins[0], self._origins[0] + finite)
            self.dimension = finite
        return super().mirrored()

    def _shiftable(self) -> Shiftable:
        return replace(super()._shiftable(), origins=self._origins)

    def bounds(self) -> tuple[float, float]:
        return -self.horizon, self.horizon

    def residual_norms(self, residuals: Floats) -> Floats:
        return np.full(len(residuals), math.inf)

    def norms_of_users_residuals(self, residuals: Any, vectors: Any) -> Floats:
        """For want of a norm, beside the terms that they are sums of, in rows scaled to one size. Collective."""
        weights = self._weights()[0] + self._typical * self._mass.diagonal
        blocks = ((residuals, -0.5), (vectors, 0.5))
        roots = [self.from_users_order(block.view(float)) * weights**power for block, power in blocks]
        return np.sqrt(np.divide(*(self.rows.paired_inner(root, root) for root in roots)))
