"""The certificate of a finished search, and its growth step by step."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from eed_mpi.certificate import bounds
from eed_mpi.deflation.coordinator import recommended_mu
from eed_mpi.deflation.measurement import projected_residuals
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.planning.outcomes import Outcome
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result
from eed_mpi.runtime.agreement import on_root
from eed_mpi.search.findings import Findings


def promise_of(findings: Findings, outcomes: list[Outcome], records: Any) -> bounds.Promise:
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


def history_of(
    findings: Findings, deflated: bounds.Pairs, records: Any, promise: bounds.Promise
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


def certify_pairs(
    problem: Problem, deflated: bounds.Pairs, vectors: Floats, found_order: Indices, promise: bounds.Promise
) -> Any:
    """`vectors` are in the result's order, and `deflated` in that of deflation. Collective."""
    residual_gram, values, found = None, deflated.values[found_order], np.argsort(found_order)
    is_needed = problem.has_norm and on_root(problem.rows.comm, lambda: bounds.needs_residual_gram(deflated))
    if is_needed and isinstance(deflated, AcceptedPairs):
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
    certificate = certify_pairs(problem, pairs, vectors, np.arange(len(order)), bounds.Promise(mu, scale, tol))
    figures = {"assumptions": certificate.assumptions, "omega_by_pair": np.sqrt(np.cumsum(pairs.overlaps())).tolist()}
    return replace(result, summary=result.summary | asdict(certificate) | figures | {"omega_estimated": False})
