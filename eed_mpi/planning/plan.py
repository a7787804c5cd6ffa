"""A plan: the cheapest method for an interval, where to cut it at first, and how to check it for completeness."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from eed_mpi.errors import OptionError
from eed_mpi.planning import costs, preconditioning
from eed_mpi.planning.accuracy import BADLY_GRADED, Accuracy, accuracy_for, is_hopeless
from eed_mpi.planning.choice import Choice, Method, Survey, why_not_count
from eed_mpi.planning.factorizing import attempts
from eed_mpi.planning.outcomes import Ending, Failure
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import WHOLE_CLUSTER, Spectrum

MOST_IN_ONE_WINDOW = 50  # pairs of a count, beyond which several windows repay their factorizations

_NEARLY_HALF = 0.4863  # clusters tend to lie on round numbers
_LEAST_SHARE = 1e-3  # of a window, that a cut leaves on each side
_WIDEST_GRADING = 100.0  # of the magnitudes within one window of a graded matrix
_MOST_RANGES, _SLICES_IN_A_RANGE = 4, 8  # for each group, and at the least; a range costs about one slice more
_NARROWEST = 20  # margins
_OVERFILL, _LEAST_CAPACITY = 2.0, 100  # a window is split if it holds so many times its planned pairs, and so many


@dataclass(frozen=True)
class Plan:
    survey: Survey
    method: Method
    cuts: tuple[float, ...]  # the two ends that it was made for, and the cuts between them
    pairs_in_a_window: float
    why_probed: str | None  # None if inertia counts are used
    groups: int = 1  # that the ranks should form
    warnings: tuple[str, ...] = ()

    @property
    def request(self) -> Request:
        return self.survey.request

    @property
    def spectrum(self) -> Spectrum:
        return self.method.spectrum

    @property
    def pairs(self) -> float:
        """That are expected."""
        return self.request.count or self.pairs_in_a_window * (len(self.cuts) - 1)

    @property
    def held(self) -> float:
        """The pairs that are in memory at once."""
        if self.method.transform == "none" or self.method.preconditioner or not self.survey.sheds:
            return self.pairs
        return min(self.pairs, 2 * self.slice_pairs or self.survey.most_held)

    @property
    def counting(self) -> bool:
        return self.why_probed is None

    @property
    def factorizes(self) -> bool:
        return self.counting or self.method.inverts_first

    @property
    def may_count_instead(self) -> bool:
        """Of a probe. Its factor is there anyway, unless counts have failed before."""
        return self.method.inverts_first and self.survey.options.is_checked and not (self.counting or self.warnings)

    @property
    def state(self) -> Hashable:
        """All that a remedy or a fallback can change."""
        method, spectrum = self.method, self.spectrum
        limits = (method.accuracy, method.most_runs, method.ratio, method.least_basis, method.sweeps)
        return self.counting, method.transform, method.preconditioner, limits, spectrum.top_margin, spectrum.finest_row

    @property
    def factor_price(self) -> costs.FactorPrice:
        """Of the way that its `invert` tries first. A group of the ranks may have none."""
        ways = attempts(self.survey.prices.factorizations(None), self.method.without_pivoting, False)
        return ways[0] if ways else costs.FactorPrice(False, math.inf, math.inf, 0.0)

    @property
    def slice_pairs(self) -> int:
        """That each factorization of a sweep should bring. It is 0 if there is no sweep."""
        sweeps = self.method.sweeps and self.method.inverts_first and self.counting
        return self.survey.slice_pairs(self.factor_price, self.pairs) if sweeps else 0

    @property
    def capacity(self) -> float:
        """The pairs above which a window is split. A filter at the low end serves any number."""
        if self.slice_pairs:  # so does a sweep, but groups take ranges of it as they come free
            ranges = min(_MOST_RANGES, max(1, self.pairs // (self.groups * _SLICES_IN_A_RANGE * self.slice_pairs)))
            return costs.UNEVEN_GROUPS * self.pairs / (self.groups * ranges) if self.groups > 1 else math.inf
        fitting = math.inf if self.held == self.pairs else _OVERFILL**0.5 * self.survey.most_held
        splits = self.method.inverts_first or math.isfinite(self.cuts[-2])
        return min(fitting, max(_LEAST_CAPACITY, _OVERFILL * self.pairs_in_a_window) if splits else math.inf)

    def start_of(self, lower: float, upper: float) -> float:
        """The lower end, or about λ₁ if there is none."""
        return lower if math.isfinite(lower) else min(self.spectrum.bottom, upper)

    def accuracy_in(self, lower: float, upper: float) -> Accuracy:
        return self.method.accuracy.near(self.start_of(lower, upper), upper)

    def nudge_in(self, lower: float, upper: float) -> float:
        """The step by which a count moves off an eigenvalue that it hits."""
        accuracy = self.accuracy_in(lower, upper)
        return max(4 * accuracy.rounding, 1e-14 * accuracy.scale)

    def _magnitudes(self, lower: float, upper: float) -> tuple[float, float]:
        lower = self.start_of(lower, upper)
        return max(lower, -upper, self.spectrum.finest_row), max(-lower, upper)

    def spans_many_sizes(self, lower: float, upper: float) -> bool:
        """Too many for one window of a graded matrix."""
        least, greatest = self._magnitudes(lower, upper)
        return self.spectrum.graded and greatest > _WIDEST_GRADING * least

    def can_cut(self, lower: float, upper: float) -> bool:
        return upper - self.start_of(lower, upper) > _NARROWEST * self.accuracy_in(lower, upper).margin

    def cut_between(self, lower: float, upper: float, share: float) -> float:
        """At this share of the way, or else halfway through the decades."""
        start, (least, greatest) = self.start_of(lower, upper), self._magnitudes(lower, upper)
        if self.spans_many_sizes(lower, upper):
            return least * (greatest / least) ** _NEARLY_HALF * (1 if upper >= -start else -1)
        return start + (upper - start) * share

    @property
    def highest_end(self) -> float:
        """Under a forced μ, deflated pairs must stay above every window."""
        mu, request = self.request.mu, self.request
        if mu is None:
            return math.inf
        return mu - 1e-3 * abs(mu - self.spectrum.bottom) if request.count else (request.upper + mu) / 2


def leaning_share(idle_cuts: int) -> float:
    """The more cuts in a row have left all pairs above them, the nearer to the top is the next. Negative for below."""
    share = _NEARLY_HALF ** max(1, abs(idle_cuts))
    return 1 - share if idle_cuts > 0 else share


def share_to_reach(wanted: float, counts: Iterable[tuple[float, float]], lower: float, upper: float) -> float | None:
    """Of the way between these distances from λ₁, at which so many eigenvalues lie below. None if they may not.

    On a mesh, counts grow like a power of the distance. It is fitted to the two of the `counts` that come nearest.
    """
    usable = {count: distance for distance, count in counts if distance > 0 and 0 < count < math.inf}
    if len(nearest := sorted(usable, key=lambda count: abs(math.log(count / wanted)))[:2]) < 2 or lower >= upper:
        return None
    first, second = nearest
    power = math.log(usable[second] / usable[first]) / math.log(second / first)
    share = (usable[first] * math.exp(min(power * math.log(wanted / first), 50)) - lower) / (upper - lower)
    return share if _LEAST_SHARE < share < 1 - _LEAST_SHARE else None


def make_plan(
    survey: Survey, ends: tuple[float, float] | None = None, total: int | None = None, earlier: Plan | None = None
) -> Plan:
    """For these ends, or for the survey's guess at them. They hold `total` pairs, if `earlier` has counted those."""
    request, options, spectrum = survey.request, survey.options, survey.spectrum
    ends = ends or spectrum.interval_for(request)
    pairs = max(1.0, spectrum.count_between(*ends) if total is None else total)
    if request.count and pairs > WHOLE_CLUSTER:
        pairs = min(pairs, 2 * request.count + 64)
    few = request.count is not None and (request.count <= MOST_IN_ONE_WINDOW or spectrum.splits_a_cluster(request))
    # Once a search has begun to invert, or has failed to, the transform stays.
    kept = earlier.method if earlier and earlier.method.is_committed else None
    wish = (kept.transform, kept.reason.partition(";")[0]) if kept else (options.transform, "as asked")
    accuracy = accuracy_for(spectrum, request, ends, options.tol, wish[0] == "invert")
    if name := earlier.method.preconditioner if earlier else survey.preconditioner:
        choice = Choice(survey, accuracy, -math.inf, ends[1], pairs, True)
        layout = choice.preconditioned(wish[0], name, preconditioning.price(replace(survey, preconditioner=None)))
    else:
        layout = Choice(survey, accuracy, *ends, pairs, few and survey.groups == 1).of(*wish, total is None)
    why_probed, without_pivoting = why_not_count(survey, layout)
    if why_probed and earlier and earlier.counting and total is not None:  # one window needs no further count
        layout = (
            layout
            if name or pairs > survey.most_held
            else Choice(survey, accuracy, *ends, pairs, True).of(*wish, False)
        )
        why_probed, without_pivoting = (
            None,
            layout.without_pivoting if layout.transform == "invert" else earlier.method.without_pivoting,
        )
    if why_probed and options.completeness == "inertia":
        raise OptionError(f"--completeness inertia needs a factorization, but {why_probed}. Use more nodes, or probe.")
    accuracy = accuracy_for(spectrum, request, ends, options.tol, layout.transform == "invert")
    why = "one for each group" if layout.windows == survey.groups else "the number with the least modelled cost"
    reason = f"{layout.reason}; {layout.windows} windows, {why}" if layout.windows > 1 else layout.reason
    reason += "; swept in slices" if layout.sweeps else ""
    reason += f"; the block solver was set aside: {survey.declined}" if survey.declined else ""
    is_free = kept.is_free if kept else options.transform == "auto"
    method = Method(
        layout.transform, reason, spectrum, accuracy, without_pivoting, is_free, layout.most_runs, preconditioner=name
    )
    method = replace(method, sweeps=layout.sweeps)
    plan = Plan(survey, method, layout.cuts, layout.count / layout.windows, why_probed, options.groups or layout.groups)
    if earlier and earlier.warnings:
        return replace(plan, why_probed=earlier.why_probed, warnings=earlier.warnings)
    return plan


def check_resolvable(plan: Plan) -> None:
    if is_hopeless(plan.spectrum, plan.request, plan.method.accuracy):
        raise Failure(Ending.UNRESOLVED)


def fallback(plan: Plan, failure: Failure) -> Plan | None:
    """Another plan to try after this one has failed."""
    spectrum = plan.spectrum
    if failure.ending is Ending.CROWDED:
        survey = replace(plan.survey, prices=replace(plan.survey.prices, may_sweep=False), spectrum=spectrum)
        method = replace(plan.method, sweeps=False, news="the sweep has met a cluster, so windows take over")
        fresh = make_plan(survey, earlier=replace(plan, method=replace(method, is_free=False)))
        return replace(fresh, method=method, groups=plan.groups)
    if failure.ending is Ending.STALLED and plan.may_count_instead:
        options = replace(plan.survey.options, completeness="auto")
        return make_plan(replace(plan.survey, options=options, spectrum=spectrum), earlier=plan)
    if spectrum.may_coarsen and failure.ending in (Ending.UNCOUNTABLE, Ending.UNINVERTIBLE, Ending.STALLED):
        # Plan again with a looser error scale. A few nearly isolated rows made it tighter than rounding allows.
        graded = spectrum.always_graded or spectrum.typical_row * BADLY_GRADED < spectrum.scale
        coarser = replace(spectrum, finest_row=spectrum.typical_row, graded=graded)
        return make_plan(replace(plan.survey, spectrum=coarser), earlier=plan)
    if failure.ending is Ending.UNCOUNTABLE and plan.counting and (failure.outcome or not spectrum.graded):
        warning = f"Completeness rests on a probe and is not proven: {failure.cause}."
        return replace(plan, why_probed=failure.cause or "no count could be trusted", warnings=(warning,))
    return None
