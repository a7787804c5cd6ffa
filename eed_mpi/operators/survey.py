"""Cheap looks at the spectrum by plain Lanczos: with A, and where that cannot see the interval, with its inverse."""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.lanczos import Lanczos
from eed_mpi.operators.ldl import has_mumps
from eed_mpi.operators.problem import Problem
from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import BADLY_GRADED, worth_of_grading
from eed_mpi.planning.costs import Prices
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum

CLEARANCE = 0.15  # of the interval's width, between a shift and λ₁

_FIRST_STEPS = 40
_LEAST_COSTLY_STEPS = 10  # for an operator's few pairs, which may take hardly more than that
_MOST_STEPS = 400
_FILTER_PER_SURVEY = 4
_MOST_COSTLY_STEPS = 80  # where each needs many products with M
_STEPS_PER_ANGLE = 7  # times √(the spectrum's width / the interval's), to put a few nodes in the interval
_STEPS_WITH_INVERSE = 24  # with fewer, the nodes past the first are so wild that the shift never settles
_STEPS_PER_PAIR = 2
_ROUGH_SOLVE = 1e-9  # backward error
_MOST_PLACEMENTS = 8
_PLACEMENT_SLACK = 8  # times nearer or further than the ideal, at which a shift needs about a third more steps
_PAIRS_PER_FACTORIZATION = 8  # whose steps cost as much as a factorization and the view from it
_SPARE_PAIRS = 4  # beyond a count, that its first window aims at
_NEAR_FLOOR = 3  # times a shift's distance: from so near, it may as well go under the floor
_OFF_TARGET = 1.37e-7  # of a target's size: users' targets are often eigenvalues


def _width_to_see(spectrum: Spectrum, request: Request) -> float:
    """From the nearer end of the spectrum to the far end of the interval."""
    lower, upper = spectrum.interval_for(request)
    width = abs(upper - spectrum.bottom)
    return max(min(width, abs(spectrum.top - lower)), spectrum.rounding)


def _inverse_sees_sooner(problem: Problem, steps: float) -> bool:
    """Than this many more steps with A would, and the filter that would follow them. Collective."""
    seconds = _FILTER_PER_SURVEY * steps * costs.lanczos_step(int(problem.rows.counts.max()), problem.product_cost)
    return any(way.total(1, _STEPS_WITH_INVERSE) <= seconds for way in problem.factorization.prices(seconds))


def _start_from(lanczos: Lanczos, nodes: Floats, spectrum: Spectrum, request: Request) -> Floats | None:
    """From this vector, a few steps bring back what the run has learnt of the low end. Collective."""
    lower, upper = spectrum.interval_for(request)
    few = math.isinf(lower) and (request.count or spectrum.count_between(lower, upper)) <= costs.FEW_PAIRS
    return lanczos.ritz_sum(nodes <= max(upper, spectrum.bottom)) if few else None


def is_near_enough(distance: float, ideal: float, pairs: float) -> bool:
    """Whether a shift this far below λ₁ should stay. A few pairs cannot repay another factorization."""
    return ideal / _PLACEMENT_SLACK <= distance <= ideal * _PLACEMENT_SLACK * (1 + _PAIRS_PER_FACTORIZATION / pairs)


def estimate(problem: Problem, request: Request, seed: int, may_invert: bool = False) -> Spectrum:
    """Run until the interval holds a few nodes and the lowest has settled, or for a bounded while. Collective."""
    floor, ceiling = problem.bounds()
    facts = {
        "floor": floor,
        "ceiling": ceiling,
        "epsilon": problem.epsilon,
        "condition": problem.condition,
        **problem.sizes.quantiles,
    }
    if not problem.has_norm:  # only the inverse shows anything
        nodes, counts = np.array([0, facts["typical_row"] or ceiling]), np.full(2, problem.dimension / 2)
        return Spectrum(nodes, counts, nodes[::-1], 0.0, ceiling, ceiling, resolved=False, **facts)  # type: ignore[arg-type]
    lanczos = problem.lanczos(problem.rows.random(seed, 0))
    most = _MOST_STEPS if problem.survey_error < 1e-6 else _MOST_COSTLY_STEPS
    few = request.count if request.count and request.count <= costs.FEW_PAIRS and request.from_the_bottom else 0
    steps = _LEAST_COSTLY_STEPS + 2 * few // 3 if few and not problem.stored else _FIRST_STEPS
    if few and problem.metric is None and costs.outweighs_a_copy(problem.product_cost, int(problem.rows.counts.max())):
        lanczos.keep_vectors()
    last_bottom = float(lanczos.run_to(steps // 2)[0][0])
    while True:
        nodes, counts, residuals = lanczos.run_to(steps)
        bottom, top = float(nodes[0]), float(nodes[-1])
        bottom_error = min(float(residuals[0]), (top - bottom) * (2 / steps) ** 2) + problem.survey_error * abs(bottom)
        spectrum = Spectrum(nodes, counts, residuals, bottom_error, top, max(abs(bottom), abs(top)), **facts)  # type: ignore[arg-type]
        width = _width_to_see(spectrum, request)
        needed = _STEPS_PER_ANGLE * math.sqrt((top - bottom) / width)
        settled = last_bottom - bottom <= width / 4
        if lanczos.exhausted or (settled and steps >= needed):
            return replace(spectrum, start=_start_from(lanczos, nodes, spectrum, request))
        more = int(min(most, max(1.25 * steps, min(1.05 * needed, 3 * steps))))
        ahead = 2 * (min(most, needed) - steps) if few else more - steps  # a few pairs need no finer estimate
        graded = (
            may_invert and spectrum.small_row * BADLY_GRADED < spectrum.scale and worth_of_grading(spectrum, request)
        )
        if (
            steps == most
            or graded
            or (may_invert and (problem.needs_grading or _inverse_sees_sooner(problem, ahead)))
            or not problem.monitor.has_time_for((more - steps) * problem.product_cost)
        ):
            return replace(spectrum, resolved=settled and steps >= needed / 2)
        steps, last_bottom = more, bottom


def lowest_eigenvalue(problem: Problem, seconds: float) -> float | None:
    """To ten digits of ‖A‖₂, if Lanczos gets there in these modelled seconds. Collective."""
    if problem.survey_error > 1e-10 or not problem.has_norm:
        return None
    lanczos = problem.lanczos(problem.rows.random(0, 0, 0, 3))
    most = min(_MOST_STEPS, int(seconds / costs.lanczos_step(problem.rows.size, problem.product_cost)))
    most, steps = problem.rows.agreed(most), _FIRST_STEPS
    while steps <= most:
        nodes, _, residuals = lanczos.run_to(steps)
        gap = np.min(nodes[nodes > nodes[0] + residuals[0]] - nodes[0], initial=math.inf)
        if residuals[0] * min(1.0, residuals[0] / gap) <= 1e-10 * min(np.abs(nodes).max(), 1e4 * gap):
            return float(nodes[0])
        steps *= 2
    return None


def _through_inverse(problem: Problem, spectrum: Spectrum, serial: bool, request: Request | None = None) -> Spectrum:
    """The eigenvalues around the factorization's shift, which lies below them all if there is a request. Collective."""
    factorization, definite = problem.factorization, request is not None
    steps = _STEPS_WITH_INVERSE
    if request and request.count and spectrum.graded:  # the guess at the last pair is counted, so it must be good
        steps = max(steps, min(_STEPS_PER_PAIR * (request.count + 4), _MOST_COSTLY_STEPS))
    if not factorization.invert_at(factorization.shift, serial, _ROUGH_SOLVE, checked=False):
        return spectrum
    lanczos = Lanczos(problem.rows, problem.invert, problem.random(0), problem.dimension, problem.epsilon, problem.dot)
    if definite:
        lanczos.keep_vectors()
    values, counts, residuals = lanczos.run_to(steps)
    seen = (values if definite else np.abs(values)) > 1e3 * problem.epsilon * np.abs(values).max()
    values, counts, residuals = values[seen], counts[seen], residuals[seen]
    nodes = np.clip(factorization.shift + 1 / values, spectrum.below_all, spectrum.top)
    order = np.argsort(nodes, kind="stable")
    errors = (residuals / values**2)[order]
    view = replace(spectrum, nodes=nodes[order], counts=counts[order], errors=errors, bottom_error=0.0, resolved=True)
    every_node = np.full(len(seen), math.inf)
    every_node[seen] = nodes
    return replace(view, start=_start_from(lanczos, every_node, view, request) if request else None)


def factor_below(problem: Problem, spectrum: Spectrum, anchor: float, distance: float, serial: bool) -> bool:
    """Factorize at `anchor` − `distance`, or as much lower as it takes to get below λ₁. Collective."""
    factorization, growth = problem.factorization, 8.0
    distance = max(distance, 32 * spectrum.rounding, 1e3 * problem.epsilon * abs(anchor))
    # On a graded matrix rounding may pass for definiteness, so the inertia is checked.
    while not (
        factorization.count_below(anchor - distance, serial, below_all=True) == 0
        if spectrum.graded
        else factorization.is_definite(anchor - distance, serial)
    ):
        if distance > 4 * spectrum.scale:
            return False
        distance, growth = min(growth * distance, 5 * spectrum.scale), growth * (2 if spectrum.graded else 1)
    return True


def low_end_view(problem: Problem, spectrum: Spectrum, request: Request, serial: bool) -> Spectrum:
    """Move a shift towards a fair part of the interval's width below λ₁, looking from each place. Collective."""
    spectrum = replace(spectrum, for_inverse=True)
    limit, view, nearest = spectrum.interval_for(request)[1], spectrum, (math.inf, math.nan)
    anchor = min(limit, spectrum.bottom)
    if spectrum.graded:
        anchor, extent = min(request.upper, 0.0), min(abs(request.upper), 10 * spectrum.finest_row)
        distance = CLEARANCE * extent if request.count is None and extent else 1e-4 * spectrum.finest_row
    elif spectrum.resolved:
        distance = CLEARANCE * abs(limit - spectrum.bottom) + spectrum.bottom_error
    else:  # most stiff matrices are positive semidefinite, so try just below zero, the nearer the fewer pairs
        share = min(1.0, (_SPARE_PAIRS + request.count) / spectrum.counts[0]) if request.count and anchor > 0 else 1.0
        distance = (1 + CLEARANCE * share) * abs(anchor)
    for _ in range(_MOST_PLACEMENTS):
        if not factor_below(problem, spectrum, anchor, distance, serial):
            break
        shift, view = problem.factorization.shift, _through_inverse(problem, spectrum, serial, request)
        if view.bottom - shift == nearest[0]:  # no nearer shift is definite
            break
        nearest = min(nearest, (view.bottom - shift, view.bottom))
        if view.bottom - shift > 1e3 * nearest[0]:  # from so far away, λ₁ is blurred
            view = replace(view, nodes=np.r_[nearest[1], np.maximum(view.nodes[1:], nearest[1])])
        anchor, distance = view.bottom, CLEARANCE * abs(view.interval_for(request)[1] - view.bottom)
        pairs = request.count or max(1.0, view.count_between(*view.interval_for(request)))
        if is_near_enough(anchor - shift, distance, pairs) or distance / 8 <= anchor - shift <= 256 * spectrum.rounding:
            break
        distance = max(distance, float(view.errors[0]))  # among crowded eigenvalues, λ₁ lies well below the first node
        if anchor - spectrum.floor < _NEAR_FLOOR * distance and not spectrum.graded:  # where a shift cannot fail
            distance = max(distance, (1 + CLEARANCE) * (anchor - spectrum.floor))
    return replace(view, through_inverse=True)


def view_around(problem: Problem, spectrum: Spectrum, target: float, serial: bool) -> Spectrum:
    """Sharpen the estimate near a target, where the plain one is blind. Collective."""
    size = max(abs(target), 1e3 * spectrum.finest_row if spectrum.graded else 1e-3 * spectrum.scale)
    # Seen from the target, a graded matrix's low end may be rounding noise. But λ₁ is below every row's size.
    above_lowest = min(spectrum.finest_row, spectrum.bottom + 1e3 * problem.epsilon * spectrum.scale)
    for attempt in range(3):
        if problem.factorization.count_below(target - _OFF_TARGET * 100**attempt * size, serial) is not None:
            spectrum = _through_inverse(problem, spectrum, serial)
            break
    if spectrum.graded and spectrum.bottom > above_lowest:
        lowest = {"nodes": above_lowest, "counts": 1.0, "errors": abs(above_lowest)}
        spectrum = replace(spectrum, **{name: np.r_[first, getattr(spectrum, name)] for name, first in lowest.items()})
    return replace(spectrum, through_inverse=True)


def prices_of(problem: Problem, spectrum: Spectrum, request: Request, groups: int = 1) -> Prices:
    """For one of this many groups of the ranks."""
    product, least = (groups * cost for cost in problem.filter_costs(spectrum, spectrum.interval_for(request)[1]))
    # A complex basis is read twice: by SLEPc, and to remove the rotations by i.
    rows = groups * int(problem.rows.counts.max()) * (1 + problem.is_complex)
    prices = Prices(problem.dimension, rows, product, least, reads_partly=problem.allows_partial_reorthogonalization)
    if not problem.stored:
        return prices
    ways, obstacle = problem.factorization.prices, problem.factorization.obstacle
    return replace(prices, entries=problem.matrix.nnz, factorizations=ways, obstacle=obstacle, has_mumps=has_mumps())


def survey(problem: Problem, request: Request, seed: int, may_invert: bool) -> tuple[Problem, Request, Spectrum]:
    """Mirrors the problem and the request if that brings the interval to the low end. Collective."""
    if request.from_the_top:
        problem, request = problem.mirrored(), request.mirrored()
    spectrum = estimate(problem, request, seed, may_invert)
    if request.count and not request.from_the_bottom:  # far outside the spectrum, distances would all round alike
        near = min(max(request.near, spectrum.below_all), spectrum.above_all)
        # An eigenvalue at the target, as far as rounding can tell, lies above it.
        slack = 16 * problem.epsilon * (max(abs(near), spectrum.typical_row) if may_invert else spectrum.scale)
        request = replace(request, near=near - 16 * slack * abs(request.side))
    worth = (math.inf if problem.needs_grading else worth_of_grading(spectrum, request)) if may_invert else 0.0
    if worth and any(way.total(1, 0) <= worth for way in problem.factorization.prices(worth)):
        finest = spectrum.finest_row or spectrum.scale
        return (
            problem,
            request,
            replace(spectrum, finest_row=finest, always_graded=problem.needs_grading, graded=True, resolved=False),
        )
    lower, upper = spectrum.interval_for(request)
    if upper >= spectrum.top and lower > spectrum.bottom and request.mu is None:
        problem, request = problem.mirrored(), request.mirrored()
        spectrum = estimate(problem, request, seed)
    return problem, request, spectrum
