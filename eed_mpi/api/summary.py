"""Puts a finished search and its certificate into a result's summary."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from eed_mpi.api.certifying import certify_pairs, history_of, promise_of
from eed_mpi.certificate.selection import Chosen, choose_pairs
from eed_mpi.certificate.sketch import SketchedPairs
from eed_mpi.certificate.verdict import Verdict, cautions, judge, why_failed
from eed_mpi.deflation.next_vectors import keep_surplus
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import frequencies
from eed_mpi.planning.preconditioning import name_asked_for
from eed_mpi.planning.request import Request
from eed_mpi.results.result import Result
from eed_mpi.results.storage import FORMAT
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.versions import versions
from eed_mpi.search.findings import Findings
from eed_mpi.wording import for_the_caller

_WORK = ("applications", "block_steps", "probe_matvecs", "restarts", "factor_vectors_read", "basis_vectors_read")


def _finite(value: float | None, sign: int = 1) -> float | None:
    return sign * value if value is not None and math.isfinite(value) else None


def _windows(findings: Findings, values: Floats) -> list[dict[str, Any]]:
    """The settled windows, trimmed to each other and to the request, and how many of the `values` each holds."""
    request, sign, complete = findings.plan.request, findings.problem.sign, not findings.failure
    outcomes, rows, covered = sorted(findings.history.settled, key=lambda outcome: outcome.window.upper), [], -math.inf
    for outcome in outcomes:
        window, start = outcome.window, max(covered, outcome.window.lower)
        held = (values > (covered if complete else start)) & (
            (complete and outcome is outcomes[-1]) | (values <= window.upper)
        )
        lower, upper = [_finite(min(max(end, request.lower), request.upper), sign) for end in (start, window.upper)][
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
    return choose_pairs(findings.problem, findings.plan, None if findings.failure else findings.history, findings.basis)


def conclude(findings: Findings) -> Result:
    """The result, less its timings and the keys that only the caller knows. Collective."""
    problem, plan, basis = findings.problem, findings.plan, findings.basis
    matrix, mass, failure = problem.given.matrix, problem.given.mass, findings.failure
    options, sign, comm = plan.survey.options, problem.sign, problem.rows.comm
    by_order_found = np.argsort(basis.all_records["order_found"], kind="stable")
    records, deflated = basis.all_records[by_order_found], findings.deflated.subset(by_order_found)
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
    values, found_order = sign * chosen["value"], np.searchsorted(in_order, order)
    if plan.request.count and plan.request.from_the_bottom and not plan.method.inverts_first:
        keep_surplus(problem.given.setup, basis, by_order_found[order])
    vectors = basis.release(by_order_found[order])
    deflated = deflated.subset(in_order)
    certificate = certify_pairs(problem, deflated, vectors, found_order, promise)
    certificate = replace(certificate, mu=_finite(certificate.mu, sign))
    notes = [*matrix.notices, *plan.warnings, *findings.warnings, *choice.warnings, *verdict.cautions]
    if plan.survey.declined and name_asked_for(options):
        notes.append(f"The preconditioner was not used: {plan.survey.declined}.")
    notes += cautions(plan, chosen, selection, certificate, promise.anorm)
    degree = max((outcome.degree for outcome in outcomes if outcome.degree), default=None)
    from_the_bottom = verdict.complete and sign > 0 and findings.history.ends[0] == -math.inf and len(records)
    request = replace(Request.of(options), lower=0.0) if choice.unstable else Request.of(options)
    summary = {
        "format_version": FORMAT,
        "status": "complete" if verdict.complete else "incomplete",
        "matrix": matrix.name,
        "mass": None if mass is None else mass.name,
        "buckling": None,
        "drop_fixed": bool(options.drop_fixed),
        "fixed_rows": matrix.fixed_rows if isinstance(matrix, Matrix) else 0,
        "laplacian": matrix.laplacian,
        "normalized": matrix.normalized,
        "scalar": "complex" if problem.is_complex else "real",
        "symmetrize": matrix.symmetrized,
        "n": matrix.rows.n,
        "nnz": matrix.nnz,
        "ranks": comm.size,
        "groups": findings.groups,
        "partitioner": (problem.given.reordering and problem.given.reordering.method) or None,
        "lower": _finite(request.lower),
        "upper": _finite(request.upper),
        "requested_count": options.count,
        "near": None if options.near is None else request.near,
        "hertz": options.hertz,
        "near_in_hertz": options.hertz and options.near is not None,
        "largest": options.largest,
        "count": len(values),
        "eigenvalues": values.tolist(),
        "frequencies": frequencies(values).tolist() if options.hertz else None,
        "error_radii": radii.tolist(),
        "effective_mass": None,
        "axes": None,
        "at_end": np.flatnonzero(at_end).tolist(),
        "splits_cluster": selection.splits_cluster,
        "below": _below(findings, choice.request, records["value"], chosen["value"]) if verdict.complete else None,
        "spectrum_start": float(records["value"].min()) if from_the_bottom else None,
        "tol": plan.method.accuracy.tol,
        "anorm": plan.spectrum.anorm if problem.has_norm else None,
        "scale": promise.anorm,
        **asdict(certificate),
        "omega_by_pair": np.sqrt(np.cumsum(deflated.overlaps())).tolist(),
        "omega_estimated": isinstance(deflated, SketchedPairs),
        "assumptions": certificate.assumptions,
        "completeness": {
            "method": "inertia" if plan.counting else "probe",
            "proven": verdict.proven,
            "reason": for_the_caller(plan.why_probed or ""),
        },
        "transform": plan.method.transform,
        "transform_reason": f"degree {degree}; {plan.method.reason}" if degree else plan.method.reason,
        "preconditioner": plan.method.preconditioner,
        "windows": _windows(findings, chosen["value"]),
        "kernel": problem.operator.name,
        "factor": basis.layout,
        "ncv": max((outcome.basis for outcome in outcomes), default=0),
        "seed": options.seed,
        "steps": len(history),
        "matvecs": findings.work["matvecs"],
        "factorizations": findings.work["factorizations"],
        "resumed": findings.work["resumed"],
        "started": 0,
        "work": {"degree": degree, **{name: findings.work[name] for name in _WORK}},
        "warnings": notes if verdict.complete else [verdict.why_incomplete, *notes],
        "versions": versions(),
    }
    arrays = (values, chosen["residual"].copy(), radii, at_end.copy(), found_order)
    vectors = problem.users.for_the_user(vectors, basis.in_users_layout(len(vectors)))
    return Result(summary, *arrays, history, matrix.rows, vectors, None, matrix.numbering)
