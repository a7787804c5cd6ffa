"""Revises a plan by what came of a window: done, split, narrowed, widened, or tried another way."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.errors import OptionError
from eed_mpi.planning.accuracy import BADLY_GRADED, USUAL_TOL
from eed_mpi.planning.choice import INVERT_PATIENCE, Choice
from eed_mpi.planning.leak import LARGEST_LEAK, leak
from eed_mpi.planning.plan import SETTLED, Ending, Outcome, Plan, Window
from eed_mpi.planning.spectrum import WHOLE_CLUSTER, Spectrum
from eed_mpi.planning.splitting import NEARLY_ALL, can_split, halves
from eed_mpi.planning.windows import (
    LEAST_CAPACITY,
    SPARE_COPIES,
    copies_to_seek,
    cover,
    highest_end,
    make_plan,
    narrowed,
    with_enough,
)

_MOST_MOVES = 3
_MOST_MISFITS = 6
_MOST_REVISIONS = 200  # of one window; far more than any remedy needs, so that no fault can loop for ever
_WIDEST_BASIS = 512
_GENTLEST_RATIO = 3.0
_WIDENING = 15  # widths, at each end


def _again(plan: Plan, *windows: Window, **changes: Any) -> Plan:
    """With these windows in place of the next one."""
    return replace(plan, pending=(*windows, *plan.pending[1:]), **changes)


def _without_counts(plan: Plan, window: Window, reason: str) -> Plan:
    pending = tuple(replace(w, counted=False, capacity=math.inf) for w in (window, *plan.pending[1:]))
    warning = f"Completeness rests on a probe and is not proven: {reason}."
    return replace(plan, pending=pending, no_count_reason=reason, total=None, warnings=(*plan.warnings, warning))


def _moved(window: Window, lower: float, upper: float, **changes: Any) -> Window:
    """At the low end the transform stays as it is, since the pairs found under it suit it best."""
    span = (lower, max(upper, window.span[1])) if math.isinf(lower) else (lower, upper)
    return replace(window, lower=lower, upper=max(lower, upper), span=span, probed=None, **changes)


def _settled(plan: Plan, outcome: Outcome) -> Plan:
    """Finish the window, unless a pair straddles an end: then move that end and count again."""
    window, values, radii = outcome.window, outcome.values, outcome.radii
    leaks = leak(values, radii, window.lower, window.upper)
    if math.hypot(*leaks) <= LARGEST_LEAK:
        if outcome.expected not in (None, len(outcome.inside)):
            return replace(plan, failed=replace(outcome, ending=Ending.MISMATCH))
    elif window.moves < _MOST_MOVES:
        step = (-5 if window.inward else 5) * math.hypot(*radii)
        down, up = (step * (part > LARGEST_LEAK / 2) for part in leaks)
        upper = min(window.upper + up, highest_end(plan.setting))
        return _again(plan, _moved(window, window.lower - down, upper, moves=window.moves + 1))
    elif window.counted:
        return _without_counts(plan, window, "at this --tol the eigenvalues near an end cannot be told apart")
    if plan.counting and not window.counted:  # a first pass for a count, which found all that it holds
        if _last_wanted(plan, values) <= min(_covered(plan, window.lower, window.upper), sys.float_info.max):
            return _narrow(plan, outcome)
        return _widen_alone(plan, outcome)
    plan = replace(plan, pending=plan.pending[1:], finished=(*plan.finished, outcome), revisions=0)
    if plan.setting.request.count is None or window.inward:
        return plan
    return with_enough(_trim(plan, _last_wanted(plan, np.empty(0))))


def _distances(plan: Plan, more: Any) -> Any:
    """Of all known pairs, ascending. `more` may repeat some of the finished windows' own."""
    for outcome in plan.finished:
        more = more[(more <= outcome.window.lower) | (more > outcome.window.upper)]
    return np.sort(plan.setting.request.distance(np.append(plan.known_values, more)))


def _last_wanted(plan: Plan, more: Any) -> float:
    distances, count = _distances(plan, more), plan.setting.request.count or 0
    return min(plan.bound, float(distances[count - 1]) if len(distances) >= count else math.inf)


def _clipped(plan: Plan, window: Window, reach: float) -> Window:
    lower, upper = plan.setting.request.within(reach)
    lower = window.lower if math.isinf(window.lower) else max(window.lower, lower)
    upper = min(window.upper, upper)
    return window if (lower, upper) == (window.lower, window.upper) else _moved(window, lower, upper)


def _margin_at(plan: Plan, reach: float) -> float:
    return plan.accuracy.near(*plan.setting.request.within(reach)).margin


def _trim(plan: Plan, bound: float) -> Plan:
    """Drop what lies beyond a distance that is known to hold the count."""
    if math.isinf(bound):
        return plan
    windows = (_clipped(plan, window, bound + _margin_at(plan, bound)) for window in plan.pending)
    return replace(plan, bound=bound, pending=tuple(window for window in windows if window.lower < window.upper))


def _narrow(plan: Plan, outcome: Outcome) -> Plan:
    """The count has been reached. Make sure of everything up to its last pair."""
    count, distances = plan.setting.request.count or 0, _distances(plan, outcome.values)
    window = replace(outcome.window, counted=plan.counting, enough=copies_to_seek(len(outcome.values)), inward=False)
    if math.isinf(bound := _last_wanted(plan, outcome.values)):
        return _again(plan, window)
    margin = _margin_at(plan, bound)
    blur = min(margin, 5 * math.hypot(*outcome.radii) + 16 * plan.accuracy.rounding) if plan.counting else margin
    # Where a count shows many more pairs, one spare copy stands for them.
    spare = 1 if (outcome.expected or 0) > len(outcome.inside) + SPARE_COPIES else SPARE_COPIES
    if len(distances) >= count + spare and distances[count + spare - 1] <= bound + blur:
        later = (_clipped(plan, other, bound - blur) for other in plan.pending[1:])
        pending = (_clipped(plan, window, bound - blur), *(other for other in later if other.lower < other.upper))
        return replace(plan, bound=bound, pending=tuple(replace(other, inward=True) for other in pending))
    if window.whole_cluster and outcome.ending is Ending.ENOUGH:
        return _again(plan, replace(outcome.window, enough=copies_to_seek(WHOLE_CLUSTER), whole_cluster=False))
    margin += 3 * math.hypot(*outcome.radii[plan.setting.request.distance(outcome.values) <= bound + margin])
    if len(plan.pending) == 1 and not plan.finished and plan.setting.groups == 1:
        lower, upper = plan.setting.request.within(bound + margin)  # which may lie beyond the present ends
        lower = -math.inf if math.isinf(window.lower) else lower
        window = _moved(window, lower, min(upper, highest_end(plan.setting)), whole_cluster=False)
    rest = _trim(replace(plan, pending=plan.pending[1:]), bound)
    return replace(rest, pending=(_clipped(plan, window, bound + margin), *rest.pending))


def _covered(plan: Plan, lower: float, upper: float) -> float:
    """The distance up to which an interval holds every eigenvalue."""
    request, spectrum = plan.setting.request, plan.setting.spectrum
    above = math.inf if upper >= spectrum.above_all else upper - (0 if request.from_the_bottom else request.near)
    below = math.inf if lower <= spectrum.below_all else request.near - lower
    return {1: above, -1: below, 0: min(above, below)}[request.side]


def _wider_ends(plan: Plan, lower: float, upper: float, values: Any) -> tuple[float, float] | None:
    """Ends that probably hold the count; None if there is nowhere left to look."""
    request, spectrum = plan.setting.request, plan.setting.spectrum
    count, reach, bound = request.count or 0, _covered(plan, lower, upper), _last_wanted(plan, values)
    if math.isinf(reach):
        return None
    if math.isinf(bound):
        origin = min(spectrum.bottom, upper) if request.from_the_bottom else 0.0
        found = len(_distances(plan, values))
        believed = spectrum.count_between(*request.within(reach))
        guess = spectrum.reach_for(request, believed + (count - found) * max(1.0, believed / max(1, found)))
        bound = max(guess, reach + (reach - origin) * min(1.0, (count - found + 3) / max(1, found)))
        bound = max(bound, spectrum.across_gap(upper)) if request.from_the_bottom else bound
        if spectrum.graded and plan.finished and not len(plan.finished[-1].inside):  # the next may be decades away
            bound = spectrum.above_all - spectrum.below_all
    first, last = request.within(bound + _margin_at(plan, bound))
    last = min(last, spectrum.above_all, highest_end(plan.setting))
    if last <= upper and first >= lower:
        raise OptionError(f"--mu must lie above all {count} eigenvalues asked for. Raise it, or drop it.")
    return min(lower, -math.inf if spectrum.nothing_below(first) else first), max(upper, last)


def _exhausted(plan: Plan) -> Plan:
    """There is nowhere left to look, which is no fault where only one side of a point was to be searched."""
    return (
        plan if plan.setting.request.side else replace(plan, failed=replace(plan.finished[-1], ending=Ending.MISMATCH))
    )


def _widen_alone(plan: Plan, outcome: Outcome) -> Plan:
    """The only window holds too few: plan anew for a wider interval, whose windows take over its pairs."""
    if (ends := _wider_ends(plan, outcome.window.lower, outcome.window.upper, outcome.values)) is None:
        return _exhausted(replace(plan, pending=(), finished=(outcome,)))
    return _replanned(replace(plan, finished=()), plan.setting.spectrum, ends)


def widen(plan: Plan) -> Plan:
    """Once every window is finished: add more, if they hold fewer pairs than the count asks for."""
    if plan.setting.request.count is None or not plan.complete or any(o.window.inward for o in plan.finished):
        return plan
    (lower, upper), nothing = plan.ends, np.empty(0)
    bound = _last_wanted(plan, nothing)
    if math.isfinite(bound) and bound <= _covered(plan, lower, upper):
        return plan
    if len(plan.finished) == 1 and not plan.setting.spectrum.graded:
        return _widen_alone(plan, plan.finished[0])
    if (ends := _wider_ends(plan, lower, upper, nothing)) is None:
        return _exhausted(plan)
    sides = [side for side in ((ends[0], lower), (upper, ends[1])) if side[0] < side[1]]
    return with_enough(replace(plan, pending=tuple(window for side in sides for window in cover(plan, *side))))


def _replanned(
    plan: Plan, spectrum: Spectrum, ends: tuple[float, float] | None, wish: tuple[str, str] | None = None
) -> Plan:
    if wish is None and plan.transform == "invert":
        wish = ("invert", plan.reason.partition(";")[0])
    fresh = make_plan(
        replace(plan.setting, spectrum=spectrum), ends, plan.total, wish, plan if plan.total is not None else None
    )
    accuracy = replace(fresh.accuracy, tol=max(fresh.accuracy.tol, plan.accuracy.tol)) if ends else fresh.accuracy
    fresh = replace(fresh, accuracy=accuracy, misfits=plan.misfits, revisions=plan.revisions, message="")
    return _without_counts(fresh, fresh.pending[0], plan.no_count_reason) if plan.warnings else fresh


def with_spectrum(plan: Plan, spectrum: Spectrum, may_replan: bool) -> Plan:
    """Take in the sharper view of the low end that the inverse gives."""
    if not may_replan or plan.finished:
        return replace(plan, setting=replace(plan.setting, spectrum=spectrum))
    return _replanned(plan, spectrum, None if plan.setting.request.count else plan.ends)


def _refit(plan: Plan, outcome: Outcome) -> Plan:
    """Stretch the ends of the spectrum, which proved wrong."""
    spectrum, seen = plan.setting.spectrum, outcome.rejected
    if plan.misfits >= _MOST_MISFITS:
        return replace(plan, failed=outcome)
    width = max(abs(outcome.window.upper - spectrum.bottom), spectrum.bottom_error)
    lowest = float(seen.min(initial=spectrum.bottom)) if len(seen) else spectrum.bottom - width
    stretched = replace(
        spectrum,
        top=float(seen.max(initial=spectrum.top)),
        top_margin=3 * spectrum.top_margin,
        bottom_error=spectrum.bottom_error + spectrum.bottom - lowest,
    )
    message = "Changing course: the spectrum is wider than estimated, so the filter is rebuilt."
    return replace(plan, setting=replace(plan.setting, spectrum=stretched), misfits=plan.misfits + 1, message=message)


def _inverted(plan: Plan, window: Window) -> Plan | None:
    """With `invert` for all windows that are left, if the user allows it and a factorization fits."""
    setting = plan.setting
    if setting.options.transform != "auto" or window.transform == "invert":
        return None
    layout = Choice(setting, plan.accuracy, window.lower, window.upper, window.estimate, True).inverse(math.inf)
    if layout is None:
        return None
    reason = f"{window.transform} stalled"
    pending = tuple(replace(w, transform="invert", patience=INVERT_PATIENCE) for w in (window, *plan.pending[1:]))
    changes = {"serial_factor": layout.serial_factor, "message": f"Changing course. Transform: invert ({reason})."}
    return replace(plan, transform="invert", reason=reason, pending=pending, **changes)  # type: ignore[arg-type]


def _coarsened(plan: Plan) -> Plan:
    """Start over on the scale of the typical rows. Beside a graph's zero mode, stray nodes resolve nothing."""
    spectrum = plan.setting.spectrum
    penalties = spectrum.typical_row * BADLY_GRADED < spectrum.scale
    return _replanned(
        replace(plan, total=None),
        replace(spectrum, finest_row=spectrum.typical_row, graded=penalties or spectrum.always_graded),
        None,
    )


def _clear_of_rounding(plan: Plan, window: Window) -> Window | None:
    """A wider one, if the only window is so narrow that rigid-body modes leave no room in it for a shift."""
    width, alone = window.upper - window.lower, len(plan.pending) == 1 and not plan.finished
    if not (alone and plan.setting.groups == 1 and 0 < width < plan.setting.spectrum.typical_row / BADLY_GRADED):
        return None
    return _moved(window, window.lower - _WIDENING * width, window.upper + _WIDENING * width)


def _split_after_a_stall(plan: Plan, outcome: Outcome) -> Plan:
    window = outcome.window
    if plan.counting and not window.counted:  # halving blindly may never find where pairs crowd
        window = replace(window, counted=True, capacity=LEAST_CAPACITY, aim=math.inf)
        return _again(plan, window, message="Counting a window that stalled.")
    # A part with nearly all the missing pairs would stall too, and another count costs less than finding that out.
    missing = math.inf if outcome.expected is None else outcome.expected - len(outcome.inside)
    capacity = min(window.capacity, max(1.0, NEARLY_ALL * missing))
    parts = (replace(part, capacity=capacity) for part in halves(plan, outcome))
    return with_enough(_again(plan, *parts, message="Splitting a window that stalled."))


def _unstall(plan: Plan, outcome: Outcome) -> Plan:
    """Try the remedies in turn, the likeliest first."""
    window, accuracy, setting = outcome.window, plan.accuracy, plan.setting
    if inverted := _inverted(plan, window):
        return inverted
    may_split = window.transform == "invert" and can_split(plan, window, stalled=True)
    if may_split and not len(outcome.rejected):
        return _split_after_a_stall(plan, outcome)
    if math.isfinite(window.patience):
        return _again(plan, replace(window, patience=math.inf))
    if window.transform != "none" and window.ratio > _GENTLEST_RATIO:
        window = narrowed(window, window.lower, window.upper)
        return _again(plan, replace(window, ratio=_GENTLEST_RATIO))
    if accuracy.tol < accuracy.loosest and len(outcome.rejected):
        tol = float(f"{10 * accuracy.tol:.0e}")
        message = f"Rounding keeps the residuals above the chosen tolerance; going on at {tol:g}."
        return _again(plan, window, accuracy=replace(accuracy, tol=tol), message=message)
    wider = min(2 * outcome.basis, setting.prices.n, _WIDEST_BASIS)  # a cluster larger than the basis is very slow
    if not setting.options.ncv and outcome.basis < wider <= setting.room - window.estimate:
        return _again(plan, replace(window, least_basis=wider), message=f"Widening the basis to {wider} vectors.")
    if plan.may_coarsen:
        return _coarsened(plan)
    if may_split and accuracy.tol >= USUAL_TOL:  # rounding allows that much, with a shift near enough to the pairs
        return _split_after_a_stall(plan, outcome)
    return replace(plan, failed=outcome)


def revise(plan: Plan, outcome: Outcome) -> Plan:
    """The plan after its next window ended like this."""
    plan = replace(plan, message="", revisions=plan.revisions + 1)
    if plan.revisions > _MOST_REVISIONS:
        return replace(plan, failed=replace(outcome, ending=Ending.STALLED))
    if outcome.ending in SETTLED:
        return _settled(plan, outcome)
    match outcome.ending:
        case Ending.ENOUGH:
            return _narrow(plan, outcome)
        case Ending.CROWDED:
            return with_enough(_again(plan, *halves(plan, outcome)))
        case Ending.UNCOUNTABLE if not plan.accuracy.graded:
            return _without_counts(plan, outcome.window, outcome.cause)
        case Ending.UNCOUNTABLE | Ending.UNINVERTIBLE if plan.may_coarsen:
            return _coarsened(plan)
        case Ending.UNINVERTIBLE if plan.setting.options.transform == "auto" and not plan.accuracy.graded:
            pending = tuple(replace(window, transform="chebyshev", patience=math.inf) for window in plan.pending)
            message = f"Changing course. Transform: chebyshev ({outcome.cause})."
            setting = replace(plan.setting, options=replace(plan.setting.options, transform="chebyshev"))
            return replace(
                plan, setting=setting, transform="chebyshev", reason=outcome.cause, pending=pending, message=message
            )
        case Ending.UNINVERTIBLE if wider := _clear_of_rounding(plan, outcome.window):
            return _again(plan, wider)
        case Ending.MISFIT:
            return _refit(plan, outcome)
        case Ending.STALLED:
            return _unstall(plan, outcome)
    return replace(plan, failed=outcome)


def joined(plan: Plan, parts: Sequence[Plan]) -> Plan:
    """One plan from those that the groups of ranks worked through."""
    probing = next((part for part in parts if not part.counting), plan)
    return replace(
        plan,
        transform=parts[0].transform,
        reason=parts[0].reason,
        accuracy=replace(plan.accuracy, tol=max(part.accuracy.tol for part in parts)),
        no_count_reason=probing.no_count_reason,
        pending=tuple(window for part in parts for window in part.pending),
        finished=tuple({outcome.window: outcome for part in (plan, *parts) for outcome in part.finished}.values()),
        failed=next((part.failed for part in parts if part.failed), None),
        bound=min(part.bound for part in parts),
        warnings=probing.warnings,
    )
