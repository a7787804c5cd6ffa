"""Finds out what kind of matrix M is, and how to apply its inverse if it has one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.checks import diagonal_block, row_maxima
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.matrices.scaling import product_of, scaled
from eed_mpi.planning import costs
from eed_mpi.planning.costs import FactorPrice
from eed_mpi.problems.definite import DefiniteMatrix, as_definite
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor

_WELL_CONDITIONED = 400  # beyond this, a factorization is the cheaper inverse
_INVERTIBLE_BY_PRODUCTS = 1e5
# Beside a unit diagonal, eigenvalues of M this small are 0: in double precision, and from a file of 7 digits.
NULL_LEVELS = (1.3e-11, 3.1e-6)
_STIFF_LEVELS = (2e-14,)  # a fine beam's stiffness comes far nearer to singular than any mass matrix
_STEPS_TO_SEE_NULL = 3
_EXACT = 1e-12


@dataclass(frozen=True)
class Mass:
    diagonal: Floats  # ones times ‖M‖₂, for an operator
    empty_rows: int = 0
    count_null: Callable[[], int] | None = None  # its other null directions, if it may have any. Collective
    least_rank: float = 0.0  # that it has for certain, while those are not counted
    null_level: float = NULL_LEVELS[0]
    lowest: float = 0.0  # about the least eigenvalue of M once it is scaled to a unit diagonal, and the greatest
    highest: float = 1.0
    polynomial: DefiniteMatrix | None = None
    inverse: Callable[[Floats, Floats], None] | None = None  # of M itself, by a factor or from the caller
    inverse_cost: float = math.inf
    regular_part: DefiniteMatrix | None = None  # the other rows, if only empty ones make it singular

    @property
    def is_singular(self) -> bool:
        return bool(self.empty_rows or self.count_null)

    def nullity(self) -> int:
        """It may take a factorization. Collective."""
        return self.empty_rows + (self.count_null() if self.count_null else 0)

    @property
    def scaling(self) -> Floats:
        """0 on the rows without mass."""
        return np.where(self.diagonal > 0, self.diagonal, np.inf) ** -0.5

    def solve(self, x: Floats, error: float) -> Floats:
        """M⁻¹x, to at least this relative error. Collective."""
        if self.polynomial is not None:
            return self.polynomial.solve(x, error)
        assert self.inverse is not None
        self.inverse(x, out := np.empty(len(x)))
        return out

    def inverse_squares(self, rows: Rows, vectors: Floats, error: float) -> Floats:
        """xᵀM⁻¹x for each, to at least this relative error. Collective."""
        if self.polynomial is not None and self.polynomial.suits_blocks(len(vectors)):
            return self.polynomial.inverse_squares(vectors, error)
        return rows.sum(np.array([vector @ self.solve(vector, error) for vector in vectors], float))

    def solve_cost(self, error: float) -> float:
        if self.polynomial is not None:
            return self.polynomial.degree(error) * self.polynomial.problem.operator.cost
        return self.inverse_cost


class IndefiniteMass(MatrixError):
    """Its `evidence` serves a caller for whom the matrix is no mass."""

    evidence = ""


def _indefinite(evidence: str) -> MatrixError:
    error = IndefiniteMass(
        f"The mass matrix is indefinite: {evidence}. It must be positive semidefinite. If it is a geometric "
        "stiffness, pass it as --buckling. Otherwise check its sign, and that the two matrices are not swapped."
    )
    error.evidence = evidence
    return error


def _checked_diagonal(mass: Matrix, copies: int) -> Floats:
    rows, diagonal = mass.rows, mass.diagonal()
    for faulty, fault in (
        (diagonal < 0, "is negative on the diagonal"),
        ((diagonal == 0) & (row_maxima(mass.block) > 0), "has 0 on the diagonal, but not beside it"),
    ):
        if (row := rows.first(faulty)) is not None:
            raise _indefinite(f"{mass.numbering.name_of_row(row // copies)} {fault}")
    if not rows.maximum(diagonal):
        raise MatrixError("The mass matrix is zero, so every eigenvalue is infinite. Check its file.")
    return diagonal


def _largest_eigenvalue(matrix: MatrixFree, steps: int = 10) -> float:
    """Roughly. Collective."""
    lanczos = Lanczos(matrix.rows, matrix.multiply, matrix.rows.random(0, 0, 0, 7), 1, matrix.precision.epsilon)
    return float(lanczos.run_to(steps)[0][-1])


def refuse_negative(matrix: MatrixFree) -> None:
    """As far as a few products show. Collective."""
    lanczos = Lanczos(matrix.rows, matrix.multiply, matrix.rows.random(0, 0, 0, 7), 1, matrix.precision.epsilon)
    lowest, highest = lanczos.run_to(10)[0][[0, -1]]
    if lowest < -max(NULL_LEVELS[-1], 100 * matrix.precision.epsilon) * highest or highest <= 0:
        raise _indefinite("it has a negative eigenvalue")


def inverts(matrix: Matrix | MatrixFree, inverse: Matrix | MatrixFree) -> bool:
    """To full precision, which an iterative solver seldom does. Collective."""
    rows, (solution, product) = matrix.rows, np.empty((2, matrix.rows.size))
    product_of(inverse).multiply(start := rows.random(0, 0, 0, 9), solution)
    product_of(matrix).multiply(solution, product)
    return rows.agreed(rows.dot(product - start, product - start) <= _EXACT**2 * rows.dot(start, start))


def with_callers_inverse(matrix: Matrix | MatrixFree, inverse: Matrix | MatrixFree) -> Mass:
    """Collective."""
    norm, inverse = _largest_eigenvalue(product_of(matrix)), product_of(inverse)
    mass = Mass(np.full(matrix.rows.size, norm), lowest=0.5 / (norm * _largest_eigenvalue(inverse)))
    return replace(
        mass, inverse=inverse.multiply, inverse_cost=10 * costs.callers_product(int(matrix.rows.counts.max()))
    )


def _by_factorization(problem: Problem, mass: Mass, way: FactorPrice, levels: tuple[float, ...]) -> Mass:
    """Refuse negative eigenvalues of the scaled M, and see whether any is 0. Collective."""
    factorization, without_pivoting, rows = problem.factorization, way.without_pivoting, problem.rows
    below = partial(factorization.count_near, without_pivoting=without_pivoting, multiples=(1, 1.7, 2.9))
    if (level := next((level for level in levels if below(-level) == 0), None)) is None:
        raise _indefinite(f"scaled to a unit diagonal, it has eigenvalues below {-levels[-1]:.0e}")
    inverse = MatrixFree(rows, factorization.solve, "")
    if (
        level == levels[0]
        and not mass.empty_rows
        and 1 / _largest_eigenvalue(inverse, _STEPS_TO_SEE_NULL) + factorization.shift > level
        and factorization.count_below(0.0, without_pivoting) == 0
        and (lowest := 1 / _largest_eigenvalue(inverse)) > level
        and factorization.invert_at(0.0, without_pivoting, 1e-14, checked=False)
    ):
        solve = product_of(scaled(inverse, mass.scaling)).multiply
        return replace(mass, lowest=lowest / 2, inverse=solve, inverse_cost=way.solve)

    def count_null() -> int:
        count = below(level)
        factorization.close()
        if count is None:
            raise _indefinite(f"scaled to a unit diagonal, its eigenvalues within {level:.0e} of 0 cannot be counted")
        return count

    factorization.close()
    entries, trace = problem.matrix.block.data, rows.n - mass.empty_rows  # type: ignore[union-attr]
    least_rank = rows.agreed(trace**2 / (rows.dot(entries, entries) - mass.empty_rows))  # by Cauchy and Schwarz
    return replace(mass, count_null=count_null, least_rank=least_rank, null_level=level)


def examine(
    job: Job, matrix: Matrix | MatrixFree, monitor: Monitor, copies: int = 1, *, is_stiffness: bool = False
) -> Mass | None:
    """None if it takes a factorization to know, and there can be none. Each row is there in `copies`. Collective."""
    rows = matrix.rows
    if isinstance(matrix, Matrix):
        mass = Mass(diagonal := _checked_diagonal(matrix, copies), int(rows.comm.allreduce(int((diagonal == 0).sum()))))
        unit = scaled(matrix, mass.scaling)
        matrix = (
            replace(unit, block=unit.block + diagonal_block(1.0 * (diagonal == 0), rows)) if mass.empty_rows else unit
        )
    else:
        product = np.empty(rows.size)
        matrix.multiply(rows.random(0, 0, 0, 8), product)
        mass = Mass(np.full(rows.size, rows.agreed(math.sqrt(rows.dot(product, product))) or 1.0))
        matrix = scaled(matrix, mass.scaling)
    problem = Problem(job, matrix, monitor)
    for condition in (_WELL_CONDITIONED, _INVERTIBLE_BY_PRODUCTS):
        polynomial, least = as_definite(problem, mass.scaling, condition)
        if least < -max(NULL_LEVELS[-1], 100 * problem.epsilon):
            raise _indefinite("it has a negative eigenvalue")
        if polynomial is not None and mass.empty_rows:
            return replace(mass, regular_part=polynomial)
        if polynomial is not None:
            return replace(mass, lowest=polynomial.lowest, highest=polynomial.highest, polynomial=polynomial)
        if problem.stored and (way := problem.factorization.cheapest(2, 100)):
            levels = _STIFF_LEVELS if is_stiffness else NULL_LEVELS
            return _by_factorization(problem, replace(mass, highest=problem.bounds()[1]), way, levels)
    return None
