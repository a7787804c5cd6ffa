"""The planner's three questions, asked of a list of eigenvalues in place of a matrix. Plain NumPy."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eed_mpi.options import Options
from eed_mpi.planning import costs
from eed_mpi.planning.choice import Choice, Survey
from eed_mpi.planning.interval import Interval, next_interval
from eed_mpi.planning.methods import for_the_next_window, is_for_splitting, next_method
from eed_mpi.planning.outcomes import Ending, Failure, History, Outcome, Window
from eed_mpi.planning.plan import fallback, make_plan
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.planning.windows import Counts, moved_ends, uncounted_ends, windows_for

EVEN = np.linspace(1, 100, 5000)
seeds = st.integers(0, 10**6)


def plan_on(values, **keywords):
    """From a survey with 40 nodes, for a matrix that is cheap to factorize."""
    parts, options = np.array_split(values, 40), Options(**keywords)
    nodes, counts, errors = (np.array([of(part) for part in parts], float) for of in (np.mean, len, np.std))
    spectrum = Spectrum(nodes, counts, errors, nodes[0] - values[0], values[-1], values[-1], values[0], values[-1])
    n, ways = len(values), (costs.unpivoted_price(len(values), 2e4, 1e5),)
    prices = costs.Prices(n, n, 1e-5, entries=3 * n, factorizations=lambda _: ways, has_mumps=True)
    return make_plan(Survey(Request.of(options), options, spectrum, prices))


def counter(values, counts):
    def count_below(points):
        counts.update({point: (point, int(np.searchsorted(values, point))) for point, _ in points})
        return [counts[point] for point, _ in points]

    return count_below


def solved(plan, values, window):
    """What a faultless eigensolver would bring."""
    inside = values[(values > window.lower) & (values <= window.upper)]
    if len(inside) >= window.enough and window.count != window.enough:
        nearest = np.sort(inside[np.argsort(plan.request.distance(inside), kind="stable")[: int(window.enough)]])
        return Outcome(window, Ending.ENOUGH, nearest, np.full(len(nearest), 1e-11))
    covers = None if window.is_trial else (window.lower, window.upper)
    return Outcome(window, Ending.COUNTED, inside, np.full(len(inside), 1e-11), covers=covers)


def answer_the_first_question(plan, values):
    """With each interval solved as one window."""
    history, counts = History(), Counts()
    for _ in range(40):
        if not (interval := next_interval(plan, history, counter(values, counts))):
            return history
        window = Window(interval.lower, interval.upper, 1, interval.count, None, interval.enough, interval.is_trial)
        history = History((*history.outcomes, solved(plan, values, window)))
    raise AssertionError("the intervals never end")


def counted_windows(plan, interval, values, history=None):
    counts, history = Counts(), history or History()
    while ends := uncounted_ends(plan, windows := windows_for(plan, interval, counts, history), counts):
        counter(values, counts)(ends)
    return windows


@given(seeds, st.integers(1, 120), st.sampled_from(["lowest", "lower", "near"]), st.sampled_from(["inertia", "probe"]))
def test_the_intervals_end_by_settling_all_that_a_count_needs(seed, count, kind, completeness):
    random = np.random.default_rng(seed)
    values = np.sort(random.uniform(0, 1, 2000) ** random.choice([0.3, 1, 2]))
    start = {} if kind == "lowest" else {kind: random.uniform(0, 0.7)}
    plan = plan_on(values, count=count, completeness=completeness, **start)
    allowed = values[values >= plan.request.lower]
    wanted = allowed[np.argsort(plan.request.distance(allowed))[:count]]
    history = answer_the_first_question(plan, values)
    assert not history.gaps(min(wanted.min(), start.get("lower", math.inf)), wanted.max())
    assert set(wanted) <= set(history.pairs()[0])


def test_an_interval_stays_out_of_a_null_space_just_under_its_end():
    values = np.r_[np.zeros(3000), np.linspace(1, 1e4, 2000)]
    history = answer_the_first_question(plan_on(values, count=10, lower=1e-6, transform="invert"), values)
    assert history.ends[0] > 0 and 10 <= history.found() <= 25


def test_a_count_that_ends_in_a_huge_cluster_leaves_the_rest_of_it():
    values = np.r_[0.1, 0.2, np.ones(2000), np.linspace(2, 3, 1000)]
    history = answer_the_first_question(plan_on(values, count=5, transform="invert"), values)
    assert not history.gaps(-math.inf, 0.999) and 5 <= history.found() < 100


@given(seeds)
def test_windows_tile_the_interval_and_none_is_overfull(seed):
    values = np.sort(100 * np.random.default_rng(seed).uniform(0, 1, 5000) ** (1 + seed % 3))
    plan = plan_on(EVEN, lower=5, upper=40, transform="invert")  # whose estimate is wrong for these values
    windows = counted_windows(plan, Interval(5, 40), values)
    assert (windows[0].lower, windows[-1].upper) == (5, 40)
    assert all(first.upper == second.lower for first, second in pairwise(windows))
    assert sum(window.count for window in windows) == np.sum((values > 5) & (values <= 40))
    assert max(window.count for window in windows) <= plan.capacity


def test_a_settled_window_is_left_out_and_a_stalled_one_is_split():
    plan, interval = plan_on(EVEN, lower=5, upper=40, transform="invert"), Interval(5, 40)
    first, second, *rest = counted_windows(plan, interval, EVEN)
    history = History((solved(plan, EVEN, first), Outcome(second, Ending.STALLED)))
    windows = counted_windows(plan, interval, EVEN, history)
    assert windows[-len(rest) :] == rest and len(parts := windows[: -len(rest)]) > 1
    assert (parts[0].lower, parts[-1].upper) == (second.lower, second.upper)


def test_an_end_moves_off_a_pair_and_a_wrong_count_fails():
    plan, interval, window = plan_on(EVEN, lower=5, upper=6), Interval(5, 6), Window(5, 6, 2, 2, 200)

    def ends_for(values):
        return moved_ends(plan, interval, Outcome(window, Ending.COUNTED, np.array(values), np.full(len(values), 1e-6)))

    assert ends_for([5.2, 5.7]) is None
    (lower, _), (upper, _) = ends_for([5.2, 6 - 1e-7])
    assert lower == 5 and 6 + 1e-6 < upper < 6.001
    with pytest.raises(Failure, match="MISMATCH"):
        ends_for([5.2, 5.5, 5.7])


def methods_after(plan, ending, rejected=()):
    methods, window = [], Window(5, 6, 50, 50, 200)
    while method := next_method(plan, Outcome(window, ending, rejected=np.array(rejected), basis=basis_of(plan))):
        methods.append(method)
        plan = replace(plan, method=method)
        assert len(methods) < 30, "the remedies never end"
    return methods


def basis_of(plan):
    return max(100, plan.method.least_basis)


@pytest.mark.parametrize("ending", Ending)
@pytest.mark.parametrize("transform", ["auto", "none", "chebyshev", "invert"])
def test_remedies_end_and_keep_what_the_user_fixed(transform, ending):
    methods = methods_after(plan_on(EVEN, lower=5, upper=6, transform=transform, tol=1e-12), ending, [5.5])
    assert all(method.accuracy.tol == 1e-12 and transform in ("auto", method.transform) for method in methods)
    may_change_transform = ending is Ending.UNINVERTIBLE and transform == "auto"
    assert bool(methods) == (ending in (Ending.STALLED, Ending.MISFIT) or may_change_transform)


def test_a_filter_that_stalls_gives_way_to_the_inverse_and_then_to_a_wider_basis():
    plan = plan_on(EVEN, lower=5, upper=6)
    first = replace(plan.method, transform="chebyshev")
    methods = methods_after(replace(plan, method=first), Ending.STALLED)
    assert methods[0].transform == "invert" and methods[-1].least_basis == 512
    following = for_the_next_window(first, methods[-1])
    assert following.transform == "invert" and not following.least_basis


def test_an_inverted_window_that_stalls_is_split_before_any_remedy():
    plan = plan_on(EVEN, lower=5, upper=6, transform="invert")
    stalled = Outcome(Window(5, 6, 50, 50, 200, can_split=True), Ending.STALLED)
    assert is_for_splitting(plan, stalled) and next_method(plan, stalled) is None


def test_a_count_that_cannot_be_trusted_gives_way_to_a_probe_once():
    failure = Failure(Ending.UNCOUNTABLE, "of a reason")
    probing = fallback(plan_on(EVEN, upper=6, transform="invert"), failure)
    assert not probing.counting and "of a reason" in probing.warnings[0]
    assert fallback(probing, failure) is None


@pytest.mark.parametrize(
    ("keywords", "has_stayed", "pairs", "factorizations"),
    [
        ({"count": 20}, False, 20, 2),
        ({"count": 20}, True, 20, 1),
        ({"upper": 1.4}, False, 20, 1),
        ({"upper": 5}, False, 200, 2),
    ],
)
def test_a_factor_that_both_counts_and_solves_is_priced_once(keywords, has_stayed, pairs, factorizations):
    plan, way = plan_on(EVEN, **keywords), costs.FactorPrice(True, 0.0, 1e4, 0.01)
    prices = replace(plan.survey.prices, factorizations=lambda _: (way,), may_use_blocks=True)
    survey = replace(plan.survey, prices=prices, has_stayed=has_stayed)
    layout = Choice(survey, plan.method.accuracy, -math.inf, EVEN[pairs], pairs, True).inverse(math.inf)
    assert layout.cost == pytest.approx(factorizations * way.factor, rel=0.01)
