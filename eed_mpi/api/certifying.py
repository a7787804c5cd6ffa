"""The certificate of a finished search, and its growth step by step."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from eed_mpi.api.summary import Summary
from eed_mpi.certificate import bounds
from eed_mpi.certificate.bounds import Certificate
from eed_mpi.certificate.sketch import SketchedPairs
from eed_mpi.deflation.coordinator import recommended_mu
from eed_mpi.deflation.measurement import projected_residuals
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Outcome
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.agreement import on_root
from eed_mpi.search.joining import Findings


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
    sign, is_first = findings.problem.sign, np.ones(len(records), bool)
    is_first[1:] = records[["task", "step"]][1:] != records[["task", "step"]][:-1]
    sizes = np.diff(firsts := np.flatnonzero(is_first), append=len(records))
    rows: list[dict[str, Any]] = []
    for first, size, stability in zip(
        firsts, sizes, bounds.stability_by_step(deflated, firsts + sizes, promise), strict=True
    ):
        row = {"step": len(rows) + 1, "pairs": int(size), "count": int(first + size)}
        farthest = sign * float(records["value"][first : first + size].max())
        work = {name: records[name][first].item() for name in ("matvecs", "seconds")}
        rows.append({**row, "eigenvalue": farthest, **work, "mu": sign * promise.mu, **asdict(stability)})
    return rows


def certify_pairs(
    problem: Problem, pairs: bounds.Pairs, read: Callable[[], Floats], promise: bounds.Promise
) -> Certificate:
    """`read` gives their vectors, in the same order. Collective."""
    residual_gram = None
    is_needed = problem.has_norm and on_root(problem.rows.comm, lambda: bounds.needs_residual_gram(pairs))
    if is_needed and isinstance(pairs, AcceptedPairs):
        problem.fill_residuals(vectors := read(), residuals := np.empty_like(vectors), pairs.values)
        residual_gram = problem.project_residuals(problem.as_vectors(residuals), residuals)
        if pairs.projected is None:
            pairs = replace(pairs, projected=projected_residuals(problem, vectors, pairs.values))
    return on_root(problem.rows.comm, lambda: bounds.certify(pairs, promise, residual_gram))


def recertified(problem: Problem, summary: Summary) -> Summary:
    """With one certificate for pairs that come from several searches. It is exact if they are in memory. Collective."""
    order = np.argsort(summary.pairs["found_order"])
    values, residuals, vectors = summary.values[order], summary.pairs["residual"][order], np.empty(0)
    pairs: bounds.Pairs = SketchedPairs(values, residuals, summary.overlaps)
    if summary.vectors is not None and summary.vectors.stored is None:
        vectors = problem.users.from_the_user(summary.vectors.read(order))
        measured = problem.space.inner(vectors, vectors), projected_residuals(problem, vectors, values)
        pairs = AcceptedPairs(values, residuals, *measured)
    mu = recommended_mu(float(values.min(initial=0)), float(values.max(initial=0)), summary.scale)
    certificate = certify_pairs(problem, pairs, lambda: vectors, bounds.Promise(mu, summary.scale, summary.tol))
    is_estimated = isinstance(pairs, SketchedPairs)
    return replace(summary, certificate=certificate, overlaps=pairs.overlaps(), is_estimated=is_estimated)
