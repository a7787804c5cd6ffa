"""The survey that a request needs, and no more."""

from dataclasses import dataclass, replace

from eed_mpi.deflation.memory import vectors_that_fit
from eed_mpi.deflation.start import Start
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options
from eed_mpi.planning import filters, preconditioning, surveying
from eed_mpi.planning.choice import Survey
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem
from eed_mpi.surveys.first_run import Catch, catch, new_first_run
from eed_mpi.surveys.plain import PlainSurvey, estimate
from eed_mpi.surveys.preconditioned import preconditioned_view
from eed_mpi.surveys.prices import prices_of


@dataclass
class SurveyWork:
    """Work of a survey that the search can go on from."""

    given: Start  # by the user
    vector: Floats | None = None  # from which a few Lanczos steps bring back what it has learnt of the low end
    block_solver: Lobpcg | None = None
    lanczos: BlockLanczos | None = None
    catch: Catch | None = None


def survey(
    problem: Problem, request: Request, options: Options, given: Start | None = None, *, is_fresh: bool = False
) -> tuple[Problem, Survey, SurveyWork]:
    """Mirrors the problem and the request if that brings the interval to the low end. Collective.

    It `is_fresh` if its pairs are wanted, and no saved ones will bring them.
    """
    room, declined, is_mirrored = vectors_that_fit(problem), None, request.from_the_top
    (given := given or Start()).locate(problem)
    if is_mirrored:
        problem, request = problem.mirrored(), request.mirrored()
    run = None
    if is_fresh and request.from_the_bottom and not len(given.numbers):
        run = problem.first_run or new_first_run(problem, options, request.count)
    plain = PlainSurvey(problem, request, options.seed, options.transform, run)
    caught = catch(problem, plain, run, request, options) if run and run.is_orthogonal else None
    if run is None and preconditioning.is_considered(options, problem.dimension):
        prices = replace(prices_of(problem), may_use_blocks=preconditioning.may_use_blocks(options))
        asked, spectrum = request.mirrored() if is_mirrored else request, plain.glance(given.has_stayed)
        glance = Survey(asked, options, spectrum, prices, room, sign=problem.sign, has_stayed=given.has_stayed)
        if isinstance(view := preconditioned_view(problem, glance, given), tuple):
            return problem, view[0], SurveyWork(given, block_solver=view[1])
        declined = view
    spectrum, start = (caught.spectrum, None) if caught and caught.spectrum.holds_the_answer else plain.complete()
    if request.is_centred:  # far outside the spectrum, distances would all round alike
        request = replace(request, near=min(max(request.near, spectrum.below_all), spectrum.above_all))
    may_invert = problem.stored and options.transform in ("auto", "invert") and not problem.sizes.are_drowned()
    if may_invert and (graded := surveying.graded(spectrum, request, prices_of(problem))):
        spectrum = graded
    elif surveying.is_nearer_the_top(spectrum, request):
        problem, request = problem.mirrored(), request.mirrored()
        spectrum, start = estimate(problem, request, options.seed)
    prices = filters.filter_prices(spectrum, prices_of(problem, options.groups or 1), spectrum.interval_for(request)[1])
    prices = replace(prices, spare_ranks=1 if options.groups else problem.rows.comm.size)
    prices = replace(prices, may_use_blocks=preconditioning.may_use_blocks(options))
    seen = Survey(
        request, options, spectrum, prices, room, declined=declined, sign=problem.sign, has_stayed=given.has_stayed
    )
    return problem, seen, SurveyWork(given, caught.rest if caught else start, catch=caught)
