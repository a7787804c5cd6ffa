"""Where to split a window that holds too many pairs, or eigenvalues of too many sizes."""

import math
from dataclasses import replace

from eed_mpi.planning.plan import Outcome, Plan, Window
from eed_mpi.planning.spectrum import WHOLE_CLUSTER
from eed_mpi.planning.windows import narrowed

NEARLY_ALL = 0.9  # of a window's pairs: a split that leaves so many on one side was idle

_WIDEST_GRADING = 100.0  # of the magnitudes within one window of a graded matrix
_MOST_IDLE_SPLITS = 6  # in a row; by then the window has closed in on one cluster
_NARROWEST = 20  # margins
_NEARLY_HALF = 0.4863  # clusters tend to lie on round numbers
_CHEAPER_THAN_A_COUNT = 10  # pairs beyond those wanted: finding them spares a second count, at the last wanted one
_SURPLUS = 1.2  # times the wanted pairs: about the error of a cut that assumes an even spread


def _magnitudes(plan: Plan, window: Window) -> tuple[float, float]:
    lower, upper = plan.start_of(window), window.upper
    return max(lower, -upper, plan.setting.spectrum.finest_row), max(-lower, upper)


def spans_many_sizes(plan: Plan, window: Window) -> bool:
    least, greatest = _magnitudes(plan, window)
    return plan.accuracy.graded and greatest > _WIDEST_GRADING * least


def can_split(plan: Plan, window: Window, *, stalled: bool = False) -> bool:
    lower, upper = plan.start_of(window), window.upper
    wide = upper - lower > _NARROWEST * plan.accuracy.near(lower, upper).margin
    # A count that ends among a great many pairs is costly to find, unless they prove to be copies.
    overfull = plan.setting.request.count is not None and window.parent_count > WHOLE_CLUSTER
    return wide and window.idle_splits < _MOST_IDLE_SPLITS * (1 + stalled + 2 * overfull)


def _converges_from_the_middle(plan: Plan, window: Window) -> bool:
    """Around an inner shift, the lowest pairs come no sooner than the highest."""
    return window.transform == "invert" and math.isfinite(window.lower) and plan.setting.request.from_the_bottom


def _worth_finding(plan: Plan, window: Window) -> float:
    """The count up to which all of a window is found, although fewer pairs would be enough."""
    return window.enough * (_SURPLUS if _converges_from_the_middle(plan, window) else 1) + _CHEAPER_THAN_A_COUNT


def enough_in(plan: Plan, window: Window, count: int, found: int) -> float:
    """The pairs to stop at, in a window that holds `count`, of which some are `found`.

    If it is far too full, a few more either lower its end or show that it ends in a large cluster.
    """
    if count <= _worth_finding(plan, window):
        return math.inf
    reached = plan.setting.request.is_reached_by(found)
    return min(window.enough, found + found // 8 + 1) if reached else window.enough


def _has_surplus(plan: Plan, window: Window, count: float) -> bool:
    return _converges_from_the_middle(plan, window) and count > _worth_finding(plan, window)


def must_split(plan: Plan, window: Window, count: int | None) -> bool:
    """`count` is None for a window that is probed."""
    crowded = (
        count is not None and (count > window.capacity or _has_surplus(plan, window, count)) and can_split(plan, window)
    )
    return count != 0 and not window.moves and (crowded or spans_many_sizes(plan, window))


def halves(plan: Plan, outcome: Outcome) -> tuple[Window, Window]:
    """The cut moves ever closer to an end at which the pairs keep crowding."""
    window, count = outcome.window, outcome.expected or outcome.window.estimate
    lower, upper = plan.start_of(window), window.upper
    idle = count >= NEARLY_ALL * window.parent_count or outcome.expected is None
    lean = (window.lean + window.side if window.lean * window.side >= 0 else window.side) if idle else 0
    share = _NEARLY_HALF ** max(1, abs(lean))
    if not idle and _has_surplus(plan, window, count):
        share = (window.enough + _worth_finding(plan, window)) / 2 / count
    cut = lower + (upper - lower) * (1 - share if lean > 0 else share)
    if spans_many_sizes(plan, window):
        least, greatest = _magnitudes(plan, window)
        cut, idle, lean = least * (greatest / least) ** _NEARLY_HALF * (1 if upper >= -lower else -1), False, 0
    part = replace(window, estimate=count / 2, parent_count=count, lean=lean, moves=0)
    part = replace(part, idle_splits=window.idle_splits + 1 if idle else 0)
    return narrowed(replace(part, side=-1), window.lower, cut), narrowed(replace(part, side=1), cut, upper)
