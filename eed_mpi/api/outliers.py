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

from eed_mpi.api.certifying import recertified
from eed_mpi.api.summary import Summary
from eed_mpi.deflation.refinement import ritz_vectors
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.matrices.precision import Precision
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.options import EPSILON
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem
from eed_mpi.surveys.plain import estimate

# Solves a problem for a request, given vectors that it may take as candidates. Collective.
Solver = Callable[[Problem, Request, list[Summary]], Summary]

_DWARFED, _HUGE = 1e-4, 0.00937  # of ‖A‖₂; the second is no round number, on which a cluster might lie
_FEW = 64  # huge eigenvalues, beside those that are wanted anyway
_RESOLVED = 1e-7  # of a value, for its radius
_TIGHTEST = 1e-14
_NOISE = 1e-4  # of its norm, from which an operator shows nothing but rounding
_SQUEEZE, _POWER_STEPS = 8.0, 2


@dataclass(frozen=True)
class _Compression:
    """f, which is the identity up to `size` and grows like a logarithm from there."""

    size: float

    def __call__(self, values: Any) -> Any:
        beyond = np.log(np.maximum(np.abs(values) / self.size, 1)) / _SQUEEZE
        return np.clip(values, -self.size, self.size) * (1 + beyond)


@dataclass(frozen=True)
class _Outliers:
    values: Floats
    vectors: Floats
    residuals: Floats  # outside their span

    def spoilt(self, values: Floats) -> Floats:
        """How far their errors move these other eigenvalues, which is of the second order."""
        gaps = np.maximum(np.abs(values[:, None] - self.values), self.residuals + np.finfo(float).tiny)
        return np.sum(self.residuals**2 / gaps, axis=1)


def _is_dwarfed(result: Summary, request: Request) -> bool:
    plan = result.plan
    spectrum, prices = plan.spectrum, plan.survey.prices
    if plan.survey.options.tol is not None or request.mu is not None or spectrum.graded:
        return False
    ends = [end for end in (request.lower, request.upper) if math.isfinite(end) and not result.count]
    is_small = np.abs(np.r_[result.values, ends]) < _DWARFED * spectrum.scale
    huge = spectrum.counts[np.abs(spectrum.nodes) > _HUGE * spectrum.scale].sum()
    return bool(is_small.any() and 0 < huge <= min(_FEW + 2 * result.count, prices.n / 2))


def _deflated(problem: Problem, vectors: Floats, shifts: Floats, epsilon: float) -> Problem:
    """Collective."""
    space, rows = problem.space, problem.rows
    weighed, (tests, directions) = space.weigh_all(vectors), problem.duals(vectors)

    def multiply(x: Floats, out: Floats) -> None:
        along = space.project(weighed, x)
        rest = x - space.combine(along, vectors)
        problem.operator.multiply(rest - space.combine(space.project(weighed, rest), vectors), out)
        out -= space.combine(space.project(tests, out), directions)
        out += space.combine(shifts * along - space.project(tests, out), directions)

    return problem.with_product(MatrixFree(rows, multiply, "", precision=Precision(epsilon)))


def _noise(problem: Problem) -> float:
    """What rounding leaves in the product with a unit vector, which linearity shows. Collective."""
    first, second = (problem.random(0, 0, 0, 16 + draw) for draw in range(2))
    products = problem.products(np.array([first, second, first + second]))
    return problem.rows.agreed(float(problem.residual_norms(products[2:] - products[0] - products[1])[0]))


def _polished(problem: Problem, vectors: Floats) -> _Outliers:
    """Each product shrinks their parts along the other eigenvectors by as much as those are dwarfed. Collective."""
    space, images = problem.space, np.empty_like(vectors)
    for _ in range(_POWER_STEPS):
        space.normalize(vectors := problem.as_vectors(problem.products(vectors)))
        vectors = ritz_vectors(problem, vectors)
    values, (tests, directions) = problem.fill_residuals(vectors, images), problem.duals(vectors)
    for _ in range(2):
        images -= space.combine(space.project(tests, images).T, directions)
    values, norms = problem.rows.agreed((values, problem.residual_norms(images)))
    return _Outliers(values, vectors, norms)


def _purified(problem: Problem, outliers: Floats, vectors: Floats, is_huge: Mask) -> Floats:
    """Each wholly in the span of U or wholly outside it, since A magnifies the least trace of the other. Collective."""
    space = problem.space
    along = space.combine(space.inner(outliers, vectors).T, outliers)
    vectors = np.where(is_huge[:, None], along, vectors - along)
    if is_huge.any():
        vectors[is_huge] = ritz_vectors(problem, vectors[is_huge])
    space.normalize(vectors)
    return vectors


def _expanded(problem: Problem, coarse: Summary, fine: Summary, size: float, outliers: _Outliers) -> Summary:
    """The compressed problem's answer, as that of the problem itself. Collective."""
    is_huge, anorm = np.abs(fine.values) > size, coarse.plan.spectrum.anorm
    vectors = _purified(problem, outliers.vectors, problem.users.from_the_user(fine.held), is_huge)
    quotients = problem.fill_residuals(vectors, residuals := np.empty_like(vectors))
    quotients, norms = problem.rows.agreed((quotients, problem.residual_norms(residuals)))
    values = np.maximum.accumulate(np.where(is_huge, quotients, fine.values))
    radii = np.where(is_huge, norms + 32 * problem.epsilon * anorm, fine.radii + outliers.spoilt(values))
    fine = fine.with_vectors(problem, vectors).with_pairs(value=values, residual=norms, radius=radii)
    fine = replace(fine, anorm=anorm, scale=max(coarse.scale, fine.scale), tol=max(coarse.tol, fine.tol))
    return recertified(problem, replace(fine, work=fine.work | {"matvecs": problem.work_done}, spectrum_start=None))


def _without_outliers(
    problem: Problem, request: Request, coarse: Summary, seen: Floats, solve: Solver
) -> Summary | None:
    """`seen` are the survey's Ritz values. None if the operator's rounding hides the rest. Collective."""
    scale, tol = coarse.plan.spectrum.anorm, _TIGHTEST / EPSILON * problem.epsilon
    sides = (Request(upper=-_HUGE * scale, loosest_tol=tol), Request(lower=_HUGE * scale, loosest_tol=tol))
    found = [solve(problem, side, [coarse]) for side in sides if ((seen >= side.lower) & (seen <= side.upper)).any()]
    if not (found and all(each.complete and each.count for each in found)):
        return None
    vectors = problem.users.from_the_user(np.concatenate([each.held for each in found]))
    outliers = _polished(problem, vectors)
    rest = _deflated(problem, outliers.vectors, 0 * outliers.values, problem.epsilon)
    norm, noise = estimate(rest, Request(count=1), 0)[0].anorm, _noise(rest) + outliers.spoilt(np.zeros(1))[0]
    size = min(1.5 * norm, _HUGE * scale)
    if not noise / _NOISE < norm <= size or (request.is_centred and abs(request.near) > size):
        return None
    compress = _Compression(size)
    compressed = _deflated(
        problem, outliers.vectors, compress(outliers.values), max(8 * problem.epsilon, 4 * noise / size)
    )
    ends = {name: float(compress(getattr(request, name))) for name in ("lower", "upper")}
    fine = resolved(compressed, replace(request, **ends), solve, [*found, coarse])  # type: ignore[arg-type]
    return _expanded(problem, coarse, fine, size, outliers)


def resolved(problem: Problem, request: Request, solve: Solver, hints: list[Summary]) -> Summary:
    """Collective."""
    result = solve(problem, request, hints)
    if problem.monitor.reason or not _is_dwarfed(result, request):
        return result
    seen, fine = result.plan.spectrum.nodes * result.plan.survey.sign, None
    if not problem.stored:
        fine = _without_outliers(problem, request, result, seen, solve)
    is_coarse = (result.radii > _RESOLVED * np.abs(result.values)).any()
    if fine is None and is_coarse and result.tol > 10 * _TIGHTEST:
        fine = solve(problem, replace(request, loosest_tol=10 * _TIGHTEST), [result])
    return result if fine is None else replace(fine, work=fine.work | {"resumed": result.work["resumed"]})
