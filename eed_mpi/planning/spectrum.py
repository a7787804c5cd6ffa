"""What a short Lanczos run tells of the spectrum: its ends, ‖A‖₂ and how many eigenvalues lie where.

The counts are Gauss quadratures, as in Lin, Saad and Yang, SIAM Review 58(1), 2016.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.options import EPSILON
from eed_mpi.planning.request import Request

WHOLE_CLUSTER = 400  # up to this size, finding all of a tight cluster is faster than telling its members apart

_CROWD = 200
_REACH = 3  # times its error, that a node's eigenvalues may lie from it
_APART = 1e-4  # of the spectrum's width
_ISOLATION = 20  # how many times its own width a cluster must lie from the next eigenvalue
_INTO_GAP = 0.7  # of the way to the next node; the eigenvalues that it stands for begin somewhat below it
_DISTINCT = 1e3  # roundings, beyond which eigenvalues are no copies of one
_PARTED = 3  # nodes: a cluster in which a survey sees so many is no harder than any other low end
_SMALL_CLUSTER = 64  # pairs, that cost less to find than to tell apart
_CLUSTER_NOISE = 6  # pairs that one random vector may see in a cluster beyond those that are there
_BESIDE = 0.05  # of an interval's width
_BULK = 0.25  # of the spectrum's width
_MOST_COPIES = 4  # that a sharp node's weight may suggest by chance, on average
_GHOST_COUNT = 1e-3  # a node with less is a copy on its way to a converged value


@dataclass(frozen=True)
class Cluster:
    end: float  # a point well inside the gap above it
    count: float  # of the eigenvalues up to there


@dataclass(frozen=True)
class Spectrum:
    nodes: Floats  # Ritz values, ascending
    counts: Floats  # the eigenvalues that each node stands for
    errors: Floats  # how far from each node those eigenvalues may lie
    bottom_error: float  # how far below the first node λ₁ may plausibly lie
    top: float
    anorm: float
    floor: float = -math.inf  # proven bounds
    ceiling: float = math.inf
    epsilon: float = EPSILON  # of the product
    condition: float = 1.0  # of the mass matrix
    resolved: bool = True  # whether the run saw into the interval
    top_margin: float = 0.02  # of the spectrum's width; Lanczos falls short by more once in about 10⁴ runs
    finest_row: float = 0.0  # sizes of the rows' entries: the least, 0 for an operator
    small_row: float = 0.0  # at the first percentile
    typical_row: float = 0.0  # at the lower quartile
    graded: bool = False  # whether accuracy follows the eigenvalues' own size rather than ‖A‖₂
    always_graded: bool = False  # as where a mass matrix is singular
    through_inverse: bool = False  # whether the nodes come from a run with (A − sI)⁻¹
    interlaces: bool = False  # whether the kth node is an upper bound on the kth eigenvalue
    for_inverse: bool = False  # whether a shift will be brought near enough to part any distinct eigenvalues
    # The planner asks the same again and again, which shows in the time of a small solve.
    _intervals: dict[Request, tuple[float, float]] = field(default_factory=dict, init=False, repr=False)
    _clusters: dict[Request, Cluster | None] = field(default_factory=dict, init=False, repr=False)

    @property
    def bottom(self) -> float:
        return float(self.nodes[0])

    @property
    def scale(self) -> float:
        """‖A‖₂, or 1 for the zero matrix."""
        return self.anorm or 1.0

    @property
    def rounding(self) -> float:
        """The allowance for rounding in one residual; on a graded matrix, the least of each pair's own."""
        size = self.finest_row if self.graded else self.scale * max(1.0, self.condition / 8)
        return (16 if self.epsilon == EPSILON else 2) * self.epsilon * size

    @property
    def above_all(self) -> float:
        """A value above every eigenvalue, yet on their scale."""
        return max(self.top, min(self.ceiling, self.top + self.scale)) + 1e-3 * self.scale

    @property
    def below_all(self) -> float:
        return max(self.floor, -2 * self.scale) - 1e-3 * self.scale

    @property
    def enclosure(self) -> tuple[float, float]:
        """An interval that very probably holds the whole spectrum, and little more."""
        bottom = max(self.floor, self.bottom - self.bottom_error)
        top = min(self.ceiling, self.top + self.top_margin * (self.top - self.bottom))
        return bottom, max(top, bottom + 1e-3 * self.scale)

    @property
    def may_coarsen(self) -> bool:
        """Whether a graded matrix's smallest rows, which may promise too much, still set its finest scale."""
        return self.graded and self.finest_row < self.typical_row

    @property
    def crowded(self) -> bool:
        """Whether the lowest node blurs more distinct eigenvalues together than one run could tell apart."""
        return bool(self.counts[0] > _CROWD and self.bottom_error > _DISTINCT * self.rounding)

    @property
    def has_outliers(self) -> bool:
        """Whether most of its width holds only a few eigenvalues. Lanczos soon passes those, and a filter cannot."""
        far = self.counts[self.nodes > self.bottom + _BULK * (self.top - self.bottom)].sum()
        return bool(far <= min(_SMALL_CLUSTER, _BESIDE * self.counts.sum()))

    @property
    def holds_the_answer(self) -> bool:
        """Whether its lowest nodes are the converged pairs of a first run."""
        return self.interlaces and not self.for_inverse and not self.through_inverse

    def is_crowded(self, request: Request, lower: float, upper: float) -> bool:
        """Whether very many eigenvalues lie too near an end of this interval for a polynomial to part them."""
        if math.isfinite(lower):  # as a null space does
            return bool(self.counts[0] > _CROWD and lower - self.bottom <= _BESIDE * (upper - lower))
        if self.crowded or not request.count or not request.from_the_bottom or self.cluster_at_end(request):
            return self.crowded
        last = self.node_reaching(request.count)  # as past a bound state
        return bool(last <= upper and self.counts[self.nodes == last].max() > max(WHOLE_CLUSTER, 10 * request.count))

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.counts) - self.counts / 2

    def suits_plain_lanczos(self, upper: float) -> bool:
        """Whether that parts the eigenvalues up to here from the rest before its restarts cost what a filter wastes."""
        return self.holds_the_answer or self.has_outliers or upper - self.bottom >= _APART * (self.top - self.bottom)

    def in_variable(self, pole: float) -> "Spectrum":
        """Of −(A − pole)⁻¹, for a pole below the spectrum; unchanged if that is −∞."""
        if math.isinf(pole):
            return self
        nodes, lowest = -1 / (self.nodes - pole), max(self.bottom - self.bottom_error, (self.bottom + pole) / 2)
        ends = {
            "top": 0.0,
            "ceiling": 0.0,
            "floor": -math.inf,
            "anorm": -nodes[0],
            "bottom_error": nodes[0] + 1 / (lowest - pole),
        }
        return replace(self, nodes=nodes, errors=self.errors * nodes**2, **ends)  # type: ignore[arg-type]

    def count_below(self, limit: float) -> float:
        return float(np.interp(limit, self.nodes, self._cumulative, left=0, right=self.counts.sum()))

    def count_between(self, lower: float, upper: float) -> float:
        """Converged nodes count in full, since a cluster may lie in a very narrow interval."""
        held = self.counts[(self.nodes - self.errors >= lower) & (self.nodes + self.errors <= upper)].sum()
        guess = max(self.count_below(upper) - self.count_below(lower), float(held))
        if not self.resolved or self.through_inverse:
            return guess
        # Across a gap, interpolation would borrow from a node that stands for thousands when n is large.
        down = np.minimum(self.errors, np.diff(self.nodes, append=math.inf))  # at a band's edge, nodes crowd
        near = (self.nodes + _REACH * self.errors >= lower) & (self.nodes - _REACH * down <= upper)
        return min(guess, float(self.counts[near].sum()))

    def value_at(self, count: float) -> float:
        """A value with about `count` eigenvalues below it."""
        return float(np.interp(count, self._cumulative, self.nodes))

    def node_reaching(self, count: float) -> float:
        """The first node at which the counts add up to `count`."""
        return float(self.nodes[min(int(np.searchsorted(np.cumsum(self.counts), count)), len(self.nodes) - 1)])

    def into_gap(self, limit: float) -> float:
        """`limit`, or a point well above it if hardly any eigenvalue lies between, as above a graph's zero modes."""
        within = self.counts[self.nodes <= limit + self.bottom_error + self.rounding].sum()
        return max(limit, self.bottom + _INTO_GAP * (self.node_reaching(1.1 * within + 3) - self.bottom))

    def across_gap(self, limit: float) -> float:
        """The next node, if it is sharp enough to show that nothing lies just above `limit`; otherwise `limit`."""
        above = np.flatnonzero((self.nodes > limit) & (self.counts > _GHOST_COUNT))[:1]
        return float(self.nodes[above][self.nodes[above] - _REACH * self.errors[above] > limit].max(initial=limit))

    def cluster_at_end(self, request: Request) -> Cluster | None:
        """The tight cluster, with a wide gap above it, in which a request from the bottom ends."""
        if request not in self._clusters:
            self._clusters[request] = self._cluster_at_end(request)
        return self._clusters[request]

    def _cluster_at_end(self, request: Request) -> Cluster | None:
        if not request.from_the_bottom or (self.graded and not self.through_inverse):
            return None
        real = self.counts > _GHOST_COUNT
        nodes, errors, gaps = self.nodes[real][:-1], self.errors[real], np.diff(self.nodes[real])
        gaps[-1:] *= errors[-1:] < gaps[-1:]  # through the inverse, the last node lumps together all that is far away
        end = self.node_reaching(request.count) if request.count else request.upper
        widths = np.abs(nodes - end) + errors[:-1] + (0 if request.count else _ISOLATION * (nodes - self.bottom))
        isolated = np.flatnonzero((nodes + gaps > end) & (gaps > _ISOLATION * (widths + self.rounding)))
        if not len(isolated):
            return None
        held = np.cumsum(self.counts[real])
        last = isolated[held[isolated] <= _SMALL_CLUSTER].max(initial=isolated[0])  # one may lie within another
        if widths[last] > _DISTINCT * self.rounding and self._is_bulk(held[last], gaps[:last]):
            return None
        return Cluster(float(nodes[last] + gaps[last] / 4), float(held[last]))

    def _is_bulk(self, count: float, inner_gaps: Floats) -> bool:
        """Beside the outliers that a few hubs or stiff rows make, all the rest of a spectrum looks like a cluster."""
        distinct = 1 + (inner_gaps > _DISTINCT * self.rounding).sum()
        return bool((distinct >= _PARTED and count > _SMALL_CLUSTER) or (self.for_inverse and count > WHOLE_CLUSTER))

    def splits_a_cluster(self, request: Request) -> bool:
        """Whether it is a count that ends well inside one."""
        cluster = self.cluster_at_end(request)
        return bool(request.count and cluster and cluster.count > request.count + _CLUSTER_NOISE)

    def reach_for(self, request: Request, count: float) -> float:
        """A distance within which there are probably a few more than `count` eigenvalues."""
        if self.holds_the_answer and request.from_the_bottom and count == request.count and count < len(self.nodes):
            return float(self.nodes[int(count) - 1 : int(count) + 1].mean())
        wanted = 1.1 * count + 2 * math.sqrt(count) + 2 if count < _CROWD else count + 3.5 * math.sqrt(count)
        if not request.is_centred:
            under = self.nodes <= request.lower
            # All that a node stands for lies under the end if the node is sharp, as a null space's is.
            gap = self.nodes[~under].min(initial=math.inf) - request.lower
            is_sharp = under.any() and _REACH * self.errors[under][-1] < gap
            skipped = self.counts[under].sum() if is_sharp else self.count_below(request.lower)
            return max(self.value_at(skipped + wanted), request.lower)
        reaches = np.sort(request.distance(self.nodes))
        held = [self.count_below(upper) - self.count_below(lower) for lower, upper in map(request.within, reaches)]
        return float(np.interp(wanted, [0, *held], [0, *reaches]))

    def reach_to_count(self, request: Request, count: int) -> float:
        """Where to count first. Sharp nodes place the last pair far better than their random weights do."""
        guess = self.reach_for(request, count) if request.is_centred else self.interval_for(request)[1]
        if not (self.interlaces and count < len(self.nodes)):
            return guess
        gaps, last = np.diff(self.nodes[: count + 1]), float(self.nodes[count - 1])
        are_sharp = np.mean(_REACH * self.errors[:count] <= gaps) > 0.5 and gaps[-1] > _DISTINCT * self.rounding
        hides_many_copies = self.count_below(last) > _MOST_COPIES * (count + _CLUSTER_NOISE)
        return last + min(gaps[-1] / 2, _BESIDE * abs(last)) if are_sharp and not hides_many_copies else guess

    def fewest_pairs(self, request: Request) -> float:
        """That it may ask for: half of the estimate, which is rough, and less the node beside its lower end."""
        if request.count or not self.resolved:
            return request.count or 0
        lower, upper = self.interval_for(request)
        beside = self.counts[np.argmin(np.abs(self.nodes - lower))] if math.isfinite(lower) else 0
        return max(0.0, self.count_between(lower, upper) - beside) / 2

    def interval_for(self, request: Request) -> tuple[float, float]:
        """The ends to aim at first: a guess, for a count."""
        if request not in self._intervals:
            self._intervals[request] = self._interval_for(request)
        return self._intervals[request]

    def _interval_for(self, request: Request) -> tuple[float, float]:
        lower, upper = request.lower, request.upper
        if request.count:
            lower, upper = request.within(self.reach_for(request, request.count))
        cluster = self.cluster_at_end(request)
        if cluster and (request.count or cluster.count <= WHOLE_CLUSTER):
            upper = max(upper, cluster.end)
        upper = min(upper, self.above_all)
        return (-math.inf if self.nothing_below(lower) else min(lower, upper)), upper

    def nothing_below(self, lower: float) -> bool:
        """Whether a window might as well start at the very bottom."""
        if self.through_inverse or self.graded:
            return lower <= self.below_all
        # An estimate of λ₁ may lie just above a null space, so only 0 and what is clearly under it are safe.
        return lower <= max(self.enclosure[0] + self.rounding if self.resolved else -math.inf, min(self.bottom, 0))
