"""The first question: which interval holds the answer? Only this file knows how a count is turned into ends.

A count is sought within a reach: up to a value, or within a distance of a centre. The reach grows until it holds
enough eigenvalues, and shrinks to the last wanted one once that has been found.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eed_mpi.errors import OptionError
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.outcomes import Ending, History, Rounds
from eed_mpi.planning.plan import MOST_IN_ONE_WINDOW, Plan, leaning_share, make_plan, share_to_reach
from eed_mpi.planning.spectrum import WHOLE_CLUSTER

# Counts below each point, which moves by multiples of its nudge off any eigenvalue. Gives where it ended up, too.
CountBelow = Callable[[list[tuple[float, float]]], list[tuple[float, int]]]

CHEAPER_THAN_A_COUNT = 10  # pairs beyond those wanted: finding them costs less than counting again

_SPARE_COPIES = 32  # of the last eigenvalue of a count, after which the others are not sought
_ROOM_FOR_A_TRIAL = 2.0  # times the guessed width
_MOST_BISECTIONS = 24


@dataclass(frozen=True)
class Interval:
    lower: float
    upper: float
    count: int | None = None  # by inertia
    enough: float = math.inf  # pairs in it at which to stop, and ask again which interval holds the answer
    is_trial: bool = False  # whether it is searched before any count, to see where one should be made
    stops_short: bool = False  # of a huge cluster, so that an end that meets a pair must move in rather than out


class _Reach(NamedTuple):
    distance: float
    held: float  # eigenvalues within it that may make up the count; ∞ if that is not known
    interval: Interval


def _accuracy_at(plan: Plan, reach: float) -> Accuracy:
    """To which distances of about this size are known."""
    return plan.accuracy_in(*plan.request.within(reach)) if plan.request.is_centred else plan.accuracy_in(reach, reach)


def _ends(plan: Plan, lower: float, upper: float) -> tuple[float, float]:
    """Within the spectrum, and a little past the user's own ends, so that eigenvalues on those lie inside."""
    request, spectrum, accuracy = plan.request, plan.spectrum, plan.method.accuracy
    lower, upper = float(lower), float(min(upper, spectrum.above_all))
    upper += accuracy.margin_past(upper, 1, plan.counting) if upper == request.upper else 0
    if spectrum.nothing_below(lower) or (plan.cuts[0] == -math.inf and not plan.method.inverts_first):
        return -math.inf, min(upper, plan.highest_end)
    if plan.counting and spectrum.above_all <= lower <= spectrum.ceiling:  # only an estimate says that it is empty
        return (spectrum.top + upper) / 2, upper
    lower -= accuracy.margin_past(lower, -1, plan.counting) if lower == request.lower else 0
    return min(lower, upper), min(upper, plan.highest_end)


def _guessed_ends(plan: Plan, lower: float, upper: float) -> tuple[float, float]:
    """A guess is often a Ritz value, and so may lie right on an eigenvalue."""
    down, up = (plan.accuracy_in(end, end).margin if math.isfinite(end) else 0 for end in (lower, upper))
    return _ends(plan, lower - down if plan.request.is_centred else lower, upper + up)


def _counted(plan: Plan, count_below: CountBelow, lower: float, upper: float, stops_short: bool = False) -> Interval:
    if not plan.counting or lower >= upper:
        return Interval(lower, max(lower, upper), 0 if lower >= upper else None, stops_short=stops_short)
    nudge, way = plan.nudge_in(lower, upper), -1 if stops_short else 1
    points = [(lower, -nudge * (way if plan.request.is_centred else 1)), (upper, nudge * way)]
    (lower, below), (upper, up_to) = count_below(points)
    if not below and not plan.method.inverts_first:  # a filter for the low end is the cheaper
        lower = -math.inf
    return Interval(lower, max(lower, upper), up_to - below, stops_short=stops_short)


def counted_up_to(plan: Plan, count_below: CountBelow, upper: float) -> Interval:
    return _counted(plan, count_below, *_ends(plan, -math.inf, upper))


def _graded_trial(plan: Plan, count: int, upper: float) -> Interval | None:
    """Its end sets the scale on which pairs are accepted, so the guess must agree with a bound on the last one."""
    spectrum = plan.spectrum
    if not (plan.request.from_the_bottom and spectrum.interlaces and count < len(spectrum.nodes)):
        return None
    lower, bound = _guessed_ends(plan, -math.inf, float(spectrum.nodes[count]))
    is_near = bound - spectrum.bottom <= _ROOM_FOR_A_TRIAL * (upper - spectrum.bottom)
    serves = is_near and not plan.spans_many_sizes(lower, bound)
    return Interval(lower, bound, enough=count, is_trial=True) if serves else None


def _trial(plan: Plan, count: int) -> Interval | None:
    """The first search for a count that one window serves."""
    request, spectrum = plan.request, plan.spectrum
    (lower, upper), cluster = _guessed_ends(plan, *spectrum.interval_for(request)), spectrum.cluster_at_end(request)
    if spectrum.graded and plan.counting:
        return _graded_trial(plan, count, upper)
    if plan.method.preconditioner:  # it finds the pairs under a lower end too
        count += math.ceil(spectrum.count_below(request.lower))
    elif plan.method.transform != "invert":
        if cluster and spectrum.splits_a_cluster(request) and cluster.count <= WHOLE_CLUSTER:
            count += _SPARE_COPIES
    elif plan.counting and request.from_the_bottom and not (cluster and cluster.count > count + _SPARE_COPIES):
        # The inverse serves any upper end, and a search that ran dry would need a probe and then a second search.
        upper = _ends(plan, lower, upper + _ROOM_FOR_A_TRIAL * abs(upper - spectrum.bottom))[1]
    return Interval(lower, upper, enough=count, is_trial=plan.counting) if lower < upper else Interval(lower, lower, 0)


def _within(plan: Plan, history: History, count_below: CountBelow, count: int, reach: float) -> _Reach:
    interval = _counted(plan, count_below, *_guessed_ends(plan, *plan.request.within(reach)))
    admitted = plan.request.surely_admits(*history.pairs(interval.lower, interval.upper))
    # If some pairs are of no use, more may follow, so each search goes on for longer than the last.
    enough = len(admitted) + max(count - admitted.sum(), 0 if admitted.all() else len(admitted) // 2)
    if interval.count is None:
        held = math.inf if history.gaps(interval.lower, interval.upper) else admitted.sum()
    else:
        held = interval.count - (~admitted).sum()
    return _Reach(reach, held, replace(interval, enough=enough))


def _widened(plan: Plan, within: Callable[[float], _Reach], count: int, guess: float) -> tuple[_Reach, _Reach]:
    """The last reach that holds too few, and the next. That holds the count or all there is, or is unsearched."""
    request, spectrum, tried = plan.request, plan.spectrum, within(guess)
    origin = 0.0 if request.is_centred else plan.start_of(request.lower, guess)
    short, growth, rounds = _Reach(origin, 0, tried.interval), 2.0, Rounds()
    while tried.held < count:
        rounds.require_new(tried.distance)
        has_a_bottom = not request.is_centred or tried.interval.lower == -math.inf
        if has_a_bottom and tried.interval.upper >= spectrum.above_all:
            break
        if tried.interval.upper >= plan.highest_end:
            raise OptionError(f"--mu must lie above all {count} eigenvalues asked for. Raise it, or drop it.")
        has_gained = tried.held > short.held
        growth = growth if has_gained else growth**2  # the next eigenvalue may be decades away
        width = max(tried.distance - origin, _accuracy_at(plan, tried.distance).margin)
        wider = origin + width * (min(growth, (1.1 * count + 2) / tried.held) if has_gained else growth)
        short, tried = tried, within(wider if request.is_centred else max(wider, spectrum.across_gap(tried.distance)))
    return short, tried


def _narrowed(plan: Plan, within: Callable[[float], _Reach], count: int, short: _Reach, long: _Reach) -> Interval:
    """By counts between the two, since around a shift the wanted pairs come no sooner than a surplus does."""
    surplus, idle = CHEAPER_THAN_A_COUNT + min(count, 100) / 5, 0  # in a row; negative if they left all pairs below
    origin, tried = 0.0 if plan.request.is_centred else plan.start_of(plan.request.lower, long.distance), [short, long]
    for _ in range(_MOST_BISECTIONS):
        if long.held <= count + surplus:
            return replace(long.interval, enough=math.inf)
        if not plan.can_cut(short.distance, long.distance):
            break
        evenly = max(0.02, (count + surplus / 2 - short.held) / (long.held - short.held))
        counts = ((each.distance - origin, each.held) for each in tried)
        likely = share_to_reach(count + surplus / 2, counts, short.distance - origin, long.distance - origin) or evenly
        tried.append(
            cut := within(plan.cut_between(short.distance, long.distance, leaning_share(idle) if idle else likely))
        )
        idle = max(idle, 0) + 1 if cut.held == short.held else min(idle, 0) - 1 if cut.held == long.held else 0
        short, long = (cut, long) if cut.held < count else (short, cut)
    return long.interval


def _holding_the_count(plan: Plan, history: History, count_below: CountBelow, count: int) -> Interval:
    """From the survey's guess. Counts are remembered, so asking again retraces the same steps at no cost."""
    request, within = plan.request, partial(_within, plan, history, count_below, count)
    guess = plan.spectrum.reach_to_count(request, count)
    short, long = _widened(plan, within, count, guess)
    # The nearest pairs come first around a centre, and so do the lowest in a single window at the low end.
    come_in_order = request.is_centred or (request.from_the_bottom and count <= MOST_IN_ONE_WINDOW)
    is_as_guessed = long.distance == guess and not history.stalled
    if plan.slice_pairs and plan.groups == 1:  # a sweep stops by itself
        return long.interval
    if not plan.counting or (come_in_order and is_as_guessed) or long.interval.lower == -math.inf < request.lower:
        return long.interval
    return _narrowed(plan, within, count, short, long)


def _up_to_the_last_pair(plan: Plan, history: History, count_below: CountBelow, count: int) -> Interval | None:
    """The count has been found. What is left is to make sure that nothing is missing before its last pair."""
    request, spectrum, (values, radii) = plan.request, plan.spectrum, history.pairs()
    distances = np.sort(request.distance(values[request.surely_admits(values, radii)]))
    reach, accuracy = distances[count - 1], _accuracy_at(plan, distances[count - 1])
    if _is_settled(plan, history, *request.within(reach)):
        return None
    blur = min(accuracy.margin, 5 * math.hypot(*radii) + 16 * accuracy.rounding) if plan.counting else accuracy.margin
    last = np.array(values[np.argmin(np.abs(request.distance(values) - reach))])
    blur, margin = (float(request.spread(last, length)) for length in (blur, accuracy.margin))
    # Where a count has shown many more pairs, one spare copy stands for them.
    spare = (
        1 if any((each.window.count or 0) > each.found + _SPARE_COPIES for each in history.outcomes) else _SPARE_COPIES
    )
    if len(distances) >= count + spare and distances[count + spare - 1] <= reach + blur:
        lower, upper = _ends(plan, *request.within(reach - blur))
        if history.settled and (lower >= upper or not history.gaps(lower, upper)):
            return None
        interval = _counted(plan, count_below, lower, upper, stops_short=True)
        return interval if history.gaps(interval.lower, interval.upper) else None
    enough, cluster = 2 * len(values) + 2 * _SPARE_COPIES, spectrum.cluster_at_end(request)
    reach += margin + 3 * math.hypot(*request.spread(values, radii)[request.distance(values) <= reach + margin])
    if cluster and spectrum.splits_a_cluster(request) and plan.method.transform != "invert":
        # A count must not cut through a tight cluster, so one of moderate size is found whole.
        is_moderate = cluster.count <= WHOLE_CLUSTER and len(values) < 2 * WHOLE_CLUSTER
        if is_moderate and history.outcomes[-1].ending is Ending.ENOUGH:
            reach, enough = max(reach, cluster.end), 2 * WHOLE_CLUSTER
    interval = _counted(plan, count_below, *_ends(plan, *request.within(reach)))
    if interval.count is None or interval.count <= enough + CHEAPER_THAN_A_COUNT:
        return replace(interval, enough=enough if interval.count is None else math.inf)
    # A few more pairs either lower its end, or show that it ends in a large cluster.
    return replace(interval, enough=9 * history.found(interval.lower, interval.upper) // 8 + 1)


def _is_settled(plan: Plan, history: History, lower: float, upper: float) -> bool:
    top = plan.spectrum.above_all
    return not history.gaps(min(max(lower, plan.spectrum.below_all), upper, top), min(upper, top))


def next_interval(plan: Plan, history: History, count_below: CountBelow) -> Interval | None:
    """None once the answer is known, or there is nowhere left to look."""
    request, count = plan.request, plan.request.count
    if count is None:
        ends = _ends(plan, request.lower, request.upper)
        is_settled = history.settled and _is_settled(plan, history, request.lower, request.upper)
        return None if is_settled else _counted(plan, count_below, *ends)
    if request.surely_admits(*history.pairs()).sum() >= count:
        return _up_to_the_last_pair(plan, history, count_below, count)
    is_whole = len(plan.cuts) == 2 and (
        plan.spectrum.nothing_below(request.lower) or plan.method.preconditioner or not plan.counting
    )
    if is_whole and not history.outcomes and (trial := _trial(plan, count)):
        return trial
    interval = _holding_the_count(plan, history, count_below, count)
    return interval if history.gaps(interval.lower, interval.upper) else None


def plan_for(plan: Plan, interval: Interval, history: History) -> Plan:
    """Plan anew if the interval's exact count is news, or if it has outgrown the plan."""
    lower, upper = plan.cuts[0], plan.cuts[-1]
    slack = 0.01 * (upper - plan.start_of(lower, upper))
    has_outgrown = interval.lower < lower - slack or interval.upper > upper + slack
    if interval.is_trial or not (has_outgrown if history.has_begun else interval.count is not None):
        return plan
    survey = replace(plan.survey, spectrum=plan.spectrum)
    fresh = make_plan(survey, (interval.lower, interval.upper), interval.count, plan)
    tol = max(fresh.method.accuracy.tol, plan.method.accuracy.tol if history.found() else 0)  # that all pairs meet
    return replace(fresh, method=replace(fresh.method, accuracy=replace(fresh.method.accuracy, tol=tol)))
