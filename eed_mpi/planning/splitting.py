"""Where to split a window that holds too many pairs, or eigenvalues of too many sizes."""

from dataclasses import replace

from eed_mpi.planning.plan import Outcome, Plan, Window
from eed_mpi.planning.windows import narrowed

_WIDEST_GRADING = 100.0  # of the magnitudes within one window of a graded matrix
_MOST_IDLE_SPLITS = 6  # in a row; by then the window has closed in on one cluster
_NARROWEST = 20  # margins
_NEARLY_HALF = 0.4863  # clusters tend to lie on round numbers


def _magnitudes(plan: Plan, window: Window) -> tuple[float, float]:
    lower, upper = plan.start_of(window), window.upper
    return max(lower, -upper, plan.setting.spectrum.finest_row), max(-lower, upper)


def spans_many_sizes(plan: Plan, window: Window) -> bool:
    least, greatest = _magnitudes(plan, window)
    return plan.accuracy.graded and greatest > _WIDEST_GRADING * least


def can_split(plan: Plan, window: Window, *, stalled: bool = False) -> bool:
    lower, upper = plan.start_of(window), window.upper
    wide = upper - lower > _NARROWEST * plan.accuracy.near(lower, upper).margin
    return wide and window.idle_splits < _MOST_IDLE_SPLITS * (1 + stalled)


def must_split(plan: Plan, window: Window, count: int | None) -> bool:
    """`count` is None for a window that is probed."""
    crowded = count is not None and count > window.capacity and can_split(plan, window)
    return count != 0 and not window.moves and (crowded or spans_many_sizes(plan, window))


def halves(plan: Plan, outcome: Outcome) -> tuple[Window, Window]:
    """The cut moves ever closer to an end at which the pairs keep crowding."""
    window, count = outcome.window, outcome.expected or outcome.window.estimate
    lower, upper = plan.start_of(window), window.upper
    idle = count >= 0.9 * window.parent_count or outcome.expected is None
    lean = (window.lean + window.side if window.lean * window.side >= 0 else window.side) if idle else 0
    share = _NEARLY_HALF ** max(1, abs(lean))
    cut = lower + (upper - lower) * (1 - share if lean > 0 else share)
    if spans_many_sizes(plan, window):
        least, greatest = _magnitudes(plan, window)
        cut, idle, lean = least * (greatest / least) ** _NEARLY_HALF * (1 if upper >= -lower else -1), False, 0
    part = replace(window, estimate=count / 2, parent_count=count, lean=lean, moves=0)
    part = replace(part, idle_splits=window.idle_splits + 1 if idle else 0)
    return narrowed(replace(part, side=-1), window.lower, cut), narrowed(replace(part, side=1), cut, upper)
