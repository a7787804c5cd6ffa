"""A cheap look at the spectrum by plain Lanczos, and the prices of this problem's work."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.deflation.memory import vectors_that_fit
from eed_mpi.factorizations.mumps import has_mumps
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options
from eed_mpi.planning import costs, filters, surveying
from eed_mpi.planning.choice import Survey
from eed_mpi.planning.costs import Prices
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.problem import Problem

# An estimate, and this rank's rows of a vector from which a few steps bring back what it has learnt of the low end.
Look = tuple[Spectrum, Floats | None]


def prices_of(problem: Problem, groups: int = 1) -> Prices:
    """For one of this many groups of the ranks."""
    # A complex basis is read twice: by SLEPc, and to remove the rotations by i.
    rows, product = groups * int(problem.rows.counts.max()) * (1 + problem.is_complex), groups * problem.product_cost
    prices = Prices(problem.dimension, rows, product, 0.0, product * problem.has_poles, groups * problem.operator.cost)
    prices = replace(prices, reads_partly=problem.space.allows_partial_reorthogonalization)
    if not problem.stored:
        return prices
    ways, obstacle = problem.factorization.prices, problem.factorization.obstacle
    return replace(prices, entries=problem.matrix.nnz, factorizations=ways, obstacle=obstacle, has_mumps=has_mumps())


def start_from(lanczos: Lanczos, nodes: Floats, spectrum: Spectrum, request: Request) -> Floats | None:
    lower, upper = spectrum.interval_for(request)
    few = math.isinf(lower) and (request.count or spectrum.count_between(lower, upper)) <= costs.FEW_PAIRS
    return lanczos.ritz_sum(nodes <= max(upper, spectrum.bottom)) if few else None


def estimate(problem: Problem, request: Request, seed: int, transform: str = "chebyshev") -> Look:
    """As far as this transform needs, or as "auto" needs in order to choose one. Collective."""
    floor, ceiling = problem.bounds()
    facts: dict[str, Any] = {"floor": floor, "ceiling": ceiling, "epsilon": problem.epsilon, **problem.sizes.quantiles}
    facts |= {"condition": problem.condition, "always_graded": problem.needs_grading}
    if not problem.has_norm:  # only the inverse shows anything
        nodes, counts = np.array([0, facts["typical_row"] or ceiling]), np.full(2, problem.dimension / 2)
        return Spectrum(nodes, counts, nodes[::-1], 0.0, ceiling, ceiling, resolved=False, **facts), None
    lanczos, prices = problem.lanczos(problem.rows.random(seed, 0)), prices_of(problem)
    is_costly = problem.survey_error >= 1e-6
    steps, is_plain = surveying.first_steps(request, prices, transform, is_costly), problem.space.metric is None
    if (
        surveying.few_pairs(request)
        and is_plain
        and costs.outweighs_a_copy(prices.product, int(problem.rows.counts.max()))
    ):
        lanczos.keep_vectors()
    last_bottom = float(lanczos.run_to(steps // 2)[0][0])
    while True:
        nodes, counts, residuals = lanczos.run_to(steps)
        bottom, top = float(nodes[0]), float(nodes[-1])
        bottom_error = min(float(residuals[0]), (top - bottom) * (2 / steps) ** 2) + problem.survey_error * abs(bottom)
        spectrum = Spectrum(nodes, counts, residuals, bottom_error, top, max(abs(bottom), abs(top)), **facts)
        needed, settled = surveying.progress_of(spectrum, request, last_bottom)
        if lanczos.exhausted or (settled and steps >= needed):
            return spectrum, start_from(lanczos, nodes, spectrum, request)
        more = surveying.next_steps(spectrum, request, prices, transform, is_costly, steps, needed)
        if more == steps or not problem.monitor.has_time_for((more - steps) * prices.product):
            return replace(spectrum, resolved=settled and steps >= needed / 2), None
        steps, last_bottom = more, bottom


def lowest_eigenvalue(problem: Problem, seconds: float) -> float | None:
    """To ten digits of ‖A‖₂, if Lanczos gets there in these modelled seconds. Collective."""
    if problem.survey_error > 1e-10 or not problem.has_norm:
        return None
    lanczos = problem.lanczos(problem.rows.random(0, 0, 0, 3))
    most = min(surveying.MOST_STEPS, int(seconds / costs.lanczos_step(problem.rows.size, problem.product_cost)))
    most, steps = problem.rows.agreed(most), surveying.USUAL_STEPS
    while steps <= most:
        nodes, _, residuals = lanczos.run_to(steps)
        gap = np.min(nodes[nodes > nodes[0] + residuals[0]] - nodes[0], initial=math.inf)
        if residuals[0] * min(1.0, residuals[0] / gap) <= 1e-10 * min(np.abs(nodes).max(), 1e4 * gap):
            return float(nodes[0])
        steps *= 2
    return None


def survey(problem: Problem, request: Request, options: Options) -> tuple[Problem, Survey, Floats | None]:
    """Mirrors the problem and the request if that brings the interval to the low end. Collective."""
    if request.from_the_top:
        problem, request = problem.mirrored(), request.mirrored()
    spectrum, start = estimate(problem, request, options.seed, options.transform)
    if request.is_centred:  # far outside the spectrum, distances would all round alike
        request = replace(request, near=min(max(request.near, spectrum.below_all), spectrum.above_all))
    may_invert = problem.stored and options.transform in ("auto", "invert")
    if may_invert and (graded := surveying.graded(spectrum, request, prices_of(problem))):
        spectrum = graded
    elif surveying.is_nearer_the_top(spectrum, request):
        problem, request = problem.mirrored(), request.mirrored()
        spectrum, start = estimate(problem, request, options.seed)
    prices = filters.filter_prices(spectrum, prices_of(problem, options.groups or 1), spectrum.interval_for(request)[1])
    prices = replace(prices, spare_ranks=1 if options.groups else problem.rows.comm.size)
    return problem, Survey(request, options, spectrum, prices, vectors_that_fit(problem.matrix)), start
