"""Resolves wanted eigenvalues that a few huge ones dwarf, as one badly scaled feature of a data set does.

A tolerance beside ‖A‖₂ then says little of them. A stored matrix is solved again as tightly as rounding allows. An
operator may allow far more, since its rounding often lies along the huge eigenvectors U. So those are deflated by
P A P + U f(Λ) Uᵀ, with P = I − UUᵀ. That has the same eigenvectors, and f brings the huge eigenvalues down to the
size of the others without changing their order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.api.summary import recertified
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.matrices.precision import Precision
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import EPSILON, frequencies
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result
from eed_mpi.surveys.plain import estimate

# Solves a problem for a request, given vectors that it may take as candidates. Collective.
Solver = Callable[[Problem, Request, list[Result]], tuple[Result, Plan]]

_DWARFED, _HUGE = 1e-4, 0.00937  # of ‖A‖₂; the second is no round number, on which a cluster might lie
_FEW = 64  # huge eigenvalues, beside those that are wanted anyway
_RESOLVED = 1e-7  # of a value, for its radius
_TIGHTEST = 1e-14
_NOISE = 1e-4  # of its norm, from which an operator shows nothing but rounding
_SQUEEZE = 8.0


@dataclass(frozen=True)
class _Compression:
    """f, which is the identity up to `size` and grows like a logarithm from there."""

    size: float

    def __call__(self, values: Any) -> Any:
        beyond = np.log(np.maximum(np.abs(values) / self.size, 1)) / _SQUEEZE
        return np.clip(values, -self.size, self.size) * (1 + beyond)


def _is_dwarfed(result: Result, plan: Plan, request: Request) -> bool:
    spectrum, prices = plan.spectrum, plan.survey.prices
    if plan.survey.options.tol is not None or request.mu is not None or spectrum.graded:
        return False
    ends = [end for end in (request.lower, request.upper) if math.isfinite(end) and not result.count]
    is_small = np.abs(np.r_[result.eigenvalues, ends]) < _DWARFED * spectrum.scale
    huge = spectrum.counts[np.abs(spectrum.nodes) > _HUGE * spectrum.scale].sum()
    return bool(is_small.any() and huge <= min(_FEW + 2 * result.count, prices.n / 2))


def _deflated(problem: Problem, vectors: Floats, shifts: Floats, epsilon: float) -> Problem:
    """Collective."""
    space, rows = problem.space, problem.rows
    weighed = np.array(list(space.weigh_each(vectors))).reshape(vectors.shape)

    def multiply(x: Floats, out: Floats) -> None:
        along = space.project(weighed, x)
        rest = x - space.combine(along, vectors)
        problem.operator.multiply(rest - space.combine(space.project(weighed, rest), vectors), out)
        out -= space.combine(space.project(vectors, out), weighed)
        out += space.combine(shifts * along - space.project(vectors, out), weighed)

    return problem.with_product(MatrixFree(rows, multiply, "", precision=Precision(epsilon)))


def _noise(problem: Problem) -> float:
    """What rounding leaves in the product with a unit vector, which linearity shows. Collective."""
    first, second = (problem.random(0, 0, 0, 16 + draw) for draw in range(2))
    vectors = np.array([first, second, first + second])
    problem.fill_residuals(vectors, products := np.empty_like(vectors), np.zeros(3))
    return problem.rows.agreed(float(problem.residual_norms(products[2:] - products[0] - products[1])[0]))


def _expanded(
    problem: Problem, coarse: Result, fine: Result, size: float, spoilt: Callable[[Floats], Floats]
) -> Result:
    """The compressed problem's answer, as that of the problem itself. Collective."""
    vectors = problem.users.from_the_user(fine.local_eigenvectors.T)
    quotients = problem.fill_residuals(vectors, residuals := np.empty_like(vectors))
    quotients, norms = problem.rows.agreed((quotients, problem.residual_norms(residuals)))
    is_huge, rounding = np.abs(fine.eigenvalues) > size, 16 * problem.epsilon * coarse.summary["anorm"]
    values = np.maximum.accumulate(np.where(is_huge, quotients, fine.eigenvalues))
    radii = np.where(is_huge, norms + 2 * rounding, fine.error_radii + spoilt(values))
    asked = {name: coarse.summary[name] for name in ("anorm", "scale", "tol")}
    summary = fine.summary | asked | {"eigenvalues": values.tolist(), "error_radii": radii.tolist()}
    summary |= {"matvecs": problem.work_done, "spectrum_start": None}
    summary["frequencies"] = summary["frequencies"] and frequencies(values).tolist()
    return recertified(problem, replace(fine, summary=summary, eigenvalues=values, residuals=norms, error_radii=radii))


def _without_outliers(problem: Problem, request: Request, coarse: Result, solve: Solver) -> Result | None:
    """None if the operator's rounding hides the rest. Collective."""
    scale, tol = coarse.summary["anorm"], _TIGHTEST / EPSILON * problem.epsilon
    sides = (Request(upper=-_HUGE * scale, loosest_tol=tol), Request(lower=_HUGE * scale, loosest_tol=tol))
    found = [solve(problem, side, [coarse])[0] for side in sides]
    huge = np.concatenate([each.eigenvalues for each in found])
    if not (len(huge) and all(each.complete for each in found)):
        return None
    vectors = problem.users.from_the_user(np.concatenate([each.local_eigenvectors.T for each in found]))
    rest = _deflated(problem, vectors, np.zeros(len(huge)), problem.epsilon)
    size, noise = min(1.5 * estimate(rest, Request(count=1), 0)[0].anorm, _HUGE * scale), _noise(rest)
    if not noise < _NOISE * size or (request.is_centred and abs(request.near) > size):
        return None
    compress = _Compression(size)
    compressed = _deflated(problem, vectors, compress(huge), max(8 * problem.epsilon, 4 * noise / size))
    ends = {name: float(compress(getattr(request, name))) for name in ("lower", "upper")}
    fine = resolved(compressed, replace(request, **ends), solve, [*found, coarse])[0]  # type: ignore[arg-type]
    residuals = np.concatenate([each.residuals for each in found])

    def spoilt(values: Floats) -> Floats:
        """By the errors of U, which are of the second order."""
        gaps = np.maximum(np.abs(values[:, None] - huge), residuals + np.finfo(float).tiny)
        return np.sum(residuals**2 / gaps, axis=1)

    return _expanded(problem, coarse, fine, size, spoilt)


def resolved(problem: Problem, request: Request, solve: Solver, hints: list[Result]) -> tuple[Result, Plan]:
    """With the plan of the first solve. Collective."""
    result, plan = solve(problem, request, hints)
    if problem.monitor.reason or not _is_dwarfed(result, plan, request):
        return result, plan
    if not problem.stored and (fine := _without_outliers(problem, request, result, solve)) is not None:
        return fine, plan
    if (result.error_radii > _RESOLVED * np.abs(result.eigenvalues)).any() and result.summary["tol"] > 10 * _TIGHTEST:
        return solve(problem, replace(request, loosest_tol=10 * _TIGHTEST), [result])
    return result, plan
