"""f(A) + V̂Σ′V̂ᵀ as a PETSc MatShell, with V̂ᵀM in place of V̂ᵀ if there is a mass matrix. It is never formed."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from eed_mpi.deflation.coordinator import Step
from eed_mpi.deflation.factor import Factor
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.operators.problem import Problem
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.none import Identity


def _shell(rows: Rows, context: object) -> PETSc.Mat:
    sizes = (rows.size, rows.n)
    shell = PETSc.Mat().createPython((sizes, sizes), context, comm=rows.comm)
    shell.setUp()
    return shell


class _Metric:
    """The mass matrix, in whose inner product the deflated operator is symmetric."""

    def __init__(self, operator: "DeflatedOperator") -> None:
        self._operator = operator

    def mult(self, _shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's callback. Collective."""
        metric = self._operator.problem.metric
        assert metric is not None
        self._operator.guarded(lambda vector, out: np.copyto(out, metric(vector)), x, y)
        self._operator.after_metric(y)


class DeflatedOperator:
    def __init__(self, problem: Problem, factor: Factor) -> None:
        """Collective."""
        self._team, self.problem, self.factor = problem.job.team, problem, factor
        self.rows = rows = problem.rows
        self.transform: Transform = Identity(problem)
        self._shifts: Floats = np.empty(0)
        self.applications = self.vectors_read = 0
        self.failure: BaseException | None = None
        self.before_step: Callable[[Floats], None] = lambda x: None
        self.after_step: Callable[[Floats, Floats], None] = lambda x, out: None
        self.after_metric: Callable[[PETSc.Vec], None] = lambda product: None
        self.shell = _shell(rows, self)
        self.metric = None if problem.metric is None else _shell(rows, _Metric(self))

    def use(self, transform: Transform, mu: float) -> None:
        self.transform, self._shifts = transform, transform.shifts(self.factor.records["value"], mu)

    def shift_away(self, step: Step) -> None:
        """Deflate the staged candidates that a step accepted, with σ = μ − λ on the transform's scale. Collective."""
        self.factor.keep(step.pairs, step.accepted)
        self.use(self.transform, step.mu)

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self.transform.apply(x, out)
        self.applications += 1
        self.add_low_rank(x, out)

    def add_low_rank(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self.problem.add_outer_products(self.factor.vectors, self._shifts, x, out)
        self.vectors_read += 2 * self.factor.count

    def hold(self, error: BaseException) -> None:
        """Keep an error from a callback until SLEPc has returned: raised through it, the cause is lost."""
        self._team.confirm_shared(error)
        self.failure = self.failure or error

    def _step(self, x: Floats, out: Floats) -> None:
        self.before_step(x)
        self.apply(x, out)
        self.after_step(x, out)

    def mult(self, _shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's callback. Collective."""
        self.guarded(self._step, x, y)

    def guarded(self, product: Callable[[Floats, Floats], None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """After a failure, every product is that with I until SLEPc returns. Collective."""
        try:
            if self.failure is None:
                product(x.array_r, y.array)
        except BaseException as error:
            self.hold(error)
        if self.failure is not None:
            x.copy(y)

    def close(self) -> None:
        """Collective."""
        for shell in (self.shell, self.metric):
            if shell is not None:
                shell.destroy()
        del self.before_step, self.after_step, self.after_metric, self.failure  # or a cycle would hold V̂
