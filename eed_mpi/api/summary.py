"""Turns a finished search into a certified result."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from eed_mpi.certificate import bounds
from eed_mpi.certificate.selection import Chosen, choose_pairs
from eed_mpi.certificate.verdict import Verdict, cautions, judge, why_failed
from eed_mpi.deflation.coordinator import recommended_mu
from eed_mpi.deflation.measurement import projected_residuals
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.options import frequencies
from eed_mpi.planning.outcomes import Outcome
from eed_mpi.planning.preconditioning import name_asked_for
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result
from eed_mpi.results.storage import FORMAT
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.versions import versions
from eed_mpi.search.findings import Findings
from eed_mpi.wording import for_the_caller

_WORK = ("applications", "block_steps", "probe_matvecs", "restarts", "factor_vectors_read", "basis_vectors_read")


def _finite(value: float | None, sign: int = 1) -> float | None:
    return sign * value if value is not None and math.isfinite(value) else None


def _promise(findings: Findings, outcomes: list[Outcome], records: Any) -> bounds.Promise:
    """On a graded matrix, Anorm gives way to the least scale on which the pairs pass the paper's test."""
    plan, values = findings.plan, records["value"]
    accuracy, forced = plan.method.accuracy, plan.request.mu
    scale, mu = accuracy.scale, outcomes[0].mu if outcomes else -math.inf
    if accuracy.graded and len(records):
        needed = max(np.abs(values).max(), 2 * records["residual"].max() / accuracy.tol)
        scales = (plan.accuracy_in(each.window.lower, each.window.upper).scale for each in outcomes)
        scale = float(max([min(plan.spectrum.scale, needed), *scales]))
    if len(records) and (accuracy.graded or len(outcomes) > 1 or math.isinf(mu)):
        mu = recommended_mu(
            float(values.min()), max([float(values.max()), *(each.window.upper for each in outcomes)]), scale
        )
    rounding = records["rounding"].max(initial=0)
    return bounds.Promise(mu if forced is None else forced, scale, accuracy.tol, rounding, findings.problem.has_norm)


def _history(
    findings: Findings, deflated: AcceptedPairs, records: Any, promise: bounds.Promise
) -> list[dict[str, Any]]:
    """`deflated` and `records` are in the order of deflation."""
    sign = findings.problem.sign
    steps, firsts, sizes = np.unique(records["step"], return_index=True, return_counts=True)
    rows: list[dict[str, Any]] = []
    for step, first, size, stability in zip(
        steps, firsts, sizes, bounds.stability_by_step(deflated, firsts + sizes, promise), strict=True
    ):
        row = {"step": len(rows) + 1, "pairs": int(size), "count": int(first + size)}
        farthest = sign * float(records["value"][first : first + size].max())
        rows.append(
            {**row, "eigenvalue": farthest, **findings.steps[step], "mu": sign * promise.mu, **asdict(stability)}
        )
    return rows


def _certify(
    problem: Problem, deflated: AcceptedPairs, vectors: Floats, found_order: Indices, promise: bounds.Promise
) -> Any:
    """`vectors` are in the result's order, and `deflated` in that of deflation. Collective."""
    residual_gram, values, found = None, deflated.values[found_order], np.argsort(found_order)
    if problem.has_norm and on_root(problem.rows.comm, lambda: bounds.needs_residual_gram(deflated)):
        residuals = np.empty_like(vectors)
        problem.fill_residuals(vectors, residuals, values)
        residual_gram = problem.space.project(problem.as_vectors(residuals), residuals)[np.ix_(found, found)]
        if deflated.projected is None:
            deflated = replace(deflated, projected=projected_residuals(problem, vectors, values)[np.ix_(found, found)])
    return on_root(problem.rows.comm, lambda: bounds.certify(deflated, promise, residual_gram))


def recertified(problem: Problem, result: Result) -> Result:
    """With one certificate for pairs that come from several searches. Collective."""
    scale, tol = result.summary["scale"], result.summary["tol"]
    order = np.argsort(result.found_order)
    vectors, values = problem.users.from_the_user(result.local_eigenvectors.T[order]), result.eigenvalues[order]
    measured = problem.space.inner(vectors, vectors), projected_residuals(problem, vectors, values)
    pairs = AcceptedPairs(values, result.residuals[order], *measured)
    mu = recommended_mu(float(values.min(initial=0)), float(values.max(initial=0)), scale)
    certificate = _certify(problem, pairs, vectors, np.arange(len(order)), bounds.Promise(mu, scale, tol))
    figures = {"assumptions": certificate.assumptions, "omega_by_pair": np.sqrt(np.cumsum(pairs.overlaps())).tolist()}
    return replace(result, summary=result.summary | asdict(certificate) | figures)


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
    return choose_pairs(
        findings.problem, findings.plan, None if findings.failure else findings.history, findings.factor
    )


def conclude(findings: Findings) -> Result:
    """The result, less its timings and the keys that only the caller knows. Collective."""
    problem, plan, factor = findings.problem, findings.plan, findings.factor
    matrix, mass, failure = problem.given.matrix, problem.given.mass, findings.failure
    options, sign, comm = plan.survey.options, problem.sign, problem.rows.comm
    by_serial = np.argsort(factor.all_records["serial"], kind="stable")
    records, deflated = factor.all_records[by_serial], findings.deflated.subset(by_serial)
    choice = chosen_pairs(findings)
    if failure:
        verdict = Verdict(why_failed(plan, failure, problem.monitor.reason))
    else:
        verdict = on_root(comm, lambda: judge(plan, findings.history, deflated, records, choice, problem.horizon))
    outcomes = [*findings.history.settled, *([failure.outcome] if failure and failure.outcome else [])]
    selection, promise = choice.selection, _promise(findings, outcomes, records)
    order, at_end = selection.order[::sign], selection.at_end[::sign]
    history = on_root(comm, lambda: _history(findings, deflated, records, promise))
    chosen, in_order = choice.records[order], np.sort(order)
    # So that no residual is visibly above its radius.
    noise = replace(plan.spectrum, graded=False).rounding / 2
    radii = np.maximum(chosen["radius"], (chosen["residual"] - noise) * problem.has_norm)
    values, found_order = sign * chosen["value"], np.searchsorted(in_order, order)
    vectors = factor.release(by_serial[order])
    deflated = deflated.subset(in_order)
    certificate = _certify(problem, deflated, vectors, found_order, promise)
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
        "factor": factor.layout,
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
    vectors = problem.users.for_the_user(vectors, factor.in_users_layout(len(vectors)))
    return Result(summary, *arrays, history, matrix.rows, vectors, None, matrix.numbering)
