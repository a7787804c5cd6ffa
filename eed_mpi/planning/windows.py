"""Makes a plan: the windows that cover a request, each with its transform."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from eed_mpi.errors import OptionError
from eed_mpi.planning.accuracy import Accuracy, accuracy_for
from eed_mpi.planning.choice import Choice, Layout, why_not_count
from eed_mpi.planning.plan import Ending, Outcome, Plan, Setting, Window
from eed_mpi.planning.spectrum import WHOLE_CLUSTER

SPARE_COPIES = 32  # of the last eigenvalue of a count, after which the others are not sought
LEAST_CAPACITY = 100  # pairs, up to which a window is never too crowded

_OVERFILL = 2.0  # times the planned count, at which a window is split
_MOST_IN_ONE_PASS = 50  # pairs of a count, beyond which several windows repay their factorizations
_ROOM_FOR_A_COUNT = 2.0  # times the guessed width
_CLUSTER_NOISE = 6  # pairs that one random vector may see in a cluster beyond those that are there


def copies_to_seek(found: float) -> float:
    """How many pairs to collect before concluding that a count ends in a cluster too large to finish."""
    return 2 * found + 64


def highest_end(setting: Setting) -> float:
    """Under a forced μ, deflated pairs must stay above every window."""
    request, spectrum = setting.request, setting.spectrum
    if request.mu is None:
        return math.inf
    return request.mu - 1e-3 * abs(request.mu - spectrum.bottom) if request.count else (request.upper + request.mu) / 2


def _choose(setting: Setting, choice: Choice, wish: str, reason: str, may_start_lower: bool) -> Layout:
    if wish == "auto" and setting.spectrum.graded:
        wish, reason = "invert", "the matrix is graded, and only its inverse resolves the smaller eigenvalues"
        reason = "the mass matrix is singular or ill conditioned" if setting.spectrum.always_graded else reason
    if wish == "auto":
        return choice.freely(may_start_lower)
    if wish == "none":
        return choice.plain(reason)
    if wish == "chebyshev":
        return replace(choice.polynomial(may_start_lower), reason=reason)
    if (inverse := choice.inverse(math.inf)) is None:
        raise OptionError(
            f"--transform invert needs a factorization, but {setting.prices.obstacle()}. "
            "Use more nodes, or --transform chebyshev."
        )
    return replace(inverse, reason=reason)


def _windows(layout: Layout, accuracy: Accuracy, counted: bool) -> list[Window]:
    """Windows that are probed overlap a little, so that a pair on a cut lies clearly inside one."""
    each, windows = layout.count / layout.windows, []
    splits = counted and (layout.transform == "invert" or math.isfinite(layout.cuts[-2]))
    capacity = max(LEAST_CAPACITY, _OVERFILL * each) if splits else math.inf
    for lower, upper in pairwise(layout.cuts):
        overlap = 0.0 if counted or upper == layout.cuts[-1] else accuracy.near(lower, upper).margin
        span = (lower, upper + overlap)
        windows.append(
            Window(*span, layout.transform, span, each, counted, capacity=capacity, patience=layout.patience)
        )
    return windows


def with_enough(plan: Plan) -> Plan:
    """For a count: put the nearest window first, and let each stop once the count is certain to be reached."""
    request, count = plan.setting.request, plan.setting.request.count or 0
    if not count:
        return plan
    distances = request.distance(plan.known_values)

    def limited(window: Window) -> Window:
        missing = count - int((distances <= request.nearest_in(window.lower, window.upper)).sum())
        if math.isfinite(window.enough):
            return window
        return replace(window, enough=max(1, missing) if math.isinf(plan.bound) else copies_to_seek(missing))

    ordered = sorted(plan.pending, key=lambda window: request.nearest_in(window.lower, window.upper))
    return replace(plan, pending=(*map(limited, ordered[:1]), *ordered[1:]))


def cover(plan: Plan, lower: float, upper: float, count: float | None = None) -> list[Window]:
    """More windows for a plan, with the transform that it has chosen."""
    setting = plan.setting
    count = max(1.0, setting.spectrum.count_between(lower, upper)) if count is None else count
    layout = _choose(setting, Choice(setting, plan.accuracy, lower, upper, count), plan.transform, "", False)
    return _windows(layout, plan.accuracy, plan.counting)


def _with_room_above(setting: Setting, window: Window) -> Window:
    """The inverse serves any upper end, and a first pass that ran dry would need a probe and then a second pass."""
    far = window.upper + _ROOM_FOR_A_COUNT * abs(window.upper - setting.spectrum.bottom)
    upper = max(window.upper, min(far, setting.spectrum.above_all, highest_end(setting)))
    return replace(window, upper=upper, span=(window.lower, upper), aim=window.upper)


def stretched(plan: Plan, count: Outcome) -> Plan:
    """If the only window proves a little too short for a count, moving its end is cheaper than a second window."""
    setting, window, wanted = plan.setting, count.window, plan.setting.request.count or 0
    if not count.expected or not count.expected < wanted <= 2 * count.expected:
        return plan
    bottom = min(setting.spectrum.bottom, window.upper)
    far = bottom + (window.upper - bottom) * (1.1 * wanted + 2) / count.expected
    upper = max(window.upper, min(far, setting.spectrum.above_all, highest_end(setting)))
    return replace(plan, pending=(replace(window, upper=upper, span=(window.lower, upper)),))


def _is_hopeless(setting: Setting, accuracy: Accuracy) -> bool:
    """Whether rounding on the scale of a few huge rows hides all that the other rows say of the interval."""
    request, spectrum = setting.request, setting.spectrum
    extent = max((abs(end) for end in (request.lower, request.upper) if math.isfinite(end)), default=math.inf)
    reaches_zero = request.count is None and request.lower <= accuracy.margin and request.upper >= -accuracy.margin
    return reaches_zero and spectrum.typical_row > 0 and accuracy.rounding > 0.1 * max(extent, spectrum.typical_row)


def make_plan(
    setting: Setting,
    ends: tuple[float, float] | None = None,
    total: int | None = None,
    wish: tuple[str, str] | None = None,
    paid: Plan | None = None,
) -> Plan:
    """`ends` include their margins, and hold `total` pairs if they were counted. `wish` is a transform and a reason.

    `paid` is the plan under which they were counted.
    """
    request, options, spectrum = setting.request, setting.options, setting.spectrum
    transform, reason = wish or (options.transform, "as asked")
    accuracy = accuracy_for(spectrum, request, options.tol, transform == "invert")
    if ends is None:
        lower, upper = spectrum.interval_for(request)
        if request.count is None:
            lower, upper = lower - accuracy.noise, upper + accuracy.noise
        ends = (lower - accuracy.near(lower, lower).margin if math.isfinite(lower) else lower, upper)
        ends = (ends[0], min(upper + accuracy.near(upper, upper).margin, highest_end(setting)))
    count = max(1.0, spectrum.count_between(*ends) if total is None else total)
    cluster = spectrum.cluster_at_end(request) if request.count else None
    in_cluster = (
        cluster is not None and cluster.count > (request.count or 0) + _CLUSTER_NOISE and ends[1] >= cluster.end
    )
    if request.count and count > WHOLE_CLUSTER:
        count = min(count, copies_to_seek(request.count))
    one_pass = request.count is not None and (request.count <= _MOST_IN_ONE_PASS or in_cluster) and setting.groups == 1
    choice = Choice(setting, accuracy, *ends, count, one_pass)
    layout = _choose(setting, choice, transform, reason, total is None)
    accuracy = accuracy_for(spectrum, request, options.tol, layout.transform == "invert")
    no_count_reason, serial = why_not_count(setting, layout)
    if no_count_reason and paid is not None:  # the count is there, and one window needs no other
        layout = _choose(setting, Choice(setting, accuracy, *ends, count, True), transform, reason, False)
        no_count_reason, serial = "", layout.serial_factor if layout.transform == "invert" else paid.serial_factor
    if no_count_reason and options.completeness == "inertia":
        raise OptionError(
            f"--completeness inertia needs a factorization, but {no_count_reason}. Use more nodes, or probe."
        )
    # A count that one window serves is counted only once its last pair is known.
    counted = not no_count_reason and not (request.count and layout.windows == 1 and not spectrum.graded)
    windows = _windows(layout, accuracy, counted)
    if request.count and cluster and in_cluster and layout.transform != "invert" and count <= WHOLE_CLUSTER:
        # Copies come fastest under the filter that would serve the whole cluster.
        span = (ends[0], min(max(ends[1], spectrum.reach_for(request, cluster.count)), highest_end(setting)))
        windows[0] = replace(windows[0], span=span, enough=request.count + SPARE_COPIES, whole_cluster=True)
    first_pass = request.count and request.from_the_bottom and not (counted or no_count_reason)
    in_a_crowd = cluster is not None and cluster.count > (request.count or 0) + SPARE_COPIES
    if first_pass and layout.transform == "invert" and not in_a_crowd:
        windows[0] = _with_room_above(setting, windows[0])
    if layout.windows > 1:
        shared = layout.windows == setting.groups
        why = "one for each group" if shared else "the number with the least modelled cost"
        layout = replace(layout, reason=f"{layout.reason}; {layout.windows} windows, {why}")
    message = f"Transform: {layout.transform} ({layout.reason})."
    plan = Plan(setting, accuracy, layout.transform, layout.reason, no_count_reason, serial, tuple(windows))
    failed = Outcome(windows[0], Ending.UNRESOLVED) if _is_hopeless(setting, accuracy) else None
    return with_enough(replace(plan, total=total, groups=layout.groups, message=message, failed=failed))


def after_earlier_job(plan: Plan, earlier: Sequence[Window]) -> Plan:
    """Put the windows that an earlier job finished in place of what they cover, wherever its cuts lay."""
    if plan.transform == "none":
        return plan
    lowest, highest = plan.ends
    sliver, pending = 2 * plan.accuracy.margin, list(plan.pending)
    kept: list[Window] = []
    for done in sorted(earlier, key=lambda window: (window.lower, -window.upper)):
        within = done.lower >= lowest - sliver and done.upper <= highest + sliver
        if not within or (kept and done.upper <= kept[-1].upper):
            continue
        kept.append(replace(done, transform=plan.transform, counted=plan.counting))
        parts = [(w, w.lower, min(w.upper, done.lower)) for w in pending]
        parts += [(w, max(w.lower, done.upper), w.upper) for w in pending]
        pending = [narrowed(window, lower, upper) for window, lower, upper in parts if lower < upper]
    return with_enough(replace(plan, pending=tuple(sorted([*kept, *pending], key=lambda window: window.lower))))


def narrowed(window: Window, lower: float, upper: float) -> Window:
    """A part of a window, with a transform of its own."""
    if (lower, upper) == (window.lower, window.upper):
        return window
    return replace(window, lower=lower, upper=upper, span=(lower, upper), probed=None, enough=math.inf)


def shares(plan: Plan, loads: Sequence[float], sizes: Sequence[int]) -> list[Plan]:
    """A plan for each group of ranks: the heaviest window first, to the group that would finish it soonest."""
    totals, chosen = [0.0] * len(sizes), [0] * len(loads)
    for number in sorted(range(len(loads)), key=lambda number: -loads[number]):
        chosen[number] = min(range(len(sizes)), key=lambda group: (totals[group] + loads[number]) / sizes[group])
        totals[chosen[number]] += loads[number]
    parts = ([w for w, to in zip(plan.pending, chosen, strict=True) if to == group] for group in range(len(sizes)))
    return [with_enough(replace(plan, pending=tuple(part), message="")) for part in parts]
