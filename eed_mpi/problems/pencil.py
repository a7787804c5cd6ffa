"""K x = λ M x with a mass matrix that is not diagonal and positive: A is M⁻¹K, and every inner product is M's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eed_mpi.factorizations.factorizers import Shiftable
from eed_mpi.kernels.products import CallersOperator
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.scaling import combined, scaled
from eed_mpi.planning.filters import POLE_CONDITION
from eed_mpi.problems.definite import DefiniteMatrix, as_definite
from eed_mpi.problems.given import UsersProblem
from eed_mpi.problems.inner_product import MassInnerProduct
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.mass import Mass
from eed_mpi.problems.problem import Problem, Variable
from eed_mpi.problems.sizes import RowSizes
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor

_EXACT = 1e-14  # relative errors of M⁻¹: in a product, and where a few digits will do and more would be costly
_ROUGH = 1e-2
_CHEAP_SOLVE = 1e-3  # modelled seconds


class Pencil(Problem):
    mass_matrix: Matrix | MatrixFree
    takes_a_first_run = False
    _shifted: tuple[float, DefiniteMatrix] | None = None  # the latest pole, and K − pole·M

    def __init__(
        self,
        job: Job,
        stiffness: Matrix | MatrixFree,
        matrix: Matrix | MatrixFree,
        mass: Mass,
        monitor: Monitor,
        given: UsersProblem,
    ) -> None:
        """`matrix` is M, and `mass` what is known of it. Collective."""
        super().__init__(job, stiffness, monitor, given)
        self.mass_matrix, self._mass, self._scaling = matrix, mass, mass.scaling
        self._mass_operator = self._operator_for(matrix)
        self.epsilon = max(self.epsilon, matrix.precision.epsilon if isinstance(matrix, MatrixFree) else 0)
        self.space = MassInnerProduct(self._mass_operator, self.is_complex, mass.diagonal, mass.lowest, None)
        self.sizes = RowSizes(stiffness, self.operator, (matrix, mass.diagonal, mass.lowest))
        self.condition = mass.highest / mass.lowest if mass.lowest else 1.0
        self.needs_grading, self.has_poles = mass.polynomial is None, mass.polynomial is not None
        self._rough = _EXACT if mass.solve_cost(_EXACT) < _CHEAP_SOLVE or mass.polynomial is None else _ROUGH
        self.survey_error = 2 * self._rough
        self._inner_products = 0

    @property
    def stored(self) -> bool:
        return super().stored and isinstance(self.mass_matrix, Matrix)

    def _shiftable(self) -> Shiftable:
        assert isinstance(self.mass_matrix, Matrix)
        return replace(super()._shiftable(), mass=self.mass_matrix, mass_operator=self._mass_operator)

    @property
    def work_done(self) -> int:
        return super().work_done + self._inner_products

    @property
    def product_cost(self) -> float:
        return self.operator.cost + self._mass.solve_cost(_EXACT)

    def multiply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._multiply_stiffness(x, out)
        out[:] = self._mass.solve(out, _EXACT)

    def _shifted_matrix(self, pole: float) -> DefiniteMatrix | None:
        """K − pole·M, if it is definite and well conditioned. Collective."""
        matrix = combined(self.sign, self.matrix, -pole, self.mass_matrix)
        diagonal = matrix.diagonal() if isinstance(matrix, Matrix) else self._mass.diagonal
        if self.rows.first(diagonal <= 0) is not None:
            return None
        scaling = diagonal**-0.5
        return as_definite(Problem(self.job, scaled(matrix, scaling), self.monitor), scaling, POLE_CONDITION)[0]

    def variable(self, poles: Sequence[float] = ()) -> Variable:
        """Collective."""
        kept = dict([self._shifted] if self._shifted else [])
        found = ((pole, kept.get(pole) or self._shifted_matrix(pole)) for pole in poles)
        self._shifted = next(((pole, shifted) for pole, shifted in found if shifted), None)
        if self._shifted is None:
            return Variable(CallersOperator(MatrixFree(self.rows, self.multiply, "")).recur, self.product_cost)
        (pole, shifted), error = self._shifted, max(1e-12, self.epsilon)

        def inverse(x: Floats, out: Floats) -> None:
            np.negative(shifted.solve(self.space.weigh(x), error), out=out)
            self._inner_products += shifted.degree(error)

        cost = shifted.degree(error) * shifted.problem.operator.cost + self._mass_operator.cost
        return Variable(CallersOperator(MatrixFree(self.rows, inverse, "")).recur, cost, pole)

    def forget(self) -> None:
        super().forget()
        self._mass_operator.forget()
        for definite in (self._mass.polynomial, self._shifted and self._shifted[1]):
            if isinstance(definite, DefiniteMatrix):
                definite.problem.forget()

    def lanczos(self, start: Floats, *, accurate: bool = False) -> Lanczos:
        """With a polynomial in place of M⁻¹. It is also the inner product, so it may be rough. Collective."""
        polynomial, error = self._mass.polynomial, min(self._rough, 1e-6) if accurate else self._rough
        rest = (self.dimension, self.epsilon)
        if polynomial is None:
            return Lanczos(self.rows, self.multiply, self._scaling * start, *rest, self.space.metric)
        start = polynomial.power(0.5, error if accurate else 0.3, start) / self._scaling
        inverse = partial(polynomial.solve, error=error)
        return Lanczos(self.rows, self._multiply_stiffness, start, *rest, inverse, multiplies_images=True)

    def random(self, *seed: int) -> Floats:
        """As even as may be in M's inner product. Collective."""
        vector, polynomial = self.rows.random(*seed), self._mass.polynomial or self._mass.regular_part
        return self._scaling * (vector if polynomial is None else polynomial.power(-0.5, 0.1, vector))

    def bias_to_nearest(self) -> float:
        """Where only M's diagonal evens it out, a smooth mode gets as much more as its rows share mass. Collective."""
        if self._mass.polynomial or self._mass.regular_part:
            return 1.0
        self.invert(self.random(0, 0, 0, 4), smooth := np.empty(self.rows.size))
        loads = self.space.weigh(smooth)
        return self.rows.agreed(max(1.0, self.rows.dot(loads, loads * self._scaling**2) / self.rows.dot(smooth, loads)))

    def as_vectors(self, residuals: Floats) -> Floats:
        """Collective."""
        return np.array([self._mass.solve(residual, _EXACT) for residual in residuals]).reshape(residuals.shape)

    def residual_norms(self, residuals: Floats) -> Floats:
        """(rᵀM⁻¹r)^(1/2), rounded up by the error of M⁻¹. Collective."""
        return np.sqrt(np.maximum(self._mass.inverse_squares(self.rows, residuals, self._rough), 0) / (1 - self._rough))

    def bounds(self) -> tuple[float, float]:
        return -math.inf, math.inf
