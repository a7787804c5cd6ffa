"""K x = λ M x with a singular M. Only (K − sM)⁻¹M exists, and the infinite eigenvalues are its null space."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from eed_mpi.errors import MatrixError
from eed_mpi.factorizations.factorizers import Shiftable
from eed_mpi.matrices.checks import diagonal_block
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.matrices.scaling import scaled
from eed_mpi.planning.request import Request
from eed_mpi.planning.shifts import FIRST_GRADED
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
_BLURRED = 0.01  # of the largest Kᵢᵢ/Mᵢᵢ over M's null level: from there on, rounding in M decides what is finite
_LOW, _SPARE_RANK = 0.25, 512  # of a typical Kᵢᵢ/Mᵢᵢ; and finite eigenvalues beyond those wanted, to fill a basis


def _on_massless_rows(stiffness: Matrix, is_massless: Mask) -> Matrix:
    """Collective."""
    rows = scipy.sparse.diags(1.0 * is_massless, format="csr", shape=(len(is_massless),) * 2)
    rows.eliminate_zeros()
    return scaled(stiffness.with_block(rows @ stiffness.block), 1.0 * is_massless)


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
        self._with_mass = self.dimension - mass.empty_rows // self._copies
        self._massless = _on_massless_rows(stiffness, mass.diagonal == 0)
        is_multiplier = (row_sizes(self._massless) == 0) & (mass.diagonal == 0)  # each adds a negative pivot
        self._multipliers = self.rows.comm.allreduce(int(is_multiplier.sum())) // self._copies
        self._largest = self.rows.maximum(self.sizes.of_eigenvalues) or 1.0
        self._first_count, distance = self._count_below_zero(), self._largest * _BLURRED / mass.null_level
        # Where the constraints allow, K is then definite, so only the high side is left to look at.
        is_definite = self._first_count[1] == self._multipliers
        self._is_settled = is_definite and mass.regular_part is not None
        unseen = (0, 0 if self._is_settled else self._with_mass)
        self._look_as_far_as(Horizon(distance, (self._multipliers, self._with_mass), unseen))
        if not is_definite:
            self._settle()

    def _look_as_far_as(self, horizon: Horizon) -> None:
        self.horizon, self.factorization.origins = horizon, horizon.pivots
        self.dimension = horizon.pivots[1] - horizon.pivots[0]
        self.purifications = 2 if horizon.pivots[0] else 1  # the first leaves the multipliers wrong

    def prepare_for(self, request: Request) -> None:
        """The finite eigenvalues are counted unless the request lies far from the last of them. Collective."""
        reach = max(request.lower, request.near) if request.count else request.upper
        spare = self._mass.least_rank / self._copies - self._multipliers - 2 * (request.count or 0)
        if reach > _LOW * self._typical or spare < _SPARE_RANK:
            self._settle()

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

    def _negatives(self, shift: float) -> int | None:
        below = self.factorization.count_near(shift, self._without_pivoting, _TRIALS)
        return None if below is None else below + self.factorization.origins[0]

    def _count_below_zero(self) -> tuple[float, int]:
        """A shift and its negative pivots; if it can, with the factor that the lowest pairs need. Collective."""
        shift = -FIRST_GRADED * self.sizes.quantiles["finest_row"]
        pivots = self.factorization.count_below(shift, self._without_pivoting, below_all=True) if shift else None
        if pivots == self._multipliers and not is_nearly_singular(self, modes_aside=True):
            return shift, self._multipliers
        if (pivots := self._negatives(-self._typical)) is None or is_nearly_singular(self):
            check_null_vectors(self, self._typical, self._without_pivoting)
        if pivots is None:
            raise MatrixError(
                "The stiffness and the mass matrix nearly share a null vector, so no factorization can be trusted. "
                "Look for constraints that almost repeat one another, or for a part with neither support nor mass."
            )
        return -self._typical, pivots

    def _settle(self) -> None:
        """Find the horizon. Collective."""
        if self._is_settled:
            return
        with self.monitor.timing("prepare"), self.monitor.uninterrupted():
            is_definite, distance = self._first_count[1] == self._multipliers, self.horizon.distance
            negative, null = (0, 0) if is_definite else self._inertia(self._massless, row_sizes(self._massless))
            limits = (negative + null + self._multipliers, self._with_mass + negative)
            nearly_null = (self._mass.nullity() - self._mass.empty_rows) // self._copies
            distances = sorted({min(distance, 1e3 * self._largest), distance})
            self._look_as_far_as(find_horizon(self._negatives, self._first_count, limits, distances, nearly_null))
        self._is_settled = True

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
        self._settle()
        twin = super().mirrored()
        twin.horizon = self.horizon.mirrored()
        return twin

    def _shiftable(self) -> Shiftable:
        return replace(super()._shiftable(), origins=self.horizon.pivots)

    def bounds(self) -> tuple[float, float]:
        return -self.horizon.distance, self.horizon.distance

    def residual_norms(self, residuals: Floats) -> Floats:
        return np.full(len(residuals), math.inf)
