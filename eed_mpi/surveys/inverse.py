"""A look at the spectrum by Lanczos with (A − sI)⁻¹, where a plain run cannot see into the interval."""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.deflation.start import Start
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.kernels.supernodes import BLOCK
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import blocks, shifts, surveying
from eed_mpi.planning.interval import Interval
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.problem import Problem
from eed_mpi.surveys.plain import start_from
from eed_mpi.surveys.survey import SurveyWork
from eed_mpi.transforms.invert import TrialShifts

_ROUGH_SOLVE = 1e-9  # backward error


def _first_block(problem: Problem, given: Start, seed: int) -> Floats:
    """The first vector is random and weighs all eigenvalues alike. The others are sums of a start, if there is one."""
    block = np.array(
        [problem.random(seed, 0), *(problem.rows.random(seed, 0, 0, 12, draw) for draw in range(1, BLOCK))]
    )
    if count := min(len(numbers := given.lowest()), BLOCK - 1):
        block[-count:] = given.sums(problem, numbers, np.random.default_rng(0).standard_normal((count, len(numbers))))
    return block


def _view(problem: Problem, spectrum: Spectrum, run: tuple[Floats, ...], at_low_end: bool) -> tuple[Spectrum, Floats]:
    """From a run's Ritz values, counts and residuals. Also the eigenvalue that each of those values stands for."""
    (values, counts, residuals), shift = run, problem.factorization.shift
    seen = (values if at_low_end else np.abs(values)) > 1e3 * spectrum.epsilon * np.abs(values).max()
    nodes = np.full(len(seen), math.inf)
    nodes[seen] = np.clip(shift + 1 / values[seen], spectrum.below_all, spectrum.top)
    order = np.argsort(nodes, kind="stable")[: seen.sum()]
    errors, counts = residuals[order] / values[order] ** 2, counts[order] / (bias := problem.bias_to_nearest())
    counts[-1:] += (bias - 1) * counts.sum()
    return replace(spectrum, nodes=nodes[order], counts=counts, errors=errors, bottom_error=0.0, resolved=True), nodes


def _new_block_lanczos(problem: Problem, plan: Plan, given: Start) -> BlockLanczos:
    problem.prepare_to_invert()
    first = _first_block(problem, given, plan.survey.options.seed)
    return BlockLanczos(problem, first, deflated=first[:0].copy())


def view_from_above(problem: Problem, plan: Plan, interval: Interval, survey_work: SurveyWork) -> Spectrum | None:
    """With the factor that has just counted the interval, if that can spare another. Collective."""
    if not (most_steps := blocks.steps_from_above(plan, interval)):
        return None
    shifter, shift = TrialShifts(problem, plan.method.accuracy, plan.method.without_pivoting), interval.upper
    if not (interval.count and shifter.shift == shift and shifter.can_invert(shift)):
        return None
    lanczos, spectrum = _new_block_lanczos(problem, plan, survey_work.given), replace(plan.spectrum, for_inverse=True)
    for steps in range(blocks.survey_steps(spectrum, plan.request), most_steps + 1):
        view = _view(problem, spectrum, lanczos.run_to(steps), at_low_end=False)[0]
        if lanczos.exhausted or shifts.is_too_steep(view, shift):
            break
        if shifts.shows_all_below(view, shift, interval.count):
            survey_work.lanczos = lanczos
            return replace(view, through_inverse=True)
    return None


def inverse_view(problem: Problem, plan: Plan, survey_work: SurveyWork | None = None) -> Spectrum:
    """The eigenvalues around a shift near the interval. The search can go on from the `survey_work`. Collective."""
    request, without_pivoting, factorization = plan.request, plan.method.without_pivoting, problem.factorization
    at_low_end = request.count is None or plan.spectrum.nothing_below(request.lower) > request.is_centred
    shifter = TrialShifts(problem, plan.method.accuracy, without_pivoting)

    def by_blocks(spectrum: Spectrum) -> Spectrum:
        assert survey_work is not None
        survey_work.lanczos = None
        if not shifter.can_invert(factorization.shift):  # the search needs more than a rough solve
            return by_columns(spectrum)
        lanczos = _new_block_lanczos(problem, plan, survey_work.given)
        run = lanczos.run_to(blocks.survey_steps(spectrum, request))
        if lanczos.exhausted:
            return by_columns(spectrum)
        survey_work.lanczos = lanczos
        return replace(_view(problem, spectrum, run, at_low_end)[0], interlaces=True)

    def by_columns(spectrum: Spectrum) -> Spectrum:
        if not factorization.invert_at(factorization.shift, without_pivoting, _ROUGH_SOLVE, checked=False):
            return spectrum
        problem.prepare_to_invert()
        lanczos = Lanczos(
            problem.rows, problem.invert, problem.random(0), problem.dimension, problem.epsilon, problem.space.metric
        )
        if at_low_end:
            lanczos.keep_vectors(problem.space if spectrum.graded and request.count else None)
        run = lanczos.run_to(surveying.steps_with_inverse(spectrum, request))
        view, nodes = _view(problem, spectrum, run, at_low_end)
        view = replace(view, interlaces=lanczos.is_orthogonal)
        if survey_work is not None:
            survey_work.vector = start_from(lanczos, nodes, view, request) if at_low_end else None
        return view

    if not at_low_end:
        return shifts.view_inside(shifter, plan, by_columns)
    in_blocks = survey_work is not None and plan.survey.prices.prefers_blocks(plan.factor_price)
    return shifts.view_of_the_low_end(shifter, plan.spectrum, request, by_blocks if in_blocks else by_columns)
