"""Whether what a search found is complete, and what the user should know of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.certificate import bounds, inertia
from eed_mpi.certificate.ends import Selection
from eed_mpi.certificate.selection import Chosen
from eed_mpi.certificate.stitching import LARGEST_SKETCHED_OMEGA
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.options import EPSILON
from eed_mpi.planning.accuracy import BADLY_GRADED
from eed_mpi.planning.outcomes import Ending, Failure, History
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.horizon import Horizon

_COARSE = 0.02  # of the interval's width
_UNRESOLVED = 0.1  # of the size of the eigenvalues
_LEAST_INDEPENDENCE = 0.5  # of the Gram matrix's eigenvalues; the leak is at most 0.6, and 0.6² is less
_INFLATED = 1e-9  # rounding beside a typical row's size, that only much larger rows can cause


@dataclass(frozen=True)
class Verdict:
    why_incomplete: str | None = None
    proven: bool = False
    cautions: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        return self.why_incomplete is None


def _why_unresolved(plan: Plan, radius: float) -> str:
    options, spectrum = plan.survey.options, plan.spectrum
    cause = f"The interval cannot be resolved: errors of {radius:.2g} are as large as the eigenvalues in it"
    if spectrum.graded:
        return (
            f"{cause}, because they depend on the last digits of huge entries. If those are penalties that tie "
            "rows together, make them smaller or eliminate the constraints."
        )
    if spectrum.typical_row * BADLY_GRADED > spectrum.scale:
        return f"{cause}. For a null space, put the end at 0; otherwise move it further from 0."
    fix = (
        "Use --transform auto."
        if options.transform != "auto"
        else "Pass the entries, on ranks that can factorize them."
    )
    return (
        f"{cause}, because a few rows are huge (‖A‖ ≈ {spectrum.anorm:.2g}). Only a factorization gets past that. {fix}"
    )


def why_failed(plan: Plan, failure: Failure, stop_reason: str | None) -> str:
    outcome, method = failure.outcome, plan.method
    tally = ""
    if outcome and outcome.window.count is not None:
        tally = f" The inertia count is {outcome.window.count}, and {outcome.found} were found."
    match failure.ending:
        case Ending.INTERRUPTED:
            return f"Stopped by {stop_reason}."
        case Ending.MISMATCH:
            return f"The count and the search disagree.{tally} Try a tighter --tol, or another --seed."
        case Ending.UNRESOLVED:
            return _why_unresolved(plan, method.accuracy.rounding)
        case Ending.UNCOUNTABLE | Ending.UNINVERTIBLE if method.accuracy.graded:
            return f"{_why_unresolved(plan, plan.spectrum.scale * EPSILON)} Here {failure.cause}."
        case Ending.UNINVERTIBLE:
            return f"The inverse could not be applied: {failure.cause}. Use --transform chebyshev."
    return (
        f"The solve stalled: no further pair reached --tol {method.accuracy.tol:g} under the transform "
        f"{method.transform}.{tally} Try a looser --tol, another --transform or a larger --ncv."
    )


def _is_unresolved(plan: Plan, chosen: Any, selection: Selection) -> bool:
    """Whether the answer is true only because its error radii are huge."""
    request, spectrum = plan.request, plan.spectrum
    sizes, radii, rounding = np.abs(chosen["value"]), chosen["radius"], chosen["rounding"]
    beyond_the_rows = radii > max(_COARSE / 2, 10 * plan.method.accuracy.tol) * np.maximum(sizes, spectrum.typical_row)
    if spectrum.typical_row and beyond_the_rows.any():
        return True
    if request.count is None:
        extent = max((abs(end) for end in (request.lower, request.upper) if math.isfinite(end)), default=0)
        if extent and (rounding[selection.at_end] > _UNRESOLVED * extent).any():
            return True
    inflated = rounding > _INFLATED * spectrum.epsilon / EPSILON * spectrum.typical_row
    return bool((sizes > radii).any() and (inflated & (rounding > _UNRESOLVED * sizes.max())).any())


def judge(
    plan: Plan, history: History, deflated: bounds.Pairs, records: Any, choice: Chosen, horizon: Horizon | None
) -> Verdict:
    """Of a search that has not failed. `deflated` and `records` are of all its pairs, as it measured them."""
    request, selection = plan.request, choice.selection
    if _is_unresolved(plan, chosen := choice.records[selection.order], selection):
        return Verdict(_why_unresolved(plan, float(chosen["radius"].max())))
    omega = deflated.omega
    if isinstance(deflated, AcceptedPairs):
        may_repeat = omega > 1 - _LEAST_INDEPENDENCE and np.linalg.eigvalsh(deflated.gram)[0] < _LEAST_INDEPENDENCE
    else:
        may_repeat = omega > LARGEST_SKETCHED_OMEGA
    if may_repeat:
        return Verdict(
            f"The vectors are so far from orthogonal (ω = {omega:.2g}) that one may stand for two eigenvalues. "
            "Use a tighter --tol, and drop --mu."
        )
    windows = [outcome for outcome in history.settled if outcome.window.lower < outcome.window.upper]
    counted = plan.counting and all(outcome.window.below is not None for outcome in windows)
    too_few = len(selection.order) < (request.count or 0)
    has_an_end = math.isfinite(choice.request.lower)  # from which there may be fewer
    if (too_few and not has_an_end) or (
        counted and not inertia.matches_counts(windows, records["value"], records["radius"])
    ):
        return Verdict(
            "The count and the search disagree over the whole interval. Try a tighter --tol, or another --seed."
        )
    reach = request.distance(chosen["value"]).max(initial=-math.inf) if len(chosen) == request.count else math.inf
    ends = request.within(reach) if request.count else (request.lower, request.upper)
    doubt = horizon.doubt(*ends) if horizon else None
    if doubt and horizon and not horizon.is_blurred:
        return Verdict(doubt)
    return Verdict(proven=counted, cautions=(doubt,) if doubt else ())


def cautions(plan: Plan, chosen: Any, selection: Selection, certificate: bounds.Certificate, anorm: float) -> list[str]:
    """`chosen` are the records of the pairs that are returned."""
    notes, options, accuracy = [], plan.survey.options, plan.method.accuracy
    coarse, rounding = _COARSE * accuracy.detail, chosen["rounding"]
    tolerable = np.maximum(coarse, _COARSE * np.abs(chosen["value"])) if accuracy.graded else coarse
    if options.tol is not None and accuracy.residual > coarse > accuracy.rounding:
        notes.append(
            f"--tol {options.tol:g} cannot resolve the interval: it allows residuals of {accuracy.residual:.3g} where "
            f"the eigenvalues span {accuracy.detail:.3g}. Read the error radii, or drop --tol to have it chosen."
        )
    elif len(selection.order) > selection.at_end.sum() and (rounding > tolerable).any():
        notes.append("Rounding cannot resolve an interval this narrow beside ‖A‖. Read the error radii.")
    if not certificate.stable:
        notes.append(bounds.instability_warning(certificate, anorm))
    if selection.splits_cluster:
        zero = ", and both are 0 as far as rounding can tell" if (np.abs(chosen["value"]) <= rounding).all() else ""
        notes.append(
            f"--count {options.count} splits a cluster: the next eigenvalue ties with the last one within their error "
            f"radii{zero}. Ask for an interval to get the whole cluster."
        )
    elif flagged := int(selection.at_end.sum()):
        notes.append(f"Eigenvalues within their error radius of an end of the interval are included: {flagged}.")
    return notes
