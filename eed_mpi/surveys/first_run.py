"""Plain Lanczos with an orthogonal basis, for an operator. It is the survey, and often holds the answer too.

No filter finds a few separated pairs in fewer products. Its pairs are candidates, like any others.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from eed_mpi.certificate.probe import digits_to_clear
from eed_mpi.deflation.memory import vectors_that_fit
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.options import Options
from eed_mpi.planning import surveying
from eed_mpi.planning.accuracy import accuracy_for
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.problem import Problem
from eed_mpi.surveys.plain import PlainSurvey

_MARGIN = 0.7  # of the residual that the coordinator accepts
_OF_THE_GAP = 0.03  # to the next pair, that the residuals together may be. With more, the check must find that one too
_LEAST_SPARE = 5  # steps beyond one for each pair
_ROUGHLY = 1e-3  # of its distance from the centre, for the residual of a pair that is only to be placed


@dataclass(frozen=True)
class Catch:
    """What a first run has brought."""

    spectrum: Spectrum
    vectors: Floats  # that have converged
    rest: Floats | None  # the sum of the other wanted ones
    clear_up_to: float  # below which no other pair need be looked for


def new_first_run(problem: Problem, options: Options, count: int | None) -> Lanczos | None:
    """None unless it could hold so many pairs. Collective."""
    room = min(options.ncv or math.inf, vectors_that_fit(problem) / 3)
    if not (problem.takes_a_first_run and (steps := surveying.first_run_steps(options, count, problem.rows.n, room))):
        return None
    lanczos = problem.unmirrored().lanczos(problem.rows.random(options.seed, 0))
    lanczos.keep_vectors(problem.space, min(steps, problem.dimension))
    return lanczos


def _goes_on(problem: Problem, lanczos: Lanczos) -> bool:
    return not (lanczos.exhausted or lanczos.steps >= lanczos.room or problem.monitor.must_stop(lanczos.steps))


def _look(survey: PlainSurvey, lanczos: Lanczos, steps: int) -> Spectrum:
    return survey.spectrum_after(max(lanczos.steps, min(steps, lanczos.room)))


def farthest_first(problem: Problem, options: Options, centre: float, count: int) -> Spectrum | None:
    """Until the pairs farthest from the centre have their places. Later searches go on with the run. Collective."""
    if (lanczos := new_first_run(problem, options, count)) is None:
        return None
    problem.first_run, steps = lanczos, count + _LEAST_SPARE
    survey = PlainSurvey(problem, Request(), options.seed, "auto", lanczos)
    while True:
        spectrum = _look(survey, lanczos, steps)
        last = np.argsort(-(distances := np.abs(spectrum.nodes - centre)))[:count]
        if (spectrum.errors[last] <= _ROUGHLY * distances[last]).all() or not _goes_on(problem, lanczos):
            return replace(spectrum, interlaces=len(last) == count)
        steps += 2 + steps // 6


def _progress(spectrum: Spectrum, request: Request, options: Options, n: int) -> tuple[Mask, Floats, float | None]:
    """The wanted nodes, and the digits that each lacks. If the run is done, up to where no other need be sought."""
    nodes, errors = spectrum.nodes, spectrum.errors
    accuracy = accuracy_for(spectrum, request, spectrum.interval_for(request), options.tol, False)
    end = request.upper + 2 * accuracy.margin
    wanted = np.arange(len(nodes)) < request.count if request.count else nodes <= end
    beyond = float((nodes - 2 * errors)[~wanted][0]) if not wanted.all() else -math.inf
    aim = _MARGIN * accuracy.residual
    if wanted.any() and not wanted.all() and options.is_checked:
        gap = nodes[~wanted][0] - (nodes[wanted][-1] if request.count else max(nodes[wanted][-1], request.upper))
        aim = min(aim, max(_OF_THE_GAP * gap / math.sqrt(wanted.sum()), _MARGIN * accuracy.usual_residual))
    lacking = np.log10(np.maximum(errors / aim, 1)) * wanted
    if not wanted.any():  # the run is then a probe too
        lacking[0] = digits_to_clear(nodes, errors[0], end, n)
        return wanted, lacking, end if lacking[0] <= 0 else None
    if lacking.any() or (wanted.sum() < request.count if request.count else beyond <= end):
        return wanted, lacking, None
    return wanted, lacking, -math.inf if options.is_checked else beyond


def catch(problem: Problem, survey: PlainSurvey, lanczos: Lanczos, request: Request, options: Options) -> Catch:
    """From the bottom, until it has the answer or is unlikely to reach it. Collective."""
    steps, before = max(lanczos.steps, (request.count or 0) + _LEAST_SPARE), (0, 0.0)
    while True:
        spectrum = _look(survey, lanczos, steps)
        sharp = replace(spectrum, interlaces=True)
        wanted, lacking, clear_up_to = problem.rows.agreed(_progress(sharp, request, options, problem.rows.n))
        is_hopeless = wanted.any() and surveying.outlasts(spectrum, request, lanczos.steps)
        if clear_up_to is not None or is_hopeless or not _goes_on(problem, lanczos):
            break
        steps = surveying.next_look(lanczos.steps, (before[1], lacking.max()), before[0] and lanczos.steps - before[0])
        before = lanczos.steps, lacking.max()
    converged = wanted & (lacking == 0)
    rest = lanczos.ritz_sum(wanted & ~converged) if (wanted & ~converged).any() else None
    vectors = lanczos.ritz_vectors(converged) if converged.any() else np.empty((0, problem.rows.size))
    return Catch(
        *((spectrum, vectors, rest, -math.inf) if clear_up_to is None else (sharp, vectors, None, clear_up_to))
    )
