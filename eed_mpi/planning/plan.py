"""The values that steer a search: windows, what came of each, and the plan that holds them."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.costs import Prices
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum


class Ending(Enum):
    """Why a run of the eigensolver, a window or the whole search ended."""

    CONVERGED = auto()  # a run brought what it could
    CLEAR = auto()  # a fresh random start found nothing more
    COUNTED = auto()  # as many pairs as the inertia count
    ENOUGH = auto()  # as many pairs as the caller wanted, whatever is left
    CROWDED = auto()  # the count is more than the window was planned for
    UNCOUNTABLE = auto()  # no factorization near an end could be trusted
    UNINVERTIBLE = auto()  # nor one inside the window
    MISMATCH = auto()  # the count and the search disagree
    MISFIT = auto()  # the transform was built on a wrong estimate
    UNRESOLVED = auto()  # rounding errors are as large as the eigenvalues
    STALLED = auto()
    INTERRUPTED = auto()


_LEAST_BASIS = 20
_BASIS_SHARE = 0.6  # of the memory that the pairs leave; the matrix needs some too

SETTLED = (Ending.COUNTED, Ending.CLEAR)


@dataclass(frozen=True)
class Window:
    """A part of the interval, and how to find every pair in it."""

    lower: float  # −∞ at the low end
    upper: float
    transform: str
    span: tuple[float, float]  # what the transform is built for: at least the window
    estimate: float  # of the pairs in it
    counted: bool = False  # by inertia, rather than probed
    enough: float = math.inf  # pairs after which to stop and narrow the window
    aim: float = math.inf  # the guess at where those pairs end, if the window goes further
    capacity: float = math.inf  # the count above which it is split
    ratio: float = math.inf  # a limit on the transform's steepness
    patience: float = math.inf  # modelled runs after which something else would have been faster
    least_basis: int = 0
    probed: int | None = None  # the pairs that an earlier job found here, before a clear probe
    inward: bool = False  # whether an end that meets a pair moves towards the middle, to leave out a huge cluster
    whole_cluster: bool = False  # whether it ends in the gap above a cluster, which a count must not cut through
    moves: int = 0  # of its ends, so far
    parent_count: float = math.inf  # of the window that it was split from
    side: int = 0  # −1 for the lower part of that window, 1 for the upper
    lean: int = 0  # how many splits in a row left nearly all pairs on one side: negative for the lower
    idle_splits: int = 0  # the same, on whichever side


@dataclass(frozen=True)
class Outcome:
    window: Window  # with its ends where they were counted
    ending: Ending
    below: int | None = None  # eigenvalues under the window
    expected: int | None = None  # in it, by inertia
    values: Floats = field(default_factory=lambda: np.empty(0))  # of the pairs in and around it
    radii: Floats = field(default_factory=lambda: np.empty(0))
    rejected: Floats = field(default_factory=lambda: np.empty(0))  # Rayleigh quotients of the last candidates
    mu: float = -math.inf
    basis: int = 0
    degree: int | None = None
    seconds: float = 0.0
    cause: str = ""  # of a failure, in words

    @property
    def inside(self) -> Floats:
        return self.values[(self.values > self.window.lower) & (self.values <= self.window.upper)]


@dataclass(frozen=True)
class Setting:
    """All that a plan is made from."""

    request: Request
    options: Options
    spectrum: Spectrum
    prices: Prices
    room: float = math.inf  # vectors that fit in memory

    def basis_within_memory(self, basis: int, pairs: float) -> int:
        """A smaller one only takes more restarts."""
        return self.options.ncv or int(min(basis, max(_LEAST_BASIS, _BASIS_SHARE * (self.room - pairs))))

    @property
    def groups(self) -> int:
        return self.options.groups or 1


@dataclass(frozen=True)
class Plan:
    setting: Setting
    accuracy: Accuracy
    transform: str
    reason: str  # for the transform and the windows
    no_count_reason: str  # empty if inertia counts are used
    serial_factor: bool = False
    pending: tuple[Window, ...] = ()
    finished: tuple[Outcome, ...] = ()
    failed: Outcome | None = None
    total: int | None = None  # of the pairs in all windows, by inertia
    bound: float = math.inf  # a distance within which the requested count has been found
    misfits: int = 0
    revisions: int = 0  # since a window was last finished
    message: str = ""  # the latest decision, in words
    warnings: tuple[str, ...] = ()
    groups: int = 1  # that the ranks should form, where the user has not said

    @property
    def next_window(self) -> Window | None:
        return self.pending[0] if self.pending and self.failed is None else None

    @property
    def counting(self) -> bool:
        return not self.no_count_reason

    @property
    def complete(self) -> bool:
        return not self.pending and self.failed is None

    @property
    def ends(self) -> tuple[float, float]:
        windows = [*self.pending, *(outcome.window for outcome in self.finished)]
        return min(window.lower for window in windows), max(window.upper for window in windows)

    @property
    def known_values(self) -> Floats:
        """Of the finished windows, each pair once even where they overlap."""
        parts, covered = [np.empty(0)], -math.inf
        for outcome in sorted(self.finished, key=lambda outcome: outcome.window.lower):
            parts.append(outcome.inside[outcome.inside > covered])
            covered = max(covered, outcome.window.upper)
        return np.concatenate(parts)

    @property
    def needs_inverse_view(self) -> bool:
        """Whether the next window inverts where only the inverse can show how the eigenvalues lie."""
        window, spectrum = self.next_window, self.setting.spectrum
        if window is None or window.transform != "invert" or spectrum.through_inverse:
            return False
        if window.lower == -math.inf:
            return spectrum.crowded or not spectrum.resolved
        return self.setting.request.count is not None and not spectrum.resolved

    @property
    def may_coarsen(self) -> bool:
        """Whether a graded matrix's smallest rows, which may promise too much, still set its finest scale."""
        spectrum = self.setting.spectrum
        return spectrum.graded and spectrum.finest_row < spectrum.typical_row

    def start_of(self, window: Window) -> float:
        """The lower end of its span, or about λ₁."""
        lower, upper = window.span
        return lower if math.isfinite(lower) else min(self.setting.spectrum.bottom, upper)

    def nudge_for(self, window: Window) -> float:
        """The step by which its upper end moves off an eigenvalue that it hits. The lower moves the other way."""
        accuracy = self.accuracy_in(window)
        return max(4 * accuracy.rounding, 1e-14 * accuracy.scale) * (-1 if window.inward else 1)

    def accuracy_in(self, window: Window) -> Accuracy:
        return self.accuracy.near(self.start_of(window), window.span[1])
