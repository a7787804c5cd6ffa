"""Prices the ways to cover an interval, chooses the transform and the number of windows, and says why."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from eed_mpi.errors import OptionError
from eed_mpi.options import Options
from eed_mpi.planning import costs, filters
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum

INVERT_RUNS = 6.0  # modelled runs, after which a shift nearer to the slow pairs is the better buy
BLOCK_RUNS = 2.5  # times the block solver's modelled steps, after which the other methods are priced again

_OFF_CENTRE = 0.00731  # of a window's width: moves cuts off the round numbers where clusters tend to lie
_SMALLEST_WINDOW = 16  # pairs
_COUNTS_TO_SHARE = 5
_LEAST_SLICES = 2  # in a window that is swept
_SAMPLED_WINDOWS = 3
_ADVANTAGE = 0.8  # a factorization, or several windows, must beat the plainer choice by this much
_PAST_THE_BEST = 1.6  # times its cost: narrower windows only need still higher degrees
_MOST_PLAIN = 250  # pairs of an operator. With more, the dense work outweighs all but the costliest products
_SHARE_FOR_COUNTING = 0.3  # of the solve
_TRIFLING_COUNT = 0.04  # seconds, for a result that is not stored
LEAST_BASIS = 20
_WINDOW_SHARE, _SLICE_SHARE = 0.3, 0.85  # of the memory, for a window's pairs, and for a slice's with their basis
_BASIS_SHARE = 0.6  # of the memory that the pairs leave; the matrix needs some too


@dataclass(frozen=True)
class Survey:
    """All that a plan is made from."""

    request: Request
    options: Options
    spectrum: Spectrum
    prices: costs.Prices
    room: float = math.inf  # vectors that fit in memory
    preconditioner: str | None = None  # of the block solver that made the estimate
    declined: str | None = None  # why there is none, if one was asked for or tried
    block_steps: float = costs.BLOCK_STEPS  # that it should take for its first block
    sign: int = 1  # −1 if the request and the spectrum are those of −A
    has_stayed: bool = False  # whether a start lies by its earlier eigenvalues, and so shows where a count ends
    sheds: bool = False  # whether sealed slices may leave memory

    @property
    def groups(self) -> int:
        return self.options.groups or 1

    @property
    def most_held(self) -> float:
        """The pairs that a window should not outgrow. Where all stay in memory, smaller windows save nothing."""
        return max(_SMALLEST_WINDOW, _WINDOW_SHARE * self.room) if self.sheds else math.inf

    def basis_within_memory(self, basis: int, pairs: float) -> int:
        """A smaller one only takes more restarts."""
        spare = _BASIS_SHARE * (self.room - min(pairs, self.most_held))
        return self.options.ncv or int(min(basis, max(LEAST_BASIS, spare)))

    def slice_pairs(self, price: costs.FactorPrice, pairs: float) -> int:
        """Of a sweep for so many pairs, or 0. It goes upwards, by counts."""
        may_sweep = self.options.may_count and not self.request.is_centred
        room = _SLICE_SHARE * self.room if self.sheds else _BASIS_SHARE * (self.room - pairs)
        return self.prices.slice_pairs(price, room) if may_sweep else 0


@dataclass(frozen=True)
class Method:
    """One way to solve a window."""

    transform: str
    reason: str
    spectrum: Spectrum  # the estimate that the transform is built on
    accuracy: Accuracy
    without_pivoting: bool = False  # whether our own LDLᵀ goes before MUMPS
    is_free: bool = True  # whether the transform may change
    most_runs: float = math.inf  # modelled ones, after which something else would have been faster
    ratio: float = math.inf  # a limit on the transform's steepness
    least_basis: int = 0
    preconditioner: str | None = None  # of a block solver that goes ahead of Krylov-Schur
    sweeps: bool = False  # whether a wide window is cut into slices as it is solved
    news: str | None = None  # how it differs from the one before, in words

    @property
    def inverts_first(self) -> bool:
        """Otherwise it works up from the low end, and a window there serves any number of pairs."""
        return self.transform == "invert" and not self.preconditioner

    @property
    def is_committed(self) -> bool:
        """Whether a new plan must keep the transform, as it must once the spectrum has been seen through it."""
        return not self.is_free or self.spectrum.through_inverse or self.spectrum.graded


@dataclass(frozen=True)
class Layout:
    transform: str
    cuts: tuple[float, ...]  # the two ends, and the cuts between them
    count: float
    cost: float  # modelled seconds
    without_pivoting: bool = False
    reason: str = ""
    most_runs: float = math.inf
    groups: int = 1  # that the ranks should form, where the user has not said
    preconditioner: str | None = None
    sweeps: bool = False

    @property
    def windows(self) -> int:
        return len(self.cuts) - 1


def _cuts(survey: Survey, lower: float, upper: float, windows: int) -> tuple[float, ...]:
    """With about equal counts between them. None lies on a cluster that the estimate shows."""
    spectrum = survey.spectrum
    start = max(lower, min(spectrum.bottom, upper)) if math.isinf(lower) else lower
    shares = (np.arange(1, windows) + _OFF_CENTRE) / windows
    first, last = spectrum.count_below(start), spectrum.count_below(upper)
    if last - first > 1e-3:
        inner = np.array([spectrum.value_at(first + share * (last - first)) for share in shares])
    else:
        inner = start + shares * (upper - start)
    clearance = 1e-4 * (upper - start) / windows
    clear = [cut for cut in inner if np.abs(spectrum.nodes - cut).min() > clearance and start < cut < upper]
    return lower, *sorted(set(map(float, clear))), upper


def _window_counts(count: float, groups: int) -> list[int]:
    """The numbers of windows worth pricing: multiples of the groups, if each group gets a few pairs."""
    if count < 2 * groups:
        return [1]
    most = max(1, count / _SMALLEST_WINDOW / groups)
    return sorted({groups * round(1.4**power) for power in range(1 + int(math.log(most, 1.4)))})


def _polynomial(survey: Survey, accuracy: Accuracy, cuts: tuple[float, ...], count: float) -> Layout:
    spectrum, prices, windows = survey.spectrum, survey.prices, list(pairwise(cuts))
    ratio, each = filters.safe_ratio(accuracy.tol, spectrum.epsilon), count / len(windows)
    cost = prices.gram(count) if len(windows) > 1 else 0.0
    if math.isinf(cuts[0]):
        cost += filters.edge_filter(spectrum, prices, windows.pop(0)[1], each, ratio).cost
    if sample := windows[len(windows) // (2 * _SAMPLED_WINDOWS) :: max(1, len(windows) // _SAMPLED_WINDOWS)]:
        bands = [filters.band_filter(spectrum, prices, *ends, each, ratio).cost for ends in sample]
        cost += len(windows) * sum(bands) / len(bands)
    return Layout("chebyshev", cuts, count, cost)


def _one_factor_serves(survey: Survey, count: float, price: costs.FactorPrice) -> bool:
    """Whether block Lanczos can solve with the factor that counts the low end."""
    is_counted = (survey.request.count is None or survey.has_stayed) and survey.options.may_count
    is_short = costs.block_lanczos_steps(count, costs.INVERT_BELOW) <= costs.LONGEST_VIEW
    return is_counted and is_short and survey.prices.prefers_blocks(price) and not survey.spectrum.graded


def _inverse(survey: Survey, cuts: tuple[float, ...], count: float, price: costs.FactorPrice) -> Layout:
    prices, windows = survey.prices, len(cuts) - 1
    from_below = windows == 1 and math.isinf(cuts[0]) and not prices.repays_a_shift(price, count)
    first = costs.INVERT_BELOW if from_below else costs.INVERT_LOWEST if math.isinf(cuts[0]) else costs.INVERT_INSIDE
    cost = prices.inverse_window(count / windows, first, price) + (prices.gram(count) if windows > 1 else 0)
    cost += (windows - 1) * prices.inverse_window(count / windows, costs.INVERT_INSIDE, price)
    factorizations = 1 if from_below and _one_factor_serves(survey, count, price) else 2 * windows + (not from_below)
    cost += price.total(factorizations, 0)
    each = survey.slice_pairs(price, count)
    swept = price.setup + (count / each + windows / 2) * prices.slice(price, each) if each else math.inf
    sweeps = swept < cost and count / windows >= _LEAST_SLICES * each
    cost, groups = swept if sweeps else cost, min(prices.spare_ranks, windows)
    rows = math.ceil(prices.n / (prices.spare_ranks // groups))  # on a rank of the smallest group
    held = min(count, costs.LARGEST_BASIS) if survey.sheds else count
    vectors = held + rows / prices.rows * (2 * held / groups + costs.LARGEST_BASIS)
    if price.without_pivoting and groups > 1 and cost > costs.WORTH_GROUPING and vectors < survey.room / 2:
        # Every group solves with a factor of its own, but fewer ranks share its dense work.
        alone = replace(survey, prices=replace(prices, rows=rows, spare_ranks=1))
        apart = _inverse(alone, cuts, count, price.shared(1.0))
        shared = apart.cost * math.ceil(windows / groups) / windows
        if apart.sweeps:  # Uneven shares cost about what one group loses by waiting at each step.
            shared += price.total(_COUNTS_TO_SHARE, 0)
        if shared < cost:
            return replace(apart, cost=shared, groups=groups)
    return Layout("invert", cuts, count, cost, price.without_pivoting, most_runs=INVERT_RUNS, sweeps=sweeps)


def _cost_of_counting(survey: Survey, layout: Layout) -> tuple[float, costs.FactorPrice | None]:
    """At the layout's cuts, and the way to do it; 0 and None if that is not affordable."""
    options, counts = survey.options, sum(map(math.isfinite, layout.cuts))
    worth = costs.worth_of_a_proof(layout.cost) if layout.preconditioner else _SHARE_FOR_COUNTING * layout.cost
    trifle = _TRIFLING_COUNT if options.out is None else costs.TRIFLING_SECONDS
    affordable = max(trifle, min(worth, options.max_seconds or math.inf))
    affordable = math.inf if options.completeness == "inertia" else affordable
    priced = [(way.total(counts, 0), way) for way in survey.prices.factorizations(affordable / counts)]
    return min((pair for pair in priced if pair[0] <= affordable), key=lambda pair: pair[0], default=(0.0, None))


def _cheapest(survey: Survey, layouts: list[Layout]) -> Layout:
    """Of those whose windows fit in memory, or come nearest to that."""

    def rank(each: Layout) -> tuple[float, float]:
        if each.sweeps:
            return 0.0, each.cost
        excess = max(0.0, each.count / each.windows - survey.most_held)
        return excess, each.cost * (_ADVANTAGE if each.windows == 1 else 1)

    return min(layouts, key=rank)


class Choice:
    """The layouts that could cover an interval with about `count` pairs in it."""

    def __init__(
        self, survey: Survey, accuracy: Accuracy, lower: float, upper: float, count: float, in_one: bool = False
    ) -> None:
        self._survey, self._accuracy, self._lower, self._upper, self._count = survey, accuracy, lower, upper, count
        groupings = {survey.groups, max(survey.groups, survey.prices.spare_ranks)}
        numbers = [1] if in_one else sorted({n for groups in groupings for n in _window_counts(count, groups)})
        self._cuts = list(dict.fromkeys(_cuts(survey, lower, upper, number) for number in numbers))
        self._from_bottom = count + survey.spectrum.count_below(lower)

    def plain(self, reason: str) -> Layout:
        """The paper starts at the low end, wherever the interval does."""
        cost = self._survey.prices.window(self._from_bottom, costs.PLAIN, self._survey.prices.product)
        return Layout("none", (-math.inf, self._upper), self._from_bottom, cost, reason=reason)

    def polynomial(self, may_start_lower: bool) -> Layout:
        layouts: list[Layout] = []
        fitting = [cuts for cuts in self._cuts if self._count <= (len(cuts) - 1) * self._survey.most_held]
        for cuts in fitting or self._cuts[-1:]:
            layouts.append(_polynomial(self._survey, self._accuracy, cuts, self._count))
            if layouts[-1].cost > _PAST_THE_BEST * min(layout.cost for layout in layouts):
                break
        few_below = self._from_bottom <= 2 * self._count + 10 and self._survey.spectrum.resolved
        if may_start_lower and few_below and len(self._cuts[0]) == 2 and math.isfinite(self._lower):
            layouts.append(_polynomial(self._survey, self._accuracy, (-math.inf, self._upper), self._from_bottom))
        return _cheapest(self._survey, layouts)

    def inverse(self, affordable: float) -> Layout | None:
        """None if no factorization fits in memory and time, or if even a free one would cost over `affordable`."""
        prices, limit = self._survey.prices, self._survey.options.max_seconds
        if prices.entries is None:
            return None
        least, count, request = costs.unpivoted_price(prices.n, prices.entries, 0), self._count, self._survey.request
        if request.count and self._survey.spectrum.splits_a_cluster(request):  # which only a filter must find whole
            count = min(count, request.count + _SMALLEST_WINDOW)
        spare = affordable - min(_inverse(self._survey, cuts, count, least).cost for cuts in self._cuts)
        ways = prices.factorizations(spare)
        if limit is not None and math.isfinite(affordable):
            ways = tuple(way for way in ways if way.total(1, 0) <= max(limit, costs.TRIFLING_SECONDS))
        layouts = [_inverse(self._survey, cuts, count, way) for cuts in self._cuts for way in ways]
        return _cheapest(self._survey, layouts) if layouts else None

    def of(self, transform: str, reason: str, may_start_lower: bool) -> Layout:
        """The cheapest layout with this transform, or with any for "auto"."""
        spectrum = self._survey.spectrum
        if transform == "auto" and spectrum.graded:
            transform, reason = "invert", "the matrix is graded, and only its inverse resolves the smaller eigenvalues"
            reason = "the mass matrix is singular or ill conditioned" if spectrum.always_graded else reason
        if transform == "auto":
            return self.freely(may_start_lower)
        if transform == "none":
            return self.plain(reason)
        if (layout := self.polynomial(may_start_lower) if transform == "chebyshev" else self.inverse(math.inf)) is None:
            raise OptionError(
                f"--transform invert needs a factorization, but {self._survey.prices.obstacle()}. "
                "Use more nodes, or --transform chebyshev."
            )
        return replace(layout, reason=reason)

    def preconditioned(self, transform: str, name: str, cost: float) -> Layout:
        """In one window from the low end. The transform serves only for what the block solver leaves."""
        layout = self.of("chebyshev" if transform == "auto" else transform, "", False)
        reason = f"a block solver goes first, with {'your own preconditioner' if name == 'user' else name}"
        ends = (-math.inf, self._upper)
        return replace(
            layout,
            cuts=ends,
            cost=cost,
            reason=reason,
            most_runs=BLOCK_RUNS,
            groups=1,
            preconditioner=name,
            sweeps=False,
        )

    def freely(self, may_start_lower: bool) -> Layout:
        spectrum, prices = self._survey.spectrum, self._survey.prices
        at_low_end = self._lower <= spectrum.bottom
        seen_into = spectrum.resolved and not spectrum.is_crowded(self._survey.request, self._lower, self._upper)
        wide = self._upper - spectrum.bottom >= (spectrum.top - spectrum.bottom) / 2
        one_basis = self._survey.groups == 1 and self._from_bottom <= min(
            2 * costs.LARGEST_BASIS, self._survey.most_held
        )
        if seen_into and wide and at_low_end and one_basis and may_start_lower:
            reason = "the interval covers half of the spectrum, so there is little to damp"
            return replace(self.plain(reason), most_runs=4)
        is_few = prices.least_filter == 0 and self._count <= _MOST_PLAIN and spectrum.suits_plain_lanczos(self._upper)
        is_in_reach = spectrum.holds_the_answer or spectrum.has_outliers or is_few
        if prices.entries is None and at_low_end and one_basis and is_in_reach:
            return self.plain("an operator's pairs take the fewest products without a filter")
        polynomial = self.polynomial(may_start_lower)
        # Where Lanczos could not see into the interval, a polynomial may need far more than its model says.
        affordable = polynomial.cost * (_ADVANTAGE if seen_into else 10)
        may_count = prices.has_mumps and self._survey.options.may_count
        probing = polynomial.cost * costs.PROBE_STEPS / costs.TYPICAL_FILTER.steps(self._count)
        affordable += (checking := (may_count and _cost_of_counting(self._survey, polynomial)[0]) or probing)
        inverse = self.inverse(math.inf if not (spectrum.resolved or prices.has_mumps) else affordable)
        if inverse and not seen_into and (inverse.cost < affordable or not prices.has_mumps):
            return replace(inverse, reason="the interval is too narrow or too crowded for a polynomial filter")
        if inverse and inverse.cost < affordable:
            share = inverse.cost / (polynomial.cost + checking)
            return replace(inverse, reason=f"its modelled cost is {share:.2f} of a polynomial's")
        reason = (
            "the matrix is an operator, which has only a product"
            if prices.entries is None
            else "a factorization would be slower"
        )
        return replace(polynomial, reason=reason, most_runs=3 + (inverse.cost / polynomial.cost if inverse else 10))


def why_not_count(survey: Survey, layout: Layout) -> tuple[str | None, bool]:
    """The reason for probing, or None if inertia is to be used; and whether our own LDLᵀ should count."""
    options, prices = survey.options, survey.prices
    if not options.may_count:
        return f"{'a probe' if options.completeness == 'probe' else 'no check'} was asked for", layout.without_pivoting
    if prices.entries is None:
        return "the matrix is an operator, which has only a product", False
    if layout.transform == "invert":
        return None, layout.without_pivoting
    if not prices.has_mumps:
        return "this PETSc has no MUMPS", True
    if way := _cost_of_counting(survey, layout)[1]:
        return None, way.without_pivoting
    return (
        prices.obstacle() or "an exact count would add much to the time (--completeness inertia makes one anyway)",
        False,
    )
