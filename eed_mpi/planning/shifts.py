"""Where the shift of `invert` should lie."""

import math
from dataclasses import dataclass

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.plan import Plan, Window
from eed_mpi.planning.spectrum import Spectrum

# Of the window's width, from its middle. The middle itself is often an eigenvalue.
_PLACES = (0.0113, -0.0271, 0.0547, -0.0919, 0.137, -0.191)
_CLEAR_ENOUGH = 0.02  # of a width: no place gains by lying further from an eigenvalue
_LEAST_SPREAD = 0.1  # of a width: pairs that huddle nearer to λ₁ are served as well by a close shift below
_LEAST_WIDTH = 20  # margins
_FURTHEST_FLOOR = 10  # widths
_ROUNDINGS = 1e-12  # of ‖A‖₂, in Gershgorin's bound


def inner_shifts(spectrum: Spectrum, span: tuple[float, float], found: Floats) -> list[float]:
    """Near the middle, in the order to try: first those clear of the eigenvalues `found` or seen by the survey."""
    lower, upper = span
    clearance = _CLEAR_ENOUGH * (upper - lower)
    known = np.append(found, spectrum.nodes[spectrum.errors < clearance])
    shifts = [(lower + upper) / 2 + place * (upper - lower) for place in _PLACES]
    return sorted(shifts, key=lambda shift: -np.abs(known - shift).min(initial=clearance))


@dataclass(frozen=True)
class LowEnd:
    """The pairs that a window with no lower end is to bring."""

    pairs: float
    bottom: float
    last: float  # about the highest of them
    upper: float  # up to which the transform must serve
    has_room: bool  # for a shift among them
    huddled: bool  # whether half of them lie close to λ₁
    gershgorin: float

    @classmethod
    def of(cls, plan: Plan, window: Window) -> "LowEnd":
        spectrum, margin = plan.setting.spectrum, plan.accuracy_in(window).margin
        pairs, bottom = min(max(1.0, window.estimate), window.enough), spectrum.enclosure[0]
        upper = min(window.span[1], max(window.aim, window.upper) if window.counted else window.aim)
        last = min(upper, window.upper, math.inf if math.isinf(window.enough) else spectrum.value_at(pairs))
        spread = bottom + _LEAST_SPREAD * (upper - bottom)
        has_room = window.upper >= spread and last - bottom >= _LEAST_WIDTH * margin
        huddled = spectrum.value_at(pairs / 2) < spread
        return cls(pairs, bottom, last, upper, has_room, huddled, spectrum.floor - _ROUNDINGS * spectrum.scale)

    @property
    def span(self) -> tuple[float, float]:
        """In whose middle an inner shift belongs."""
        return self.bottom, max(self.last, self.bottom + _LEAST_SPREAD * (self.upper - self.bottom))

    def near_floor(self, definite_shift: float) -> float | None:
        """A value proven to lie under every eigenvalue, if one lies near them. `definite_shift` may be NaN."""
        floor = definite_shift if self.huddled else float(np.fmax(definite_shift, self.gershgorin))
        return floor if self.bottom - floor <= _FURTHEST_FLOOR * (self.upper - self.bottom) else None

    def is_served_from(self, floor: float) -> bool:
        """Whether a shift at this floor does as well as one among the pairs."""
        return self.huddled and self.bottom - floor < self.last - self.bottom
