"""How far a survey goes, and on which scale the problem is then solved. No survey is made for its own sake."""

import math
from dataclasses import replace

from eed_mpi.options import Options
from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import BADLY_GRADED, worth_of_grading
from eed_mpi.planning.choice import Method
from eed_mpi.planning.costs import Prices
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum

MOST_STEPS = 400
USUAL_STEPS = 40
LEAST_STEPS = 10  # for ‖A‖₂ alone, or for an operator's few pairs, which may take hardly more than that

_MOST_COSTLY_STEPS = 80  # where each needs many products with M
_FIRST_RUN_STEPS, _LONGEST_RUN = 100, 2 * costs.LARGEST_BASIS  # beyond three for each pair, and in all
_CHEAP_BASIS = 2e6  # entries, that a first run may keep in any case
_TO_THE_GOAL = 0.5  # of the steps that its pace so far would need, before it looks again
_FILTER_PER_SURVEY = 4
_STEPS_PER_ANGLE = 7  # times √(the spectrum's width / the interval's), to put a few nodes in the interval
_STEPS_WITH_INVERSE = 24  # with fewer, the nodes past the first are so wild that the shift never settles
_STEPS_PER_PAIR = 2


def few_pairs(request: Request) -> int:
    """The count, if it is a small one at the low end, or else 0."""
    return request.count if request.count and request.count <= costs.FEW_PAIRS and request.from_the_bottom else 0


def first_run_steps(options: Options, count: int | None, n: int, room: float) -> int:
    """That a first run may take for so many pairs, with room for so many vectors. It is 0 if there should be none."""
    wanted = costs.LARGEST_BASIS if count is None else 3 * count + _FIRST_RUN_STEPS
    steps = int(min(room, _LONGEST_RUN, max(wanted, _CHEAP_BASIS / n)))
    is_plain = options.users_preconditioner is None and options.preconditioner != "multigrid"
    is_free = options.transform == "auto" and is_plain and options.batch is None
    return steps if is_free and (options.groups or 1) == 1 and steps >= 1.5 * (count or 0) + LEAST_STEPS else 0


def next_look(steps: int, digits: tuple[float, float] = (0, 0), stride: int = 0) -> int:
    """Of a first run, whose pairs lacked so many `digits` a `stride` ago, and now. They come ever faster."""
    likely = _TO_THE_GOAL * stride * digits[1] / (digits[0] - digits[1]) if digits[0] > digits[1] else stride
    return steps + int(min(max(likely, 2 + steps // 32), 2 + steps / 3))


def outlasts(spectrum: Spectrum, request: Request, steps: int) -> bool:
    """Whether a first run had better leave its pairs to a filter."""
    has_seen = steps >= USUAL_STEPS + 2 * (request.count or 0)
    return has_seen and not spectrum.suits_plain_lanczos(spectrum.interval_for(request)[1])


def _inverse_sees_sooner(prices: Prices, steps: float) -> bool:
    """Than this many steps with A would, and the filter that would follow them."""
    seconds = _FILTER_PER_SURVEY * steps * costs.lanczos_step(prices.rows, prices.product)
    return any(way.total(1, _STEPS_WITH_INVERSE) <= seconds for way in prices.factorizations(seconds))


def first_steps(request: Request, prices: Prices, transform: str, is_costly: bool) -> int:
    """Where steps are costly and the low end will be seen through the inverse, they need only give ‖A‖₂."""
    may_be_short = is_costly and request.from_the_bottom and prices.entries is not None
    # In three dimensions a filter's degree grows like the cube root of the rows for each pair.
    steps = USUAL_STEPS * max(1.0, (prices.n / (request.count or prices.n)) ** (1 / 3) / 2)
    if may_be_short and (transform == "invert" or (transform == "auto" and _inverse_sees_sooner(prices, steps))):
        return LEAST_STEPS
    return LEAST_STEPS + 2 * few_pairs(request) // 3 if few_pairs(request) and prices.entries is None else USUAL_STEPS


def progress_of(spectrum: Spectrum, request: Request, last_bottom: float) -> tuple[float, bool]:
    """The steps that would put a few nodes in the interval, and whether the lowest node has settled."""
    lower, upper = spectrum.interval_for(request)
    width = max(min(abs(upper - spectrum.bottom), abs(spectrum.top - lower)), spectrum.rounding)
    needed = _STEPS_PER_ANGLE * math.sqrt((spectrum.top - spectrum.bottom) / width)
    return needed, last_bottom - spectrum.bottom <= width / 4


def next_steps(
    spectrum: Spectrum, request: Request, prices: Prices, transform: str, is_costly: bool, steps: int, needed: float
) -> int:
    """To which a survey that has not seen into the interval should go on; `steps` if it should stop."""
    most = _MOST_COSTLY_STEPS if is_costly else MOST_STEPS
    more = int(max(steps, min(most, max(1.25 * steps, min(1.05 * needed, 3 * steps)))))
    goes_plain = transform == "auto" and prices.entries is None and not prices.mass_product
    if goes_plain and request.from_the_bottom and spectrum.suits_plain_lanczos(spectrum.interval_for(request)[1]):
        return steps
    if steps >= most or transform not in ("auto", "invert") or prices.entries is None:
        return more
    ahead = 2 * (min(most, needed) - steps) if few_pairs(request) else more - steps  # those need no finer estimate
    is_graded = spectrum.small_row * BADLY_GRADED < spectrum.scale and worth_of_grading(spectrum, request)
    is_done = steps < USUAL_STEPS or spectrum.always_graded or is_graded or _inverse_sees_sooner(prices, ahead)
    return steps if is_done else more


def graded(spectrum: Spectrum, request: Request, prices: Prices) -> Spectrum | None:
    """The spectrum on the scale of the answer, if that is worth its factorizations."""
    worth = math.inf if spectrum.always_graded else worth_of_grading(spectrum, request)
    if not (worth and any(way.total(1, 0) <= worth for way in prices.factorizations(worth))):
        return None
    return replace(spectrum, finest_row=spectrum.finest_row or spectrum.scale, graded=True, resolved=False)


def is_nearer_the_top(spectrum: Spectrum, request: Request) -> bool:
    """Then it is solved as the low end of −A."""
    lower, upper = spectrum.interval_for(request)
    ascends = request.count and not request.is_centred
    return upper >= spectrum.top and lower > spectrum.bottom and request.mu is None and not ascends


def needs_inverse_view(method: Method, request: Request, lower: float) -> bool:
    """Whether it inverts where only the inverse can show how the eigenvalues lie."""
    spectrum = method.spectrum
    if not method.inverts_first or spectrum.through_inverse:
        return False
    if lower == -math.inf:
        return spectrum.crowded or not spectrum.resolved
    return request.count is not None and not (spectrum.resolved and request.is_centred)


def steps_with_inverse(spectrum: Spectrum, request: Request) -> int:
    """On a graded matrix the guess at the last pair is counted, so it must be good."""
    is_counted = request.count and not request.is_centred and (spectrum.graded or not request.from_the_bottom)
    steps = _STEPS_PER_PAIR * ((request.count or 0) + 4) if is_counted else 0
    return max(_STEPS_WITH_INVERSE, min(steps, _MOST_COSTLY_STEPS))
