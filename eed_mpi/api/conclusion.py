"""Chooses a finished search's pairs, and certifies them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.api.certifying import certify_pairs, history_of, promise_of
from eed_mpi.api.summary import PAIR, Summary, finite
from eed_mpi.certificate.selection import Chosen, choose_pairs
from eed_mpi.certificate.sketch import SketchedPairs
from eed_mpi.certificate.verdict import Verdict, cautions, judge, why_failed
from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.next_vectors import keep_surplus
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.planning.preconditioning import name_asked_for
from eed_mpi.planning.request import Request
from eed_mpi.results.journal import Journal
from eed_mpi.results.vectors import Vectors
from eed_mpi.runtime.agreement import on_root
from eed_mpi.search.joining import Findings


def _windows(findings: Findings, values: Floats) -> list[dict[str, Any]]:
    """The settled windows, trimmed to each other and to the request, and how many of the `values` each holds."""
    request, sign, complete = findings.plan.request, findings.problem.sign, not findings.failure
    outcomes, rows, covered = sorted(findings.history.settled, key=lambda outcome: outcome.window.upper), [], -math.inf
    for outcome in outcomes:
        window, start = outcome.window, max(covered, outcome.window.lower)
        held = (values > (covered if complete else start)) & (
            (complete and outcome is outcomes[-1]) | (values <= window.upper)
        )
        lower, upper = [finite(min(max(end, request.lower), request.upper), sign) for end in (start, window.upper)][
            ::sign
        ]
        how = {"transform": outcome.transform, "seconds": outcome.seconds, "proven": window.below is not None}
        rows.append({"lower": lower, "upper": upper, "count": int(held.sum()), **how})
        covered = window.upper
    return rows[::sign]


def _below(findings: Findings, request: Request, values: Floats, chosen: Floats) -> int | None:
    """How many eigenvalues of A lie under the returned ones, or under the empty interval."""
    first = findings.history.settled[0].window
    counted = 0 if first.lower == -math.inf else first.below
    if counted is None or first.lower >= first.upper:
        return None
    skipped = (values > first.lower) & (values < chosen.min(initial=math.inf if len(chosen) else request.lower))
    under = counted + int(skipped.sum())
    return under if findings.problem.sign > 0 else findings.problem.dimension - under - len(chosen)


def chosen_pairs(findings: Findings) -> Chosen:
    """Collective."""
    return choose_pairs(
        findings.problem, findings.plan, None if findings.failure else findings.history, findings.records
    )


def _vectors(findings: Findings, order: Indices) -> Vectors | None:
    """Of these pairs. Collective."""
    problem, plan, shelf, chosen = findings.problem, findings.plan, findings.shelf, findings.records[order]
    if not isinstance(shelf, DeflationBasis):
        return shelf.checkpoint.vectors(chosen["key"]) if isinstance(shelf, Journal) and shelf.checkpoint else None
    if plan.request.count and plan.request.from_the_bottom and not plan.method.inverts_first:
        keep_surplus(problem.given.setup, shelf, chosen["row"])
    held = problem.eigenvectors(shelf.release(chosen["row"]), chosen["value"], shelf.in_users_layout(len(chosen)))
    return Vectors(problem.given.matrix.rows, chosen["key"], held)


def conclude(findings: Findings) -> Summary:
    """Collective."""
    problem, plan, failure, shelf = findings.problem, findings.plan, findings.failure, findings.shelf
    options, sign, comm = plan.survey.options, problem.sign, problem.rows.comm
    records, deflated = findings.records, findings.deflated
    choice = chosen_pairs(findings)
    if failure:
        verdict = Verdict(why_failed(plan, failure, problem.monitor.reason))
    else:
        verdict = on_root(comm, lambda: judge(plan, findings.history, deflated, records, choice, problem.horizon))
    outcomes = [*findings.history.settled, *([failure.outcome] if failure and failure.outcome else [])]
    selection, promise = choice.selection, promise_of(findings, outcomes, records)
    order, at_end = selection.order[::sign], selection.at_end[::sign]
    history = on_root(comm, lambda: history_of(findings, deflated, records, promise))
    chosen, in_order = choice.records[order], np.sort(order)
    # So that no residual is visibly above its radius.
    noise = replace(plan.spectrum, graded=False).rounding / 2
    radii = np.maximum(chosen["radius"], chosen["residual"] - noise if problem.has_norm else 0)
    pairs = np.empty(len(order), PAIR)
    pairs["value"], pairs["residual"], pairs["radius"] = sign * chosen["value"], chosen["residual"], radii
    pairs["at_end"], pairs["found_order"], deflated = (
        at_end,
        np.searchsorted(in_order, order),
        deflated.subset(in_order),
    )
    certificate = certify_pairs(problem, deflated, lambda: shelf.read(records[in_order]), promise)  # type: ignore[union-attr]
    notes = [*problem.given.matrix.notices, *plan.warnings, *findings.warnings, *choice.warnings, *verdict.cautions]
    if plan.survey.declined and name_asked_for(options):
        notes.append(f"The preconditioner was not used: {plan.survey.declined}.")
    certificate = replace(certificate, mu=finite(certificate.mu, sign))
    notes += cautions(plan, chosen, selection, certificate, promise.anorm)
    from_the_bottom = verdict.complete and sign > 0 and findings.history.ends[0] == -math.inf and len(records)
    request = replace(Request.of(options), lower=0.0) if choice.unstable else Request.of(options)
    return Summary(
        pairs=pairs,
        vectors=_vectors(findings, order),
        readings=None if findings.readings is None else findings.readings[order],
        sums=findings.sums,
        complete=verdict.complete,
        proven=verdict.proven,
        ends=(request.lower, request.upper),
        splits_cluster=selection.splits_cluster,
        below=_below(findings, choice.request, records["value"], chosen["value"]) if verdict.complete else None,
        spectrum_start=float(records["value"].min()) if from_the_bottom else None,
        warnings=notes if verdict.why_incomplete is None else [verdict.why_incomplete, *notes],
        certificate=certificate,
        overlaps=deflated.overlaps(),
        is_estimated=isinstance(deflated, SketchedPairs),
        tol=plan.method.accuracy.tol,
        anorm=plan.spectrum.anorm if problem.has_norm else None,
        scale=promise.anorm,
        plan=plan,
        history=history,
        windows=_windows(findings, chosen["value"]),
        work=findings.work,
        groups=findings.groups,
        layout=shelf.layout if isinstance(shelf, DeflationBasis) else "distributed",
        basis=max((outcome.basis for outcome in outcomes), default=0),
        degree=max((outcome.degree for outcome in outcomes if outcome.degree), default=None),
    )
