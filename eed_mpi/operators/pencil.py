"""K x = λ M x with a mass matrix that is not diagonal and positive: A is M⁻¹K, and every inner product is M's."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.scaling import combined, scaled
from eed_mpi.operators.definite import DefiniteMatrix, as_definite
from eed_mpi.operators.factorization import Shiftable
from eed_mpi.operators.grading import RowSizes
from eed_mpi.operators.lanczos import Lanczos
from eed_mpi.operators.mass import Mass
from eed_mpi.operators.problem import Given, Problem, Variable
from eed_mpi.operators.products import CallersOperator, Operator, operator_for
from eed_mpi.options import EPSILON
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.runtime.turns import cached_property

_EXACT = 1e-14  # relative errors of M⁻¹: in a product, and where a few digits will do and more would be costly
_ROUGH = 1e-2
_CHEAP_SOLVE = 1e-3  # modelled seconds
_POLE_CONDITION = 1e4
_POLE_PRODUCTS = 6  # with K − sM, for what one degree of a polynomial in M⁻¹K achieves
_NARROW = 0.15  # of the spectrum, below which a pole pays


def _product(operator: Operator, vector: Floats) -> Floats:
    operator.multiply(vector, product := np.empty(len(vector)))
    return product


class Pencil(Problem):
    mass_matrix: Matrix | MatrixFree

    def __init__(
        self,
        job: Job,
        stiffness: Matrix | MatrixFree,
        matrix: Matrix | MatrixFree,
        mass: Mass,
        monitor: Monitor,
        given: Given,
    ) -> None:
        """`matrix` is M, and `mass` what is known of it. Collective."""
        super().__init__(job, stiffness, monitor, given)
        self.mass_matrix, self._mass, self._scaling = matrix, mass, mass.scaling
        self._mass_operator = job.own(operator_for(matrix))
        self.epsilon = max(self.epsilon, matrix.precision.epsilon if isinstance(matrix, MatrixFree) else 0)
        self.metric = self._weigh = partial(_product, self._mass_operator)  # type: ignore[method-assign]
        self.sizes = RowSizes(stiffness, self.operator, mass.diagonal)
        self.condition = mass.highest / mass.lowest if mass.lowest else 1.0
        self.needs_grading = mass.polynomial is None
        self._rough = _EXACT if mass.solve_cost(_EXACT) < _CHEAP_SOLVE or mass.polynomial is None else _ROUGH
        self.survey_error = 2 * self._rough
        self._shifted: tuple[float, DefiniteMatrix] | None = None  # the latest pole, and K − pole·M
        self._inner_products = 0

    @property
    def stored(self) -> bool:
        return super().stored and isinstance(self.mass_matrix, Matrix)

    @property
    def allows_partial_reorthogonalization(self) -> bool:
        return self.has_norm and isinstance(self.mass_matrix, Matrix)

    def _shiftable(self) -> Shiftable:
        assert isinstance(self.mass_matrix, Matrix)
        return replace(super()._shiftable(), mass=self.mass_matrix, mass_operator=self._mass_operator)

    @property
    def work_done(self) -> int:
        return super().work_done + self._inner_products

    @property
    def product_cost(self) -> float:
        return self.operator.cost + self._mass.solve_cost(_EXACT)

    def _pole_pays(self, spectrum: Spectrum, upper: float) -> bool:
        costly = self._mass.polynomial is not None and self.product_cost > 2 * _POLE_PRODUCTS * self.operator.cost
        return costly and upper - spectrum.bottom < _NARROW * (spectrum.top - spectrum.bottom)

    def filter_costs(self, spectrum: Spectrum, upper: float) -> tuple[float, float]:
        if self._pole_pays(spectrum, upper):
            return _POLE_PRODUCTS * self.operator.cost, 3 * self.product_cost
        return self.product_cost, 0.0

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
        return as_definite(Problem(self.job, scaled(matrix, scaling), self.monitor), scaling, _POLE_CONDITION)[0]

    def variable(self, spectrum: Spectrum, upper: float) -> Variable:
        """A polynomial in (K − sM)⁻¹M needs a tenth of the products of one in M⁻¹K.

        With s about the interval's width below λ₁, inverting K − sM by a polynomial costs no more than inverting
        M, and does most of the filter's work. Collective.
        """
        bottom = spectrum.bottom - spectrum.bottom_error
        distance = max(upper - bottom, (spectrum.top - bottom) / _POLE_CONDITION * 10)
        narrow = self._pole_pays(spectrum, upper)
        if narrow and not (self._shifted and distance / 2 < bottom - self._shifted[0] < 8 * distance):
            poles = (bottom - times * distance for times in (1, 3, 7))
            self._shifted = next(((pole, shifted) for pole in poles if (shifted := self._shifted_matrix(pole))), None)
        if not (narrow and self._shifted):
            return Variable(CallersOperator(MatrixFree(self.rows, self.multiply, "")).recur, self.product_cost)
        (pole, shifted), error = self._shifted, max(1e-12, self.epsilon)

        def inverse(x: Floats, out: Floats) -> None:
            np.negative(shifted.solve(self._weigh(x), error), out=out)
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
        """With RᵀKR for R ≈ M^(−1/2), which stays symmetric however rough R is. Collective."""
        polynomial, error = self._mass.polynomial, min(self._rough, 1e-6) if accurate else self._rough
        if polynomial is None:
            return Lanczos(self.rows, self.multiply, self._scaling * start, self.dimension, self.epsilon, self.dot)

        def multiply(x: Floats, out: Floats) -> None:
            self._multiply_stiffness(self._scaling * polynomial.power(-0.5, error, x), out)
            out[:] = polynomial.power(-0.5, error, self._scaling * out)

        return Lanczos(self.rows, multiply, start, self.dimension, self.epsilon)

    def random(self, *seed: int) -> Floats:
        """As even as may be in M's inner product. Collective."""
        vector, polynomial = self.rows.random(*seed), self._mass.polynomial
        return self._scaling * (vector if polynomial is None else polynomial.power(-0.5, 0.1, vector))

    def inner(self, block: Floats, other: Floats) -> Any:
        """Collective."""
        if other.ndim == 1:
            return self.project(block, self._weigh(other))
        return self._inner_by_chunks(block, other, lambda part: np.array([self._weigh(vector) for vector in part]))

    def least_square(self, x: Floats) -> float:
        return self._mass.lowest * float(x @ (self._mass.diagonal * x))

    def overlap_noise(self, block: Floats) -> Floats:
        """A vector that M nearly cancels has huge entries. Collective."""
        diagonal = self._mass.diagonal
        return 8 * EPSILON * self.rows.sum(np.array([vector @ (diagonal * vector) for vector in block], float))

    def norms(self, block: Floats) -> Floats:
        """Collective."""
        return np.sqrt(
            np.maximum(self.rows.sum(np.array([vector @ self._weigh(vector) for vector in block], float)), 0)
        )

    def as_vectors(self, residuals: Floats) -> Floats:
        """Collective."""
        return np.array([self._mass.solve(residual, _EXACT) for residual in residuals]).reshape(residuals.shape)

    def residual_norms(self, residuals: Floats) -> Floats:
        """(rᵀM⁻¹r)^(1/2), rounded up by the error of M⁻¹. Collective."""
        squares = np.array([residual @ self._mass.solve(residual, self._rough) for residual in residuals], float)
        return np.sqrt(np.maximum(self.rows.sum(squares), 0) / (1 - self._rough))

    @cached_property
    def _absolute_mass(self) -> Operator:
        assert isinstance(self.mass_matrix, Matrix)
        return self.job.own(operator_for(replace(self.mass_matrix, block=abs(self.mass_matrix.block))))

    def magnitudes(self, vector: Floats, value: float) -> tuple[float, float]:
        """Collective."""
        size, (product, weighed) = np.abs(vector), np.empty((2, len(vector)))
        self._absolute.multiply(size, product)
        self._absolute_mass.multiply(size, weighed)
        product += abs(value) * weighed
        square, energy = self.rows.sum(np.array([np.sum((self._scaling * product) ** 2), size @ product])).tolist()
        return math.sqrt(square / self._mass.lowest) if self._mass.lowest else math.inf, energy

    def bounds(self) -> tuple[float, float]:
        return -math.inf, math.inf
