"""What factorizing A would cost, found out as cheaply as the budget allows."""

import math
from functools import cached_property

import numpy as np

from eed_mpi.matrices.limits import rank_memory
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.operators.factorization import MumpsLdl, has_mumps
from eed_mpi.operators.products import Operator
from eed_mpi.planning import costs
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.runtime.job import Job

_MOST_LEVELS = 40
_TRIFLING_SECONDS = 0.1


def separator_size(operator: Operator) -> int:
    """The rows in the breadth-first level that splits the graph in half; 0 if it lies far out. Collective.

    On a mesh, a factor holds a dense block of nearly this order. On a tree it need not, so this is a
    guess, and may only ever cost the proof that a count would have given.
    """
    rows = operator.rows
    weights, product = rows.random(0), np.empty(rows.size)  # random, so that entries do not cancel
    seen = level = np.arange(rows.start, rows.stop) == rows.n // 2
    for _ in range(_MOST_LEVELS):
        operator.multiply(weights * level, product)
        level = (product != 0) & ~seen
        seen = seen | level
        size, reached = rows.sum(np.array([level.sum(), seen.sum()])).tolist()
        if not size or reached >= rows.n / 2:
            return min(size, rows.n - reached)
    return 0


class Pricing:
    """Costs are modelled seconds, as in costs.py."""

    def __init__(self, job: Job, matrix: Matrix | MatrixFree, operator: Operator, spectrum: Spectrum) -> None:
        self._job, self._matrix, self._operator = job, matrix, operator
        self._scale, self._stiff = spectrum.scale, not spectrum.resolved

    @cached_property
    def mumps(self) -> MumpsLdl | None:
        """Analysed but not yet factorized, if there are entries and MUMPS. Collective."""
        if not (isinstance(self._matrix, Matrix) and has_mumps()):
            return None
        return self._job.own(MumpsLdl(self._matrix, self._scale, keep_factors=False))

    @cached_property
    def _separator(self) -> int:
        """Collective."""
        return separator_size(self._operator)

    def _is_worth_analysing(self, affordable: float) -> bool:
        analysis = costs.analysis(self._matrix.nnz or 0)
        if analysis > affordable:
            return False
        if analysis < _TRIFLING_SECONDS or self._stiff:
            return True
        return costs.mumps_factor(0, self._separator**3, self._job.comm.size) <= affordable

    def factor_cost(self, affordable: float) -> float:
        """Modelled seconds for one factorization by MUMPS; infinite if not even worth pricing. Collective."""
        if not self._is_worth_analysing(affordable) or self.mumps is None:
            return math.inf
        if self.mumps.bytes_per_rank > rank_memory(self._job.comm) / 2:
            return math.inf
        return costs.mumps_factor(self._operator.rows.n, self.mumps.flops, self._job.comm.size)

    def invert_costs(self, count: float, affordable: float) -> tuple[float, float]:
        """Of the whole solve, with the factor on rank 0 and with MUMPS. Collective."""
        rows, steps = self._operator.rows, costs.steps(count, costs.INVERT_GROWTH)
        dense = steps * costs.dense_step(int(rows.counts.max()), count, costs.INVERT_GROWTH)
        factor = self.factor_cost(affordable - dense - steps * costs.serial_solve(self._matrix.nnz or 0))
        if math.isinf(factor) or self.mumps is None:
            return math.inf, math.inf
        serial = costs.serial_factor(rows.n, self.mumps.flops) + steps * costs.serial_solve(self.mumps.entries)
        return dense + serial, dense + factor + steps * costs.mumps_solve(rows.n, self.mumps.entries, rows.comm.size)
