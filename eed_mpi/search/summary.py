"""Turns a finished search into a certified result."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from eed_mpi.certificate import bounds
from eed_mpi.deflation.coordinator import recommended_mu
from eed_mpi.deflation.measurement import projected_residuals
from eed_mpi.deflation.pairs import Ledger
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.operators.problem import Problem
from eed_mpi.options import frequencies
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.results.result import Result
from eed_mpi.results.storage import FIRST_FORMAT, LATEST_FORMAT
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.versions import versions
from eed_mpi.search.driver import Findings
from eed_mpi.search.selection import choose_pairs
from eed_mpi.search.verdict import cautions, judge

_WORK = ("applications", "probe_matvecs", "restarts", "factor_vectors_read", "basis_vectors_read")


def _finite(value: float | None, sign: int = 1) -> float | None:
    return sign * value if value is not None and math.isfinite(value) else None


def _promise(plan: Plan, records: Any, has_norm: bool) -> bounds.Promise:
    """On a graded matrix, Anorm gives way to the least scale on which the pairs pass the paper's test."""
    accuracy, forced = plan.accuracy, plan.setting.request.mu
    outcomes = [*plan.finished, *([plan.failed] if plan.failed else [])]
    scale, mu = accuracy.scale, outcomes[0].mu
    if accuracy.graded and len(records):
        needed = max(np.abs(records["value"]).max(), 2 * records["residual"].max() / accuracy.tol)
        scale = max(
            min(plan.setting.spectrum.scale, float(needed)), *(plan.accuracy_in(o.window).scale for o in outcomes)
        )
    if len(records) and (accuracy.graded or len(outcomes) > 1 or math.isinf(mu)):
        mu = recommended_mu(float(records["value"].min()), max(plan.ends[1], float(records["value"].max())), scale)
    return bounds.Promise(
        mu if forced is None else forced, scale, accuracy.tol, records["rounding"].max(initial=0), has_norm
    )


def _history(findings: Findings, ledger: Ledger, records: Any, promise: bounds.Promise) -> list[dict[str, Any]]:
    """`ledger` and `records` are in the order of deflation."""
    sign, (steps, firsts, sizes) = (
        findings.problem.sign,
        np.unique(records["step"], return_index=True, return_counts=True),
    )
    rows: list[dict[str, Any]] = []
    for step, first, size, stability in zip(
        steps, firsts, sizes, bounds.stability_by_step(ledger, firsts + sizes, promise), strict=True
    ):
        row = {"step": len(rows) + 1, "pairs": int(size), "count": int(first + size)}
        farthest = sign * float(records["value"][first : first + size].max())
        rows.append(
            {**row, "eigenvalue": farthest, **findings.steps[step], "mu": sign * promise.mu, **asdict(stability)}
        )
    return rows


def _certify(problem: Problem, ledger: Ledger, vectors: Floats, found_order: Indices, promise: bounds.Promise) -> Any:
    """`vectors` are in the result's order, and `ledger` in that of deflation. Collective."""
    residual_gram, values, found = None, ledger.values[found_order], np.argsort(found_order)
    if problem.has_norm and on_root(problem.rows.comm, lambda: bounds.needs_residual_gram(ledger)):
        residuals = np.empty_like(vectors)
        problem.fill_residuals(vectors, residuals, values)
        residual_gram = problem.project(problem.as_vectors(residuals), residuals)[np.ix_(found, found)]
        if ledger.projected is None:
            ledger = replace(ledger, projected=projected_residuals(problem, vectors, values)[np.ix_(found, found)])
    return on_root(problem.rows.comm, lambda: bounds.certify(ledger, promise, residual_gram))


def _windows(plan: Plan, values: Floats, sign: int) -> list[dict[str, Any]]:
    """The finished windows, trimmed to each other and to the request, and how many of the `values` each holds."""
    request, rows = plan.setting.request, []
    outcomes = sorted(plan.finished, key=lambda outcome: outcome.window.upper)
    covered = -math.inf
    for outcome in outcomes:
        window, last = outcome.window, outcome is outcomes[-1] and plan.complete
        count = int(
            np.sum(
                (values > (covered if plan.complete else max(covered, window.lower)))
                & (last | (values <= window.upper))
            )
        )
        lower, upper = (
            min(max(end, request.lower), request.upper) for end in (max(covered, window.lower), window.upper)
        )
        edges = (_finite(lower, sign), _finite(upper, sign))[::sign]
        how = {"transform": window.transform, "seconds": outcome.seconds, "proven": outcome.expected is not None}
        rows.append({"lower": edges[0], "upper": edges[1], "count": count, **how})
        covered = window.upper
    return rows[::sign]


def _below(findings: Findings, request: Request, values: Floats, chosen: Floats) -> int | None:
    """How many eigenvalues of A lie under the returned ones, or under the empty interval."""
    first = min(findings.plan.finished, key=lambda outcome: outcome.window.lower)
    counted = 0 if first.window.lower == -math.inf else first.below
    if counted is None or first.window.lower >= first.window.upper:
        return None
    skipped = (values > first.window.lower) & (values < chosen.min(initial=math.inf if len(chosen) else request.lower))
    under = counted + int(skipped.sum())
    return under if findings.problem.sign > 0 else findings.problem.dimension - under - len(chosen)


def conclude(findings: Findings) -> Result:
    """The result, less its timings and the keys that only the caller knows. Collective."""
    problem, plan, factor = findings.problem, findings.plan, findings.factor
    (matrix, mass), options, sign, comm = (
        (problem.given.matrix, problem.given.mass),
        plan.setting.options,
        problem.sign,
        problem.rows.comm,
    )
    by_serial = np.argsort(factor.all_records["serial"], kind="stable")
    records, ledger = factor.all_records[by_serial], findings.ledger.subset(by_serial)
    choice = choose_pairs(findings)
    selection = choice.selection
    verdict = on_root(comm, lambda: judge(plan, ledger, records, choice, problem))
    order, at_end, promise = (
        selection.order[::sign],
        selection.at_end[::sign],
        _promise(plan, records, problem.has_norm),
    )
    history = on_root(comm, lambda: _history(findings, ledger, records, promise))
    chosen, deflated = choice.records[order], np.sort(order)
    # So that no residual is visibly above its radius.
    noise = replace(plan.setting.spectrum, graded=False).rounding / 2
    radii = np.maximum(chosen["radius"], (chosen["residual"] - noise) * problem.has_norm)
    values, found_order, vectors = (
        sign * chosen["value"],
        np.searchsorted(deflated, order),
        factor.release(by_serial[order]),
    )
    ledger = ledger.subset(deflated)
    certificate = _certify(problem, ledger, vectors, found_order, promise)
    certificate = replace(certificate, mu=_finite(certificate.mu, sign))
    notes = [*matrix.notices, *plan.warnings, *findings.warnings, *choice.warnings, *verdict.cautions]
    notes += cautions(plan, chosen, selection, certificate, promise.anorm)
    outcomes = [*plan.finished, *([plan.failed] if plan.failed else [])]
    degree = max((outcome.degree for outcome in outcomes if outcome.degree), default=None)
    from_the_bottom = verdict.complete and sign > 0 and plan.ends[0] == -math.inf and len(records)
    request = replace(Request.of(options), lower=0.0) if choice.unstable else Request.of(options)
    later = (options.near is not None, options.largest, mass is not None, matrix.normalized, problem.is_complex)
    summary = {
        "format_version": LATEST_FORMAT if any(later) else FIRST_FORMAT,
        "status": "complete" if verdict.complete else "incomplete",
        "matrix": matrix.name,
        "mass": None if mass is None else mass.name,
        "laplacian": matrix.laplacian,
        "normalized": matrix.normalized,
        "scalar": "complex" if problem.is_complex else "real",
        "symmetrize": matrix.symmetrized,
        "n": matrix.rows.n,
        "nnz": matrix.nnz,
        "ranks": comm.size,
        "groups": plan.setting.groups,
        "partitioner": problem.given.reordering and problem.given.reordering.method,
        "lower": _finite(request.lower),
        "upper": _finite(request.upper),
        "requested_count": options.count,
        "near": None if options.near is None else request.near,
        "hertz": options.hertz,
        "largest": options.largest,
        "count": len(values),
        "eigenvalues": values.tolist(),
        "frequencies": frequencies(values).tolist() if options.hertz else None,
        "error_radii": radii.tolist(),
        "at_end": np.flatnonzero(at_end).tolist(),
        "splits_cluster": selection.splits_cluster,
        "below": _below(findings, choice.request, records["value"], chosen["value"]) if verdict.complete else None,
        "spectrum_start": float(records["value"].min()) if from_the_bottom else None,
        "tol": plan.accuracy.tol,
        "anorm": plan.setting.spectrum.anorm if problem.has_norm else None,
        "scale": promise.anorm,
        **asdict(certificate),
        "omega_by_pair": np.sqrt(np.cumsum(ledger.overlaps())).tolist(),
        "assumptions": certificate.assumptions,
        "completeness": {
            "method": "inertia" if plan.counting else "probe",
            "proven": verdict.proven,
            "reason": plan.no_count_reason,
        },
        "transform": plan.transform,
        "transform_reason": f"degree {degree}; {plan.reason}" if degree else plan.reason,
        "windows": _windows(plan, chosen["value"], sign),
        "kernel": problem.operator.name,
        "factor": factor.layout,
        "ncv": max(outcome.basis for outcome in outcomes),
        "seed": options.seed,
        "steps": len(history),
        "matvecs": findings.work["matvecs"],
        "resumed": findings.work["resumed"],
        "work": {"degree": degree, **{name: findings.work[name] for name in _WORK}},
        "warnings": notes if verdict.complete else [verdict.why_incomplete, *notes],
        "versions": versions(),
    }
    arrays = (values, chosen["residual"].copy(), radii, at_end.copy(), found_order)
    vectors = problem.for_the_user(vectors, factor.in_users_layout(len(vectors)))
    return Result(summary, *arrays, history, matrix.rows, vectors, None, matrix.numbering)
