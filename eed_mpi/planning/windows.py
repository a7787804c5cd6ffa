"""The second question: where to cut an interval? Its windows follow from the counts so far, and from what stalled."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import BADLY_GRADED
from eed_mpi.planning.interval import CHEAPER_THAN_A_COUNT, Interval
from eed_mpi.planning.leak import LARGEST_LEAK, leak
from eed_mpi.planning.outcomes import Ending, Failure, History, Outcome, Window
from eed_mpi.planning.plan import Plan, leaning_share, share_to_reach

MOST_MOVES = 3  # of one window's ends

_NEARLY_ALL = 0.9  # of a window's pairs: a cut that leaves so many on one side was idle
_MOST_IDLE_CUTS = 6  # by then a window has closed in on one cluster
_NEIGHBOURHOOD = _CROWDED = 0.02  # of a window's width
_WIDENING, _CLEAR_OF_NOISE = 15, 1e-8  # at each end: in widths, and at least of the norm
_CRAMPED = (Ending.UNINVERTIBLE, Ending.MISMATCH, Ending.STALLED)


class Counts(dict[float, tuple[float, int]]):
    """Every inertia count so far. For each point: where the count was made, and the eigenvalues below there."""

    def __init__(self) -> None:
        super().__init__({-math.inf: (-math.inf, 0)})

    def window(self, lower: float, upper: float, estimate: float) -> Window:
        """With its count, if both ends have one."""
        if lower not in self or upper not in self:
            return Window(lower, upper, estimate)
        (lower, below), (upper, up_to) = self[lower], self[upper]
        return Window(lower, upper, up_to - below, up_to - below, below)

    def points_in(self, lower: float, upper: float) -> list[float]:
        return sorted({point for point, _ in self.values() if lower < point < upper})

    def idle_cuts(self, window: Window, width: float) -> tuple[int, int]:
        """Under and over a window: at how many octaves of distance a count has shown next to no eigenvalues."""
        if window.below is None or window.count is None or not width:
            return 0, 0
        few, under, over = (1 - _NEARLY_ALL) * window.count, set(), set()
        for point, below in self.values():
            if -math.inf < point < window.lower - width / 4 and window.below - below <= few:
                under.add(math.frexp((window.lower - point) / width)[1])
            if point > window.upper + width / 4 and below - window.below - window.count <= few:
                over.add(math.frexp((point - window.upper) / width)[1])
        return len(under), len(over)


def _width(plan: Plan, window: Window) -> float:
    return window.upper - plan.start_of(window.lower, window.upper)


def _overlapping(plan: Plan, interval: Interval, window: Window) -> Window:
    """Probes on both sides of a cut could each take an eigenvalue on it for the other's."""
    down, up = (
        plan.accuracy_in(end, end).margin if interval.lower < end < interval.upper else 0
        for end in (window.lower, window.upper)
    )
    return window if plan.counting else replace(window, lower=window.lower - down, upper=window.upper + up)


def _cut_in(plan: Plan, window: Window, capacity: float, counts: Counts, history: History) -> tuple[float | None, bool]:
    """Where to split a window, if it must be split; and whether it could be."""
    lower, upper, count = window.lower, window.upper, window.count or 0
    stalls = [each for each in history.stalled if each.window.lower <= lower and upper <= each.window.upper]
    # A part with nearly all the missing pairs would stall too, and another count costs less than finding that out.
    missing = [min(each.window.count or math.inf, each.window.enough) - each.found for each in stalls]
    capacity = min(capacity, max(1.0, _NEARLY_ALL * min(missing, default=math.inf)))
    has_stalled = any(_NEARLY_ALL * _width(plan, each.window) <= _width(plan, window) for each in stalls)
    is_too_wide = window.count != 0 and plan.spans_many_sizes(lower, upper)
    # Counts that have been made cost nothing. They may also show that most pairs crowd at the upper end.
    points = counts.points_in(lower, upper) if plan.counting else []
    known = {point: counts.window(lower, point, 0).estimate for point in points}
    near_the_top = upper - _CROWDED * _width(plan, window)
    is_crowded = (
        plan.method.transform != "none"
        and not plan.method.preconditioner
        and any(point > near_the_top and under < count / 2 for point, under in known.items())
    )
    if known and count and (count > capacity or is_too_wide or has_stalled or is_crowded):
        most = min(known.values()) if stalls or is_crowded else capacity
        fitting = [
            point
            for point, under in known.items()
            if under <= most and not (under and plan.spans_many_sizes(lower, point))
        ]
        return max(fitting, default=min(known)), True
    under, over = counts.idle_cuts(window, _width(plan, window)) if plan.counting else (len(stalls),) * 2
    share = leaning_share(0 if under and over else under - over)
    if plan.slice_pairs and count > capacity and not (under or over):  # one group's part of a sweep
        wanted, bottom = capacity / costs.UNEVEN_GROUPS, plan.spectrum.bottom
        seen, start = ((point - bottom, below) for point, below in counts.values()), plan.start_of(lower, upper)
        share = share_to_reach((window.below or 0) + wanted, seen, start - bottom, upper - bottom) or wanted / count
    cut = plan.cut_between(lower, upper, share)
    is_new = lower < cut < upper and cut not in counts and plan.can_cut(lower, upper)
    can_split = is_new and under + over < 3 * _MOST_IDLE_CUTS
    is_too_full = count > capacity and (bool(stalls) or under + over < _MOST_IDLE_CUTS)
    return cut if (is_new and is_too_wide) or (can_split and (has_stalled or is_too_full)) else None, can_split


def _parts(plan: Plan, window: Window, capacity: float, counts: Counts, history: History) -> list[Window]:
    """The window, or parts of it that need no splitting. A part that has not been counted yet is left whole."""
    if plan.counting and window.count is None:
        return [window]
    cut, can_split = _cut_in(plan, window, capacity, counts, history)
    if cut is None:
        return [replace(window, can_split=can_split)]
    halves = [_window(plan, counts, *ends, window.estimate / 2) for ends in ((window.lower, cut), (cut, window.upper))]
    return [part for half in halves for part in _parts(plan, half, capacity, counts, history)]


def _window(plan: Plan, counts: Counts, lower: float, upper: float, estimate: float) -> Window:
    return counts.window(lower, upper, estimate) if plan.counting else Window(lower, upper, estimate)


def windows_for(
    plan: Plan, interval: Interval, counts: Counts, history: History, earlier: Sequence[Window] = ()
) -> list[Window]:
    """Those that are left to solve, the most wanted first. An `earlier` job's are taken as they are."""
    lower, upper, sliver = interval.lower, interval.upper, 2 * plan.method.accuracy.margin
    each = plan.pairs_in_a_window
    if lower >= upper or interval.is_trial:
        only = Window(lower, upper, each, interval.count, interval.count, interval.enough, interval.is_trial, True)
        return [only] if history.gaps(lower, upper) else []
    windows, ahead = [], history
    for done in sorted(earlier if plan.method.transform != "none" else (), key=lambda done: (done.lower, -done.upper)):
        if done.lower >= lower - sliver and done.upper <= upper + sliver and ahead.gaps(done.lower, done.upper):
            windows.append(counts.window(done.lower, done.upper, done.estimate) if plan.counting else done)
            ahead = History((*ahead.outcomes, Outcome(done, Ending.CLEAR, covers=(done.lower, done.upper))))
    gaps = ahead.gaps(lower, upper)
    has_earlier = windows or any(outcome.is_resumed for outcome in history.outcomes)
    if gaps and lower == -math.inf and len(plan.cuts) == 2 and not (plan.method.inverts_first or has_earlier):
        gaps = [(lower, upper)]  # going on from the low end costs less than a filter for the rest
    # Where a count's pairs have been found, splitting would only close in on the cluster that they end in.
    capacity = (
        math.inf
        if math.isfinite(interval.enough) and history.found(lower, upper) >= (plan.request.count or 0)
        else plan.capacity
    )
    for first, last in gaps:
        cuts = [counts.get(cut, (cut,))[0] for cut in plan.cuts[1:-1]]
        for ends in pairwise([first, *sorted({cut for cut in cuts if first < cut < last}), last]):
            parts = _parts(plan, _window(plan, counts, *ends, each), capacity, counts, history)
            windows += [_overlapping(plan, interval, part) for part in parts if ahead.gaps(part.lower, part.upper)]
    windows.sort(key=lambda window: plan.request.distance(min(max(plan.request.near, window.lower), window.upper)))
    if math.isinf(interval.enough):
        return windows
    missing = max(1, interval.enough - history.found(lower, upper))
    limits = ((window, history.found(window.lower, window.upper) + missing) for window in windows)
    return [
        w if (w.count or math.inf) <= limit + CHEAPER_THAN_A_COUNT else replace(w, enough=limit) for w, limit in limits
    ]


def neighbourhood(plan: Plan, window: Window, *, for_candidates: bool = False) -> tuple[float, float]:
    """The range whose known pairs a window's operator deflates, or whose saved vectors it tests."""
    lower, upper = window.lower, window.upper
    beside = _NEIGHBOURHOOD * _width(plan, window) + plan.accuracy_in(lower, upper).margin
    if for_candidates and plan.spectrum.graded:  # a much smaller one must wait for its own window, and its own scale
        return lower - min(beside, _NEIGHBOURHOOD * abs(lower)), upper + min(beside, _NEIGHBOURHOOD * abs(upper))
    return lower - beside, upper + beside


def uncounted_ends(plan: Plan, windows: Sequence[Window], counts: Counts) -> list[tuple[float, float]]:
    """Each with its nudge."""
    wanting = (window for window in windows if plan.counting and window.below is None and not window.is_trial)
    nudges = {end: plan.nudge_in(each.lower, each.upper) for each in wanting for end in (each.upper, each.lower)}
    return sorted((end, nudge) for end, nudge in nudges.items() if end not in counts)


def moved_ends(plan: Plan, interval: Interval, outcome: Outcome) -> list[tuple[float, float]] | None:
    """New ends with their nudges, if a pair straddles one, or if no shift fits between them. Otherwise None."""
    window, values, radii = outcome.window, outcome.values, outcome.radii
    width, nudge = window.upper - window.lower, plan.nudge_in(window.lower, window.upper)
    if outcome.ending in _CRAMPED and 0 < width < plan.spectrum.typical_row / BADLY_GRADED:
        # Around a null space, every shift between such ends lies in rounding noise, where deflation fails too.
        step = max(_WIDENING * width, _CLEAR_OF_NOISE * plan.accuracy_in(window.lower, window.upper).scale)
        return [(window.lower - step, -nudge), (window.upper + step, nudge)]
    if outcome.ending not in (Ending.COUNTED, Ending.CLEAR) or window.is_trial:
        return None
    # If the count is met, it proves that the pairs beyond the ends stand for eigenvalues beyond them.
    doubtful = outcome.is_inside | (window.below is None or window.count != outcome.found)
    leaks = leak(values[doubtful], radii[doubtful], window.lower, window.upper)
    if math.hypot(*leaks) <= LARGEST_LEAK:
        if window.below is not None and window.count != outcome.found:
            raise Failure(Ending.MISMATCH, outcome=outcome)
        return None
    down, up = (-1 if inwards and interval.stops_short else 1 for inwards in (plan.request.is_centred, True))
    steps = [5 * math.hypot(*radii) if part > LARGEST_LEAK / 2 else 0 for part in leaks]
    lower, upper = window.lower - down * steps[0], min(window.upper + up * steps[1], plan.highest_end)
    return [(lower, -down * nudge), (max(lower, upper), up * nudge)]
