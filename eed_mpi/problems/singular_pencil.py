"""K x = λ M x with a singular M. Only (K − sM)⁻¹M exists, and the infinite eigenvalues are its null space."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.factorizations.factorizers import Shiftable
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.matrices.scaling import scaled
from eed_mpi.problems.given import UsersProblem
from eed_mpi.problems.horizon import Horizon, find_horizon
from eed_mpi.problems.inner_product import MassInnerProduct
from eed_mpi.problems.mass import Mass
from eed_mpi.problems.null_vectors import check_null_vectors, is_nearly_singular
from eed_mpi.problems.pencil import Pencil
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.sizes import row_sizes
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor

# Lanczos gives each row this share of its mass more, and a row without any this share of a typical one. Its
# vectors then cannot drift off unseen along M's null space. Residuals and counts use M as it is.
_ADDED_MASS = (1e-13, 1e-22)
_BALANCED = 1e-13  # of a vector's terms
_FAR = 1e4  # times a typical Kᵢᵢ/Mᵢᵢ
_TRIALS = (1.0, 0.37, 7.3)  # times a typical Kᵢᵢ/Mᵢᵢ: shifts that cannot all be eigenvalues
_NULL_STIFFNESS = 1.3e-13  # beside a unit diagonal: what rounding leaves of a zero eigenvalue


class SingularPencil(Pencil):
    has_norm = False
    horizon: Horizon
    space: MassInnerProduct

    def __init__(
        self, job: Job, stiffness: Matrix, matrix: Matrix, mass: Mass, monitor: Monitor, given: UsersProblem
    ) -> None:
        """Raises if K shares a null vector with M. Collective."""
        super().__init__(job, stiffness, matrix, mass, monitor, given)
        self._copies = self.rows.n // self.dimension
        self._typical = self.sizes.quantiles["typical_row"] or 1.0
        added = self._added_masses(0.0)
        self.space = MassInnerProduct(self._mass_operator, self.is_complex, mass.diagonal, mass.lowest, added)
        self.horizon = Horizon(math.inf, (0, self.dimension))
        if (way := self.factorization.cheapest(3, 100)) is None:
            raise MatrixError(
                f"The mass matrix is singular, which needs a factorization of K − sM, but "
                f"{self.factorization.obstacle()}. Use more nodes."
            )
        self._without_pivoting = way.without_pivoting
        self.horizon = self._horizon(stiffness)
        self.factorization.origins = origin, top = self.horizon.pivots
        self.purifications = 2 if origin else 1  # the first leaves the multipliers wrong
        self.dimension = top - origin

    def _added_masses(self, shift: float) -> Floats:
        """The massless rows of a mode move in proportion to its eigenvalue, so far out they must get less."""
        share = _ADDED_MASS[1] / max(1.0, abs(shift) / (_FAR * self._typical)) ** 2
        diagonal = self._mass.diagonal
        return np.where(diagonal > 0, _ADDED_MASS[0] * diagonal, share * self.sizes.of_stiffness / self._typical)

    def prepare_to_invert(self) -> None:
        self.space.added = self._added_masses(self.factorization.shift)

    def needs_smoothing(self, vectors: Floats) -> bool:
        """Where M lacks only whole rows, it is enough that the forces on those balance. Collective."""
        if self.purifications > 1 or not self._mass.regular_part:
            return True
        mixed, sizes = np.random.default_rng(0).uniform(1, 2, len(vectors)) @ vectors, self.sizes.at(self._typical)
        forces = self.products(mixed[None])[0] * (self._mass.diagonal == 0)
        return self.rows.agreed(
            self.rows.dot(forces, forces / sizes) > _BALANCED**2 * self.rows.dot(mixed, mixed * sizes)
        )

    def _rows_where(self, mask: Mask) -> int:
        return self.rows.comm.allreduce(int(mask.sum())) // self._copies

    def _horizon(self, stiffness: Matrix) -> Horizon:
        """Collective."""
        mass, negatives = (
            self._mass,
            partial(self.factorization.count_near, without_pivoting=self._without_pivoting, multiples=_TRIALS),
        )
        if (pivots := negatives(-self._typical)) is None or is_nearly_singular(self):
            check_null_vectors(self, self._typical, self._without_pivoting)
        if pivots is None:
            raise MatrixError(
                "The stiffness and the mass matrix nearly share a null vector, so no factorization can be trusted. "
                "Look for constraints that almost repeat one another, or for a part with neither support nor mass."
            )
        massless = scaled(stiffness, 1.0 * (mass.diagonal == 0))
        sizes, empty_rows = row_sizes(massless), self._rows_where(mass.diagonal == 0)
        multipliers = self._rows_where((sizes == 0) & (mass.diagonal == 0))  # each adds a negative pivot
        largest = self.rows.maximum(self.sizes.of_eigenvalues) or 1.0
        distance, with_mass = largest * 0.01 / mass.null_level, self.dimension - empty_rows
        if pivots == multipliers and mass.regular_part:  # then K is definite where the constraints allow
            return Horizon(distance, (pivots, with_mass))
        negative, null = (0, 0) if pivots == multipliers else self._inertia(massless, sizes)
        limits, nearly_null = (negative + null + multipliers, with_mass + negative), mass.nullity // self._copies
        distances = sorted({min(distance, 1e3 * largest), distance})
        return find_horizon(negatives, (-self._typical, pivots), limits, distances, nearly_null - empty_rows)

    def _inertia(self, massless: Matrix, sizes: Floats) -> tuple[int, int]:
        """The negative and the zero eigenvalues of the rows that have a size, each on its own scale. Collective."""
        unit = scaled(massless, np.where(sizes > 0, sizes, np.inf) ** -0.5)
        block = unit.block + diagonal_block(1.0 * (sizes == 0), self.rows)
        problem = Problem(self.job, unit.with_block(block), self.monitor)
        counts = [
            problem.factorization.count_near(way * _NULL_STIFFNESS, self._without_pivoting, _TRIALS) for way in (-1, 1)
        ]
        problem.factorization.close()
        if counts[0] is None or counts[1] is None:
            raise MatrixError(
                "The stiffness matrix cannot be factorized on the rows without mass, so the finite eigenvalues "
                "cannot be counted. Give those rows a little mass."
            )
        return counts[0] // self._copies, (counts[1] - counts[0]) // self._copies

    def mirrored(self) -> Problem:
        """Collective."""
        twin = super().mirrored()
        twin.horizon = self.horizon.mirrored()
        return twin

    def _shiftable(self) -> Shiftable:
        return replace(super()._shiftable(), origins=self.horizon.pivots)

    def bounds(self) -> tuple[float, float]:
        return -self.horizon.distance, self.horizon.distance

    def residual_norms(self, residuals: Floats) -> Floats:
        return np.full(len(residuals), math.inf)
