"""The sweep through a wide window, after Grimes, Lewis and Simon (SIAM J. Matrix Anal. Appl. 15, 1994).

Each factorization both counts and solves. Block Lanczos at its shift finds the pairs that the count says are missing
below, and about as many ahead. Their spacing shows where to factorize next, and that count confirms them.
"""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Ending, Failure, Window
from eed_mpi.planning.plan import Plan, leaning_share

_WORTH_SWEEPING = 1.25  # slices
_BELOW = 0.62  # of the new pairs of a run. They come sooner there, since the known ones leave a gap under them
_SPARE = 3  # pairs beyond the last wanted one, which show the gap above it
_CLEAR = 1e3  # nudges, that a gap must span to take a cut
_OVERFULL = 1.25  # slices missing under one shift, beyond which a nearer one is the better buy
_MOST_CUTS = 5  # for one slice


class Sweep:
    """Where the slices of one window end. `known` are always the ascending values of all pairs found or saved."""

    def __init__(self, plan: Plan, window: Window) -> None:
        self._plan, self.window, self.pairs = plan, window, plan.slice_pairs
        self.lower, self.settled = window.lower, 0  # the slices so far: their end, and their pairs
        self._step = 0.0  # from the last known pair to the latest cut

    @property
    def is_worthwhile(self) -> bool:
        return 0 < _WORTH_SWEEPING * self.pairs < self.missing

    @property
    def missing(self) -> float:
        return min(self.window.enough, math.inf if self.window.count is None else self.window.count) - self.settled

    @property
    def is_over(self) -> bool:
        return self.lower >= self.window.upper or self.settled >= self.window.enough

    def _beyond(self, known: Floats, upper: float) -> Floats:
        return known[(known > self.lower) & (known <= upper)]

    def _step_past(self, front: float, known: Floats, pairs: float) -> float:
        """That should span so many more pairs."""
        plan, recent = self._plan, known[known <= front][-self.pairs // 2 :]
        least = _CLEAR * plan.nudge_in(front, front)
        if len(recent) == self.pairs // 2 and front - recent[0] > least * len(recent):
            return float(front - recent[0]) / len(recent) * pairs
        return max(plan.spectrum.value_at(plan.spectrum.count_below(front) + pairs) - front, least)

    def next_cut(self, known: Floats) -> float:
        ahead, window = self._beyond(known, self.window.upper), self.window
        if len(ahead) >= self.missing and math.isinf(window.enough):
            return window.upper
        if len(ahead) > (last := int(min(self.missing, 2 * self.pairs))):  # these need only be confirmed
            gaps = np.diff(ahead[last - 1 :])
            for place in np.flatnonzero(gaps > _CLEAR * self._plan.nudge_in(ahead[0], ahead[-1]))[:1]:
                return float(ahead[last - 1 + place] + leaning_share(0) * gaps[place])
        front = ahead[-1] if len(ahead) else self._plan.start_of(self.lower, window.upper)
        left = self.missing - len(ahead)
        # A count's last slice must end beyond its last pair. An interval's own end has been counted already.
        ends_here = math.isfinite(window.enough) and left <= self.pairs
        step = self._step_past(front, known, max(left, 0) + _SPARE if ends_here else _BELOW * min(left, self.pairs))
        self._step = step if len(ahead) else max(step, 4 * self._step)  # as across a gap
        return float(min(front + self._step, window.upper))

    def nearer_cut(self, counted: Window, known: Floats, cuts: int) -> float | None:
        """None if the slice will do. `cuts` have been tried for it."""
        held = self._beyond(known, counted.upper)
        if (missing := (counted.count or 0) - len(held)) <= _OVERFULL * self.pairs:
            return None
        front = held[-1] if len(held) else self._plan.start_of(self.lower, counted.upper)
        if cuts == _MOST_CUTS or counted.upper - front < _CLEAR * self._plan.nudge_in(front, counted.upper):
            raise Failure(Ending.CROWDED)
        self._step = float(counted.upper - front) * _BELOW * self.pairs / missing
        return float(front + self._step)

    def slice_of(self, counted: Window, known: Floats) -> Window:
        """With the pairs to bring from ahead of it, unless some of those are known."""
        held, count = len(self._beyond(known, counted.upper)), counted.count or 0
        spare = _SPARE if math.isfinite(self.window.enough) else 0
        wanted = int(min((1 - _BELOW) * self.pairs, self.pairs - (count - held), self.missing - count + spare))
        is_new = len(self._beyond(known, self.window.upper)) == held
        return replace(
            counted, estimate=count, ahead=(max(wanted, 0), self.window.upper) if is_new else (0, counted.upper)
        )

    def after(self, part: Window) -> list[Window]:
        """The slices that are likely to follow."""
        left = max(0, self.missing - (part.count or 0))
        slices = math.ceil(left / self.pairs)
        return [Window(part.upper, self.window.upper, left / slices) for _ in range(slices)]

    def move_past(self, solved: Window) -> None:
        if solved.below is None or solved.count is None or solved.upper <= self.lower:
            raise Failure(Ending.CROWDED)
        self.lower, self.settled = solved.upper, solved.below + solved.count - (self.window.below or 0)
