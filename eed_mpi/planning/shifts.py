"""Where the shift of `invert` should lie. Each place is tried on a factorization, which is passed in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum

_CLEARANCE = 0.15  # of the interval's width, between a shift and λ₁
_STEEPEST = 3e3  # half the window's width over the distance to the nearest eigenvalue
_STEEPEST_CUT = 2e5  # the same for a sweep, which deflates no pair near its shift
_MOST_PLACEMENTS = 8
_SHARP = 0.02  # of a node's distance from the shift
_PLACEMENT_SLACK = 8  # times further than the ideal, at which a shift needs about a third more steps. Nearer costs less
_PAIRS_PER_FACTORIZATION = 8  # whose steps cost as much as a factorization and the view from it
_SPARE_PAIRS = 4  # beyond a count, that its first window aims at
_THIN = 0.025  # of that estimate, which is far too high for a shell. A shift that lies too near costs less
_NEAR_FLOOR = 3  # times a shift's distance: from so near, it may as well go under the floor
_OFF_TARGET = 1.37e-7  # of a target's size: users' targets are often eigenvalues
# Of the window's width, from its middle. The middle itself is often an eigenvalue.
_PLACES = (0.0113, -0.0271, 0.0547, -0.0919, 0.137, -0.191)
_CLEAR_ENOUGH = 0.02  # of a width: no place gains by lying further from an eigenvalue
_LEAST_SPREAD = 0.1  # of a width: pairs that huddle nearer to λ₁ are served as well by a close shift below
_LEAST_WIDTH = 20  # margins
_FURTHEST_FLOOR = 10  # widths
FIRST_GRADED = 1e-6  # of the smallest row's size, below 0: a fine plate's lowest modes lie about that far above
_CLEARLY_NEGATIVE = 1e-6
_ROUNDINGS = 1e-12  # of ‖A‖₂, in Gershgorin's bound


class Shifter(Protocol):
    """A factorization of A − sI at one shift after another. Collective throughout."""

    @property
    def definite_shift(self) -> float:
        """The latest that lay below all eigenvalues, or NaN."""

    @property
    def shift(self) -> float:
        """The latest."""

    def is_definite(self, shift: float) -> bool: ...

    def can_count(self, shift: float) -> bool: ...

    def can_invert(self, shift: float) -> bool: ...

    def inverse_norm(self) -> float:
        """At the latest shift, roughly."""


@dataclass(frozen=True)
class InverseDesign:
    shift: float
    reach: float  # from the shift to the window's far end
    inside: bool
    floor: float = -math.inf  # under all eigenvalues, for a shift inside a window that has no lower end


def inner_shifts(spectrum: Spectrum, span: tuple[float, float], found: Floats) -> list[float]:
    """Near the middle, in the order to try: first those clear of the eigenvalues `found` or seen by the survey."""
    lower, upper = span
    clearance = _CLEAR_ENOUGH * (upper - lower)
    known = np.append(found, spectrum.nodes[spectrum.errors < clearance])
    shifts = [(lower + upper) / 2 + place * (upper - lower) for place in _PLACES]
    return sorted(shifts, key=lambda shift: -np.abs(known - shift).min(initial=clearance))


def _is_near_enough(distance: float, ideal: float, pairs: float) -> bool:
    """Whether a shift this far below λ₁ should stay. A few pairs cannot repay another factorization."""
    return ideal / _PLACEMENT_SLACK**3 <= distance <= ideal * _PLACEMENT_SLACK * (1 + _PAIRS_PER_FACTORIZATION / pairs)


def _shift_below(shifter: Shifter, spectrum: Spectrum, anchor: float, distance: float) -> float | None:
    """At `anchor` − `distance`, or as much lower as it takes to get below λ₁."""
    distance, growth = max(distance, 32 * spectrum.rounding, 1e3 * spectrum.epsilon * abs(anchor)), 8.0
    while not shifter.is_definite(anchor - distance):
        if distance > 4 * spectrum.scale:
            return None
        distance, growth = min(growth * distance, 5 * spectrum.scale), growth * (2 if spectrum.graded else 1)
    return anchor - distance


def _from_inside(
    shifter: Shifter, spectrum: Spectrum, lower: float, upper: float, known: Floats, ratio: float
) -> InverseDesign | None:
    """Near the middle, clear of the `known` eigenvalues and then of the others."""
    steepness: dict[InverseDesign, float] = {}
    for shift in filter(shifter.can_invert, inner_shifts(spectrum, (lower, upper), known)):
        design = InverseDesign(shift, max(upper - shift, shift - lower), inside=True)
        steepness[design] = design.reach * shifter.inverse_norm()
        if steepness[design] <= min(_STEEPEST, max(ratio, 200 * len(steepness))):
            return design
    gentlest = min(steepness, key=steepness.__getitem__, default=None)
    return gentlest if gentlest and shifter.can_invert(gentlest.shift) else None


def shows_all_below(view: Spectrum, shift: float, count: int) -> bool:
    """Whether it has a sharp node for each of so many eigenvalues under the shift."""
    below = view.nodes < shift
    return bool(below.sum() == count and (view.errors[below] <= _SHARP * (shift - view.nodes[below])).all())


def is_too_steep(view: Spectrum, shift: float) -> bool:
    """For the sharp nodes under the shift. The others may still lie anywhere."""
    distances = shift - view.nodes
    return bool(distances[view.errors <= _SHARP * distances].max(initial=0) > _STEEPEST * np.abs(distances).min())


def _from_above(shifter: Shifter, view: Spectrum, window: Window) -> InverseDesign | None:
    """With the factor that has counted the window, if the view has shown that it serves."""
    shift = shifter.shift
    if not (shift == window.upper and view.through_inverse and window.count):
        return None
    serves = shows_all_below(view, shift, window.count) and not is_too_steep(view, shift) and shifter.can_invert(shift)
    return InverseDesign(shift, shift - view.bottom, inside=True, floor=view.below_all) if serves else None


def _from_the_cut(shifter: Shifter, plan: Plan, window: Window) -> InverseDesign | None:
    """With the factor that has counted a slice of a sweep, unless that lies too near an eigenvalue."""
    shift, reach = window.upper, window.upper - plan.start_of(window.lower, window.upper)
    steepest = _STEEPEST_CUT / (10 if plan.spectrum.graded else 1)  # radii through the inverse grow with it
    serves = shifter.shift == shift and shifter.can_invert(shift) and 0 < reach * shifter.inverse_norm() <= steepest
    return InverseDesign(shift, reach, inside=True) if serves else None


def design_inverse(shifter: Shifter, plan: Plan, window: Window, known: Floats, ratio: float) -> InverseDesign | None:
    """At the low end: from below λ₁, from the upper end, or from among the pairs, which halves the steps."""
    spectrum, accuracy = plan.spectrum, plan.accuracy_in(window.lower, window.upper)
    if window.ahead and (design := _from_the_cut(shifter, plan, window)):
        return design
    if math.isfinite(window.lower):
        return _from_inside(shifter, spectrum, window.lower, window.upper, known, ratio)
    in_blocks = plan.survey.prices.prefers_blocks(plan.factor_price) and not spectrum.graded
    if in_blocks and not len(known) and (design := _from_above(shifter, spectrum, window)):
        return design
    pairs, bottom = min(max(1.0, window.estimate), window.enough), spectrum.enclosure[0]
    upper = min(window.upper, spectrum.interval_for(plan.request)[1]) if window.is_trial else window.upper
    last = min(upper, math.inf if math.isinf(window.enough) else spectrum.value_at(pairs))  # of the pairs to bring
    spread = bottom + _LEAST_SPREAD * (upper - bottom)
    is_huddled = spectrum.value_at(pairs / 2) < spread

    def from_below() -> InverseDesign | None:
        anchor, shift = min(upper, spectrum.bottom), shifter.definite_shift
        distance = max(_CLEARANCE * abs(upper - spectrum.bottom) + spectrum.bottom_error, 32 * accuracy.rounding)
        still_serves = _is_near_enough(anchor - shift, distance, pairs) and shifter.is_definite(shift)
        found = shift if still_serves else _shift_below(shifter, spectrum, anchor, distance)
        if found is None or not shifter.can_invert(found):
            return None
        return InverseDesign(found, max(upper, spectrum.bottom) - found, inside=False)

    is_repaid = plan.survey.prices.repays_a_shift(plan.factor_price, pairs)
    if not (plan.counting and is_repaid and last - bottom >= _LEAST_WIDTH * accuracy.margin):
        return from_below()
    # A shift among the pairs needs a value that is proven to lie under them all, and near them.
    gershgorin = math.nan if is_huddled else spectrum.floor - _ROUNDINGS * spectrum.scale
    if not bottom - (floor := float(np.fmax(shifter.definite_shift, gershgorin))) <= _FURTHEST_FLOOR * (upper - bottom):
        if from_below() is None:
            return None
        floor = shifter.definite_shift
    is_served_from_below = is_huddled and bottom - floor < last - bottom
    inside = None if is_served_from_below else _from_inside(shifter, spectrum, bottom, max(last, spread), known, ratio)
    if inside is None:
        return from_below()
    # So low a floor also ranks the pairs under the shift before those at the upper end.
    return replace(inside, reach=max(inside.reach, upper - inside.shift), floor=floor - (window.upper - bottom))


def view_of_the_low_end(
    shifter: Shifter, spectrum: Spectrum, request: Request, look: Callable[[Spectrum], Spectrum]
) -> Spectrum:
    """Move a shift towards a fair part of the interval's width below λ₁, and `look` from each place."""
    spectrum = replace(spectrum, for_inverse=True)
    limit, view, nearest = spectrum.interval_for(request)[1], spectrum, (math.inf, math.nan)
    anchor = min(limit, spectrum.bottom)
    if spectrum.graded and spectrum.bottom < -_CLEARLY_NEGATIVE * spectrum.scale:  # rounding hides nothing there
        distance = _CLEARANCE * abs(anchor) + spectrum.bottom_error
    elif spectrum.graded:
        anchor, extent = min(request.upper, 0.0), min(abs(request.upper), 10 * spectrum.finest_row)
        distance = _CLEARANCE * extent if request.count is None and extent else FIRST_GRADED * spectrum.finest_row
    elif spectrum.resolved:
        distance = _CLEARANCE * abs(limit - spectrum.bottom) + spectrum.bottom_error
    else:  # most stiff matrices are positive semidefinite, so try just below zero, the nearer the fewer pairs
        share = min(1.0, (_SPARE_PAIRS + request.count) / spectrum.counts[0]) if request.count and anchor > 0 else 1.0
        distance = (1 + _CLEARANCE * (share * _THIN if share < 1 else 1)) * abs(anchor)
    for _ in range(_MOST_PLACEMENTS):
        if (shift := _shift_below(shifter, spectrum, anchor, distance)) is None:
            break
        view = look(spectrum)
        if view.bottom - shift == nearest[0]:  # no nearer shift is definite
            break
        nearest = min(nearest, (view.bottom - shift, view.bottom))
        if view.bottom - shift > 1e3 * nearest[0]:  # from so far away, λ₁ is blurred
            view = replace(view, nodes=np.r_[nearest[1], np.maximum(view.nodes[1:], nearest[1])])
        anchor, distance = view.bottom, _CLEARANCE * abs(view.interval_for(request)[1] - view.bottom)
        pairs = request.count or max(1.0, view.count_between(*view.interval_for(request)))
        if (
            _is_near_enough(anchor - shift, distance, pairs)
            or distance / 8 <= anchor - shift <= 256 * spectrum.rounding
        ):
            break
        distance = max(distance, float(view.errors[0]))  # among crowded eigenvalues, λ₁ lies well below the first node
        if anchor - spectrum.floor < _NEAR_FLOOR * distance and not spectrum.graded:  # where a shift cannot fail
            distance = max(distance, (1 + _CLEARANCE) * (anchor - spectrum.floor))
    return replace(view, through_inverse=True)


def view_inside(shifter: Shifter, plan: Plan, look: Callable[[Spectrum], Spectrum]) -> Spectrum:
    """From a count's centre or lower end, where the plain survey is blind."""
    spectrum, request = plan.spectrum, plan.request
    target = request.near if request.is_centred else request.lower
    size = max(abs(target), 1e3 * spectrum.finest_row if spectrum.graded else 1e-3 * spectrum.scale)
    # The lower end must be counted anyway, and one factorization serves both.
    offsets = [] if request.is_centred else [plan.method.accuracy.margin_past(target, -1, True)]
    offsets += [_OFF_TARGET * 100**attempt * size for attempt in range(3)]
    view = look(spectrum) if any(shifter.can_count(target - offset) for offset in offsets) else spectrum
    # Seen from the target, a graded matrix's low end may be rounding noise. But λ₁ is below every row's size.
    above_lowest = min(spectrum.finest_row, spectrum.bottom + 1e3 * spectrum.epsilon * spectrum.scale)
    if view.graded and view.bottom > above_lowest:
        lowest = {"nodes": above_lowest, "counts": 1.0, "errors": abs(above_lowest)}
        view = replace(view, **{name: np.r_[first, getattr(view, name)] for name, first in lowest.items()})
    return replace(view, through_inverse=True)
