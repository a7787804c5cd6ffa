"""The third question: how to solve one window? By the plan's method, and after a failure by the next in a list."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from eed_mpi.planning import costs, filters
from eed_mpi.planning.accuracy import USUAL_TOL, accuracy_for
from eed_mpi.planning.choice import INVERT_RUNS, Choice, Method
from eed_mpi.planning.costs import ConvergenceRate
from eed_mpi.planning.outcomes import Ending, Failure, Outcome, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.preconditioning import should_go_on
from eed_mpi.planning.spectrum import WHOLE_CLUSTER, Spectrum

_WIDEST_TOP_MARGIN = 10.0  # of the spectrum's width
_WIDEST_BASIS, _PROBE_BASIS = 512, 96
_PLAIN_SPARE = 40  # vectors of a basis under no transform, beyond three for each pair
_GENTLEST_RATIO = 3.0
_BLOCK_MARGIN = 0.9  # of the residual that the coordinator accepts
_ROOM_FOR_OTHERS, _LEAST_USE = 1.35, 0.55  # of a basis. The counts of like windows differ by about a fifth


def _without_block_solver(plan: Plan, failed: Outcome) -> Method | None:
    method, window = plan.method, failed.window
    if not method.preconditioner:
        return None
    survey = replace(plan.survey, prices=filters.filter_prices(plan.spectrum, plan.survey.prices, window.upper))
    choice = Choice(survey, method.accuracy, window.lower, window.upper, window.estimate, True)
    layout = choice.of(plan.survey.options.transform, "as asked", False)
    changed = replace(method, transform=layout.transform, most_runs=layout.most_runs, preconditioner=None)
    changed = replace(
        changed, without_pivoting=layout.without_pivoting if layout.transform == "invert" else method.without_pivoting
    )
    news = "Krylov-Schur finishes what the block solver has left"
    return replace(changed, reason=f"{layout.reason}; {news}", news=news)


def _more_block_steps(plan: Plan, _: Outcome) -> Method | None:
    runs = plan.method.most_runs
    goes_on = plan.method.preconditioner and should_go_on(plan.survey, runs * costs.BLOCK_STEPS)
    return replace(plan.method, most_runs=1.6 * runs) if goes_on else None


def _wider_spectrum(plan: Plan, failed: Outcome) -> Method | None:
    spectrum, seen = plan.spectrum, failed.rejected
    if spectrum.top_margin > _WIDEST_TOP_MARGIN:
        return None
    width = max(abs(failed.window.upper - spectrum.bottom), spectrum.bottom_error)
    lowest = float(seen.min(initial=spectrum.bottom)) if len(seen) else spectrum.bottom - width
    top, bottom_error = float(seen.max(initial=spectrum.top)), spectrum.bottom_error + spectrum.bottom - lowest
    wider = replace(spectrum, top=top, top_margin=3 * spectrum.top_margin, bottom_error=bottom_error)
    return replace(plan.method, spectrum=wider, news="the spectrum is wider than estimated, so the filter is rebuilt")


def _polynomial(plan: Plan, _: Outcome) -> Method | None:
    if not plan.method.is_free or plan.spectrum.graded:
        return None
    reason = "the factorization failed or was too inaccurate"
    changed = replace(plan.method, transform="chebyshev", reason=reason, is_free=False, most_runs=math.inf)
    return replace(changed, news=f"the transform is now chebyshev, since {reason}")


def _inverse(plan: Plan, failed: Outcome) -> Method | None:
    method, window = plan.method, failed.window
    if not method.is_free or method.transform == "invert":
        return None
    layout = Choice(plan.survey, method.accuracy, window.lower, window.upper, window.estimate, True).inverse(math.inf)
    reason = f"{method.transform} stalled"
    changed = replace(method, transform="invert", reason=reason, news=f"the transform is now invert, since {reason}")
    return replace(changed, without_pivoting=layout.without_pivoting, most_runs=INVERT_RUNS) if layout else None


def _more_steps(plan: Plan, _: Outcome) -> Method | None:
    return replace(plan.method, most_runs=math.inf) if math.isfinite(plan.method.most_runs) else None


def _gentler_transform(plan: Plan, _: Outcome) -> Method | None:
    is_steep = plan.method.transform != "none" and plan.method.ratio > _GENTLEST_RATIO
    return replace(plan.method, ratio=_GENTLEST_RATIO) if is_steep else None


def _looser_tolerance(plan: Plan, failed: Outcome) -> Method | None:
    accuracy = plan.method.accuracy
    looser = replace(accuracy, tol=float(f"{10 * accuracy.tol:.0e}"))
    news = f"rounding keeps the residuals above the chosen tolerance, which is now {looser.tol:g}"
    return (
        replace(plan.method, accuracy=looser, news=news)
        if accuracy.tol < accuracy.loosest and len(failed.rejected)
        else None
    )


def _wider_basis(plan: Plan, failed: Outcome) -> Method | None:
    """A cluster that is larger than the basis converges very slowly."""
    survey, wider = plan.survey, min(2 * failed.basis, plan.survey.prices.n, _WIDEST_BASIS)
    fits = (
        not survey.options.ncv
        and max(failed.basis, plan.method.least_basis) < wider <= survey.room - failed.window.estimate
    )
    return replace(plan.method, least_basis=wider, news=f"the basis is widened to {wider} vectors") if fits else None


# For each way to fail, in the order to try. Each changes the method for good, so none can be taken for ever.
REMEDIES: dict[Ending, tuple[Callable[[Plan, Outcome], Method | None], ...]] = {
    Ending.MISFIT: (_without_block_solver, _wider_spectrum),
    Ending.UNINVERTIBLE: (_polynomial,),
    Ending.STALLED: (
        _more_block_steps,
        _without_block_solver,
        _inverse,
        _more_steps,
        _gentler_transform,
        _looser_tolerance,
        _wider_basis,
    ),
}


def is_for_splitting(plan: Plan, failed: Outcome) -> bool:
    """Whether nearer shifts would help a window that stalled. Failed candidates point to rounding instead."""
    within_reach = plan.method.accuracy.tol >= USUAL_TOL and not plan.spectrum.may_coarsen
    inverts = failed.ending is Ending.STALLED and plan.method.inverts_first
    return (
        inverts
        and not plan.may_count_instead
        and failed.window.can_split
        and (within_reach or not len(failed.rejected))
    )


def next_method(plan: Plan, failed: Outcome) -> Method | None:
    """None if the window has not failed, if it should be split first, or if no remedy is left."""
    if is_for_splitting(plan, failed) and not len(failed.rejected):
        return None
    plan = replace(plan, method=replace(plan.method, news=None))
    return next(filter(None, (remedy(plan, failed) for remedy in REMEDIES.get(failed.ending, ()))), None)


def conclusion(plan: Plan, outcome: Outcome, asked: Window, *, is_clear: bool) -> Outcome:
    """Of a window for which no other method is left. `is_clear` says that no pair straddles an end."""
    window = outcome.window
    if outcome.ending in (Ending.COUNTED, Ending.CLEAR) and not window.is_trial:
        if not is_clear and window.below is not None:
            raise Failure(Ending.UNCOUNTABLE, "at this --tol the eigenvalues near an end cannot be told apart", outcome)
        return replace(outcome, covers=(min(asked.lower, window.lower), max(asked.upper, window.upper)))
    if outcome.ending in (Ending.CLEAR, Ending.ENOUGH) or is_for_splitting(plan, outcome):
        return outcome
    raise Failure(outcome.ending, "the factorization failed or was too inaccurate", outcome)


def with_view(plan: Plan, view: Spectrum, has_pairs: bool) -> Plan:
    """Take in a late view through the inverse. The tolerance follows it, unless pairs have met the old one."""
    request, method = plan.request, plan.method
    accuracy = accuracy_for(view, request, view.interval_for(request), plan.survey.options.tol, True)
    return replace(plan, method=replace(method, spectrum=view, accuracy=method.accuracy if has_pairs else accuracy))


def for_the_next_window(first: Method, last: Method) -> Method:
    """What one window has shown of the problem holds for the others. How hard it had to try does not."""
    is_alike = (last.transform, last.preconditioner) == (first.transform, first.preconditioner)
    most_runs = first.most_runs if is_alike else INVERT_RUNS if last.is_free else math.inf
    return replace(last, most_runs=most_runs, ratio=math.inf, least_basis=0, news=None)


def transform_scope(plan: Plan, window: Window, span: Window) -> Window:
    """What a window's transform is built for. The window has narrowed from the `span`, or is the same."""
    spectrum, request = plan.spectrum, plan.request
    upper = max(window.upper, min(span.upper, spectrum.interval_for(request)[1]))
    cluster = spectrum.cluster_at_end(request) if spectrum.splits_a_cluster(request) else None
    if cluster and cluster.count <= WHOLE_CLUSTER and plan.method.transform == "chebyshev" and math.isinf(window.lower):
        # Copies come fastest under the filter that would serve the whole cluster.
        upper = max(upper, min(spectrum.reach_for(request, cluster.count), plan.highest_end))
    return replace(window, upper=upper)


@dataclass(frozen=True)
class Budget:
    """What Krylov-Schur may spend on one window."""

    basis: int
    estimate: float  # of the pairs in it
    most_steps: float = math.inf  # in one run
    batch: int | None = None
    warm_start: bool = True
    counts_products: bool = False  # whether a run with no transform should look early, as the others do
    probes: bool = True  # otherwise a window ends once its count is met, or a search leaves nothing in sight
    is_met: bool = False
    probes_plainly: bool = False  # whether Lanczos with no basis goes ahead of Krylov-Schur's probe


def budget_for(plan: Plan, window: Window, rate: ConvergenceRate | None, held: int, found: tuple[int, int]) -> Budget:
    """A basis of `held` vectors is allocated already. `found` are the pairs so far, in the window and in all."""
    options, modelled = plan.survey.options, rate or costs.PLAIN
    pairs = min(window.enough, window.count or 1.1 * window.estimate + 10)
    # The allowance above the estimate must not turn one long run into two short ones.
    basis = max(rate.basis(pairs), rate.basis(min(pairs, window.estimate))) if rate else costs.PLAIN_BASIS
    if not rate and options.transform == "auto":  # a small one takes a few more products, and far less dense work
        basis = int(min(costs.LARGEST_BASIS, _PLAIN_SPARE + 3 * min(pairs, window.estimate)))
    only_the_probe_is_left = window.count is None and found[0] >= (plan.request.count or math.inf)
    basis = min(basis, _PROBE_BASIS) if only_the_probe_is_left else basis
    if held and (only_the_probe_is_left or _LEAST_USE * held <= basis <= held):  # a new size means a new allocation
        basis = held
    elif plan.method.transform == "invert" and window.upper < plan.cuts[-1] and len(plan.cuts) > 2:
        basis = min(costs.LARGEST_BASIS, round(_ROOM_FOR_OTHERS * basis))
    basis = max(plan.method.least_basis, plan.survey.basis_within_memory(basis, max(found[1] + pairs, plan.held)))
    most_steps = plan.method.most_runs * modelled.steps(max(pairs, 10)) / modelled.runs(pairs)
    # With no basis, copies of the outliers would take up many steps.
    is_plain = (
        not (rate or plan.spectrum.has_outliers) and options.transform == "auto" and plan.survey.prices.entries is None
    )
    how = options.warm_start, options.transform == "auto", options.is_checked, only_the_probe_is_left
    return Budget(basis, window.estimate, most_steps, options.batch, *how, is_plain)


@dataclass(frozen=True)
class BlockBudget:
    """What the block solver aims at in one window, and may spend."""

    residual: float
    estimate: float  # of the pairs in the window
    most_columns: float  # the widths of all its steps so far, added up
    batch: int | None = None
    probes: bool = True


def block_budget_for(plan: Plan, window: Window, found: int) -> BlockBudget:
    """However loose the tolerance, pairs must not blur together."""
    accuracy, pairs = plan.method.accuracy, max(found, min(window.enough, window.count or window.estimate))
    residual = min(accuracy.residual, max(0.01 * accuracy.detail / max(1, pairs), USUAL_TOL * accuracy.scale))
    most_columns = plan.method.most_runs * costs.block_columns(pairs)
    options = plan.survey.options
    return BlockBudget(_BLOCK_MARGIN * residual, window.estimate, most_columns, options.batch, options.is_checked)
