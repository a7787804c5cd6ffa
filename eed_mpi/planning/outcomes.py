"""A window, what came of solving it, and what all such outcomes together have shown."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from eed_mpi.matrices.rows import Floats, Mask


class Ending(Enum):
    """Why a run of the eigensolver, a window or the whole search ended."""

    CONVERGED = auto()  # a run brought what it could
    CLEAR = auto()  # a fresh random start found nothing more
    COUNTED = auto()  # as many pairs as the inertia count
    ENOUGH = auto()  # as many pairs as the caller wanted, whatever is left
    UNCOUNTABLE = auto()  # no count near an end could be trusted
    UNINVERTIBLE = auto()  # nor a factorization inside the window
    MISMATCH = auto()  # the count and the search disagree
    MISFIT = auto()  # the transform was built on a wrong estimate
    UNRESOLVED = auto()  # rounding errors are as large as the eigenvalues
    CROWDED = auto()  # a sweep has met a cluster, or a slice that it cannot settle
    STALLED = auto()
    INTERRUPTED = auto()


@dataclass(frozen=True)
class Window:
    """The eigenvalues above `lower`, which is −∞ at the low end, and up to `upper`."""

    lower: float
    upper: float
    estimate: float  # of the pairs in it
    count: int | None = None  # by inertia, or by an earlier job's probe
    below: int | None = None  # the eigenvalues under it, by inertia
    enough: float = math.inf  # pairs at which to stop, whatever is left
    is_trial: bool = False  # whether it is searched before any count, to see where one should be made
    can_split: bool = False
    # For a slice of a sweep: how many pairs to bring from above, and up to where.
    ahead: tuple[int, float] | None = None


@dataclass(frozen=True)
class Outcome:
    window: Window
    ending: Ending
    values: Floats = field(default_factory=lambda: np.empty(0))  # of the pairs in and around the window
    radii: Floats = field(default_factory=lambda: np.empty(0))
    rejected: Floats = field(default_factory=lambda: np.empty(0))  # Rayleigh quotients of the last candidates
    transform: str = ""
    degree: int | None = None
    basis: int = 0
    mu: float = -math.inf
    seconds: float = 0.0
    covers: tuple[float, float] | None = None  # the range that it settles, which is the window unless an end moved in
    is_resumed: bool = False  # whether an earlier job sealed it

    @property
    def is_inside(self) -> Mask:
        return (self.values > self.window.lower) & (self.values <= self.window.upper)

    @property
    def found(self) -> int:
        return int(self.is_inside.sum())


class Failure(Exception):
    """Raised on every rank of a group when the plan cannot be carried on."""

    def __init__(self, ending: Ending, cause: str | None = None, outcome: Outcome | None = None) -> None:
        super().__init__(ending, cause, outcome)
        self.ending, self.cause, self.outcome = ending, cause, outcome


class Rounds:
    """The states in which the rounds of a retry loop began. One that comes again would come for ever."""

    def __init__(self) -> None:
        self._seen: set[Hashable] = set()

    def is_new(self, state: Hashable) -> bool:
        is_new = state not in self._seen
        self._seen.add(state)
        return is_new

    def require_new(self, state: Hashable) -> None:
        if not self.is_new(state):
            raise Failure(Ending.MISMATCH)


@dataclass(frozen=True)
class History:
    outcomes: tuple[Outcome, ...] = ()

    @property
    def state(self) -> Hashable:
        """What has been learnt, to which an outcome that repeats an earlier one adds nothing."""
        return frozenset((each.window, each.ending, len(each.values)) for each in self.outcomes)

    @property
    def settled(self) -> list[Outcome]:
        """The windows in which nothing is missing, from the lowest up."""
        return sorted((outcome for outcome in self.outcomes if outcome.covers), key=lambda each: each.covers or ())

    @property
    def has_begun(self) -> bool:
        """In this job."""
        return any(not outcome.is_resumed for outcome in self.outcomes)

    @property
    def stalled(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.ending is Ending.STALLED]

    @property
    def ends(self) -> tuple[float, float]:
        return min(each.window.lower for each in self.settled), max(each.window.upper for each in self.settled)

    def gaps(self, lower: float, upper: float) -> list[tuple[float, float]]:
        """The parts of this range that are not settled."""
        gaps = []
        for first, last in (outcome.covers for outcome in self.settled if outcome.covers):
            if first <= upper and last >= lower:
                gaps += [(lower, first)] if lower < first else []
                if (lower := last) >= upper:
                    return gaps
        return [*gaps, (lower, upper)]

    def pairs(self, lower: float = -math.inf, upper: float = math.inf) -> tuple[Floats, Floats]:
        """The values and radii that have been found in this range. Where windows overlap, the fuller one gives them."""
        ends = np.unique([end for each in self.outcomes for end in (each.window.lower, each.window.upper)])
        fullest: dict[int, Floats] = {-1: np.empty((2, 0))}
        for outcome in self.outcomes:
            chosen = outcome.is_inside & (outcome.values > lower) & (outcome.values <= upper)
            pairs = np.array([outcome.values, outcome.radii])[:, chosen]
            stretches = np.searchsorted(ends, pairs[0])
            for stretch in set(stretches.tolist()):
                own = pairs[:, stretches == stretch]
                fullest[stretch] = max(own, fullest.get(stretch, own), key=lambda part: part.size)
        values, radii = np.hstack(list(fullest.values()))
        return values, radii

    def found(self, lower: float = -math.inf, upper: float = math.inf) -> int:
        return len(self.pairs(lower, upper)[0])
