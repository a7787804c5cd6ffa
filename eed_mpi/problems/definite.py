"""Inverts a well-conditioned definite matrix by a fixed polynomial, which needs neither a factor nor reductions."""

import math

import numpy as np
from scipy.fft import dct

from eed_mpi.kernels.block_matrix import BlockMatrix, as_block, column_dots
from eed_mpi.kernels.products import clenshaw_steps, is_large
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.turns import cached_property

_STEPS_PER_ROOT = 6  # Lanczos steps, over the square root of the condition number, that settle the lowest node
_ENCLOSURE = (0.85, 1.03)  # of the lowest and the highest node
_TRIAL_ERROR = 1e-9


class DefiniteMatrix:
    """A matrix X = S⁻¹X̃S⁻¹, where X̃ is the `problem`'s and has its eigenvalues between `lowest` and `highest`."""

    def __init__(self, problem: Problem, scaling: Floats, lowest: float, highest: float) -> None:
        self.problem, self.scaling, self.lowest, self.highest = problem, scaling, lowest, highest
        self._steps: dict[tuple[float, float], Floats] = {}  # by exponent and error

    def degree(self, error: float) -> int:
        """Of a polynomial that gives a negative power of X̃ to this relative error."""
        root = math.sqrt(self.highest / self.lowest)
        return max(2, math.ceil(math.log(2 * root / error) / math.log((root + 1) / (root - 1))))

    def _series(self, exponent: float, terms: int) -> Floats:
        angles = np.pi * (np.arange(terms) + 0.5) / terms
        series = dct((self.lowest + (self.highest - self.lowest) * np.sin(angles / 2) ** 2) ** exponent) / terms
        series[0] /= 2
        return series

    def power(self, exponent: float, error: float, x: Floats) -> Floats:
        """X̃ to that power, times x. Collective."""
        if (exponent, error) not in self._steps:
            self._steps[exponent, error] = clenshaw_steps(
                self._series(exponent, self.degree(error) + 1), self.lowest, self.highest
            )
        self.problem.operator.recur(self._steps[exponent, error], x, out := np.empty(len(x)))
        return out

    def solve(self, x: Floats, error: float) -> Floats:
        """Collective."""
        return self.scaling * self.power(-1, error, self.scaling * x)

    def suits_blocks(self, width: int) -> bool:
        return width > 2 and isinstance(matrix := self.problem.matrix, Matrix) and is_large(matrix)

    @cached_property
    def _for_blocks(self) -> BlockMatrix:
        assert isinstance(self.problem.matrix, Matrix)
        return BlockMatrix(self.problem.matrix.block, self.problem.rows, 1)

    def inverse_squares(self, vectors: Floats, error: float) -> Floats:
        """xᵀX⁻¹x for each. Every product gives two Chebyshev moments, since T₂ₖ = 2Tₖ² − 1. Collective."""
        centre, radius = (self.highest + self.lowest) / 2, (self.highest - self.lowest) / 2
        current = as_block(vectors * self.scaling)
        previous, moments = np.zeros_like(current), [column_dots(current, current)]
        for step in range(-(-self.degree(error) // 2)):
            # The terms have the signs +, +, −, −, so that the one before last is always added.
            factor = (2 if step else 1) * (-1) ** step / radius
            self._for_blocks.multiply(current, previous, -factor, current, factor * centre, previous)
            previous, current = current, previous
            odd = (-1) ** step * column_dots(previous, current)
            moments += [2 * odd - moments[1] if step else odd, 2 * column_dots(current, current) - moments[0]]
        return self.problem.rows.sum(self._series(-1, len(moments)) @ moments)[: len(vectors)]

    def passes_a_trial(self) -> bool:
        """An eigenvalue outside the bounds would leave its share of a random vector behind. Collective."""
        rows, error = self.problem.rows, max(_TRIAL_ERROR, 100 * self.problem.epsilon * self.highest / self.lowest)
        right, product = rows.random(0, 0, 0, 5), np.empty(rows.size)
        with np.errstate(all="ignore"):
            self.problem.multiply(self.power(-1, error, right), product)
            misfit = math.sqrt(rows.dot(product - right, product - right) / rows.dot(right, right))
        self.problem.forget()
        return rows.agreed(misfit <= 3 * error)


def as_definite(problem: Problem, scaling: Floats, condition: float) -> tuple[DefiniteMatrix | None, float]:
    """None if its condition number is above this one. Also the lowest node beside the highest. Collective."""
    lanczos, steps = problem.lanczos(problem.rows.random(0, 0, 0, 6)), 24
    while True:
        lowest, highest = lanczos.run_to(steps)[0][[0, -1]].tolist()
        if not lowest * condition > highest > 0:
            return None, lowest / (abs(highest) or 1)
        if lanczos.exhausted or steps >= _STEPS_PER_ROOT * math.sqrt(highest / lowest):
            definite = DefiniteMatrix(problem, scaling, _ENCLOSURE[0] * lowest, _ENCLOSURE[1] * highest)
            if definite.passes_a_trial():
                return definite, lowest / highest
            if lanczos.exhausted or steps > 2 * _STEPS_PER_ROOT * math.sqrt(condition):
                return None, lowest / highest
        steps = steps * 3 // 2
