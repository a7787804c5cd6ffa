"""Whether what a search found is complete, and what the user should know of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.certificate import bounds, inertia
from eed_mpi.certificate.ends import Selection
from eed_mpi.deflation.pairs import Ledger
from eed_mpi.operators.problem import Problem
from eed_mpi.options import EPSILON
from eed_mpi.planning.accuracy import BADLY_GRADED
from eed_mpi.planning.plan import Ending, Outcome, Plan
from eed_mpi.search.selection import Chosen

_COARSE = 0.02  # of the interval's width
_UNRESOLVED = 0.1  # of the size of the eigenvalues
_LEAST_INDEPENDENCE = 0.5  # of the Gram matrix's eigenvalues; the leak is at most 0.6, and 0.6² is less
_INFLATED = 1e-9  # rounding beside a typical row's size, that only much larger rows can cause


@dataclass(frozen=True)
class Verdict:
    why_incomplete: str = ""
    proven: bool = False
    cautions: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        return not self.why_incomplete


def _why_unresolved(plan: Plan, radius: float) -> str:
    options, spectrum = plan.setting.options, plan.setting.spectrum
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


def _why_failed(plan: Plan, failed: Outcome, stop_reason: str) -> str:
    tally = (
        ""
        if failed.expected is None
        else f" The inertia count is {failed.expected}, and {len(failed.inside)} were found."
    )
    match failed.ending:
        case Ending.INTERRUPTED:
            return f"Stopped by {stop_reason}."
        case Ending.MISMATCH:
            return f"The count and the search disagree.{tally} Try a tighter --tol, or another --seed."
        case Ending.UNRESOLVED:
            return _why_unresolved(plan, plan.accuracy.rounding)
        case Ending.UNCOUNTABLE | Ending.UNINVERTIBLE if plan.accuracy.graded:
            return f"{_why_unresolved(plan, plan.setting.spectrum.scale * EPSILON)} Here {failed.cause}."
        case Ending.UNINVERTIBLE:
            return f"The inverse could not be applied: {failed.cause}. Use --transform chebyshev."
    return (
        f"The solve stalled: no further pair reached --tol {plan.accuracy.tol:g} under the transform "
        f"{failed.window.transform}.{tally} Try a looser --tol, another --transform or a larger --ncv."
    )


def _is_unresolved(plan: Plan, chosen: Any, selection: Selection) -> bool:
    """Whether the answer is true only because its error radii are huge."""
    request, spectrum = plan.setting.request, plan.setting.spectrum
    sizes, radii, rounding = np.abs(chosen["value"]), chosen["radius"], chosen["rounding"]
    beyond_the_rows = radii > max(_COARSE / 2, 10 * plan.accuracy.tol) * np.maximum(sizes, spectrum.typical_row)
    if spectrum.typical_row and beyond_the_rows.any():
        return True
    if request.count is None:
        extent = max((abs(end) for end in (request.lower, request.upper) if math.isfinite(end)), default=0)
        if extent and (rounding[selection.at_end] > _UNRESOLVED * extent).any():
            return True
    inflated = rounding > _INFLATED * spectrum.epsilon / EPSILON * spectrum.typical_row
    return bool((sizes > radii).any() and (inflated & (rounding > _UNRESOLVED * sizes.max())).any())


def judge(plan: Plan, ledger: Ledger, records: Any, choice: Chosen, problem: Problem) -> Verdict:
    """`ledger` and `records` are of all pairs found, as the search measured them."""
    selection = choice.selection
    if plan.failed is not None:
        return Verdict(_why_failed(plan, plan.failed, problem.monitor.reason))
    if _is_unresolved(plan, chosen := choice.records[selection.order], selection):
        return Verdict(_why_unresolved(plan, float(chosen["radius"].max())))
    omega = ledger.omega
    if omega > 1 - _LEAST_INDEPENDENCE and np.linalg.eigvalsh(ledger.gram)[0] < _LEAST_INDEPENDENCE:
        return Verdict(
            f"The vectors are so far from orthogonal (ω = {omega:.2g}) that one may stand for two eigenvalues. "
            "Use a tighter --tol, and drop --mu."
        )
    counted = plan.counting and all(outcome.expected is not None for outcome in plan.finished)
    too_few = len(selection.order) < (plan.setting.request.count or 0) and not plan.setting.request.side
    if too_few or (counted and not inertia.matches_counts(plan.finished, records["value"], records["radius"])):
        return Verdict(
            "The count and the search disagree over the whole interval. Try a tighter --tol, or another --seed."
        )
    request, horizon = plan.setting.request, problem.horizon
    reach = request.distance(chosen["value"]).max(initial=-math.inf) if len(chosen) == request.count else math.inf
    doubt = (
        horizon.doubt(*(request.within(reach) if request.count else (request.lower, request.upper))) if horizon else ""
    )
    if doubt and horizon and not horizon.is_blurred:
        return Verdict(doubt)
    return Verdict(proven=counted, cautions=(doubt,) * bool(doubt))


def cautions(plan: Plan, chosen: Any, selection: Selection, certificate: bounds.Certificate, anorm: float) -> list[str]:
    """`chosen` are the records of the pairs that are returned."""
    notes, options, accuracy = [], plan.setting.options, plan.accuracy
    coarse, rounding = _COARSE * accuracy.detail, chosen["rounding"]
    if options.tol is not None and accuracy.residual > coarse > accuracy.rounding:
        notes.append(
            f"--tol {options.tol:g} cannot resolve the interval: it allows residuals of {accuracy.residual:.3g} where "
            f"the eigenvalues span {accuracy.detail:.3g}. Read the error radii, or drop --tol to have it chosen."
        )
    elif (
        len(selection.order) > selection.at_end.sum()
        and (rounding > np.maximum(coarse, accuracy.graded * _COARSE * np.abs(chosen["value"]))).any()
    ):
        notes.append("Rounding cannot resolve an interval this narrow beside ‖A‖. Read the error radii.")
    if not certificate.stable:
        notes.append(bounds.instability_warning(certificate, anorm))
    if selection.splits_cluster:
        zero = ", and both are 0 as far as rounding can tell" * bool((np.abs(chosen["value"]) <= rounding).all())
        notes.append(
            f"--count {options.count} splits a cluster: the next eigenvalue ties with the last one within their error "
            f"radii{zero}. Ask for an interval to get the whole cluster."
        )
    elif flagged := int(selection.at_end.sum()):
        notes.append(f"Eigenvalues within their error radius of an end of the interval are included: {flagged}.")
    return notes
