"""Turns a finished search into a certified result, and says in words what the user should know of it."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from eed_mpi.api.search import Search
from eed_mpi.certificate import bounds, ends
from eed_mpi.deflation.pairs import Ending, Ledger
from eed_mpi.deflation.refinement import fill_residuals
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options
from eed_mpi.results.result import Result
from eed_mpi.results.storage import FORMAT_VERSION
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.versions import versions

_COARSE_TOLERANCE = 0.02  # of the interval's width


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _why_incomplete(search: Search, stop_reason: str) -> str:
    coordinator = search.coordinator
    expected = coordinator.target.expected
    if search.ending is Ending.INTERRUPTED:
        return f"Stopped by {stop_reason}."
    tally = "" if expected is None else f" The inertia count is {expected}, and {coordinator.found} were found."
    if search.ending is Ending.MISMATCH:
        return f"The count and the search disagree.{tally} Try a tighter --tol, or another --seed."
    return (
        f"The solve stalled: no further pair reached --tol {coordinator.tol:g} under the transform "
        f"{search.planner.transform.name}.{tally} Try a looser --tol, another --transform or a larger --ncv."
    )


def _cautions(
    search: Search, options: Options, selection: ends.Selection, certificate: bounds.Certificate
) -> list[str]:
    cautions, coordinator, width = [], search.coordinator, search.planner.detail
    residual = coordinator.tol * search.planner.spectrum.anorm
    if options.tol is not None and residual > _COARSE_TOLERANCE * width > coordinator.rounding:
        cautions.append(
            f"--tol {options.tol:g} cannot resolve the interval: it allows residuals of {residual:.3g} where the "
            f"eigenvalues span {width:.3g}. Read the error radii, or drop --tol to have it chosen."
        )
    elif len(selection.order) > selection.at_end.sum() and coordinator.rounding > _COARSE_TOLERANCE * width:
        cautions.append("Rounding cannot resolve an interval this narrow beside ‖A‖. Read the error radii.")
    if not certificate.stable:
        cautions.append(bounds.instability_warning(certificate, coordinator.anorm))
    if selection.splits_cluster:
        cautions.append(
            f"--count {options.count} splits a cluster: the next eigenvalue equals the last one within their error "
            "radii. Use --upper to get the whole cluster."
        )
    elif flagged := int(selection.at_end.sum()):
        cautions.append(f"Eigenvalues within their error radius of an end of the interval are included: {flagged}.")
    return cautions


def _certify(search: Search, ledger: Ledger, vectors: Floats, ranks_found: Any) -> bounds.Certificate:
    """`vectors` ascend, and `ledger` is in the order of deflation. Collective."""
    coordinator, rows = search.coordinator, search.operator.rows
    residual_gram = None
    if on_root(rows.comm, lambda: bounds.needs_residual_gram(ledger)):
        residuals = np.empty(vectors.shape)
        fill_residuals(search.planner.operator, vectors, residuals, ledger.values[ranks_found])
        found = np.argsort(ranks_found)
        residual_gram = rows.inner(residuals, residuals)[np.ix_(found, found)]
    return on_root(
        rows.comm, lambda: bounds.certify(ledger, coordinator.mu, coordinator.anorm, coordinator.tol, residual_gram)
    )


def conclude(
    search: Search, matrix: Matrix | MatrixFree, options: Options, history: list[dict[str, Any]], stop_reason: str
) -> Result:
    """The result, less its timings and the keys that only the caller knows. Collective."""
    coordinator, planner = search.coordinator, search.planner
    selection = ends.select(coordinator.ledger.values, search.radii, options)
    order, deflated = selection.order, np.sort(selection.order)
    values, found_order = coordinator.ledger.values[order], np.searchsorted(deflated, order)
    vectors = search.factor.release(order)
    certificate = _certify(search, coordinator.ledger.subset(deflated), vectors, found_order)
    warnings = [*matrix.notices, *search.warnings, *_cautions(search, options, selection, certificate)]
    summary = {
        "format_version": FORMAT_VERSION,
        "status": "complete" if search.complete else "incomplete",
        "matrix": matrix.name,
        "laplacian": matrix.laplacian,
        "symmetrize": matrix.symmetrized,
        "n": matrix.rows.n,
        "nnz": matrix.nnz,
        "ranks": matrix.rows.comm.size,
        "lower": _finite(options.lower),
        "upper": _finite(options.upper),
        "requested_count": options.count,
        "count": len(values),
        "eigenvalues": values.tolist(),
        "error_radii": search.radii[order].tolist(),
        "at_end": np.flatnonzero(selection.at_end).tolist(),
        "splits_cluster": selection.splits_cluster,
        "spectrum_start": float(coordinator.ledger.values.min())
        if search.complete and len(coordinator.ledger)
        else None,
        "tol": coordinator.tol,
        "anorm": planner.spectrum.anorm,
        **asdict(certificate),
        "assumptions": certificate.assumptions,
        "completeness": {
            "method": "probe" if search.counter is None else "inertia",
            "proven": search.proven,
            "reason": search.no_count_reason,
        },
        "transform": planner.transform.name,
        "transform_reason": planner.reason,
        "kernel": planner.operator.name,
        "factor": search.factor.layout,
        "ncv": search.krylov.basis,
        "seed": options.seed,
        "steps": len(history),
        "matvecs": planner.products,
        "work": {
            "degree": getattr(planner.transform, "degree", None),
            "applications": search.operator.applications,
            "restarts": search.krylov.restarts,
            "factor_vectors_read": search.operator.vectors_read,
            "basis_vectors_read": search.krylov.vectors_read,
        },
        "warnings": warnings if search.complete else [_why_incomplete(search, stop_reason), *warnings],
        "versions": versions(),
    }
    residuals = coordinator.ledger.residuals[order]
    return Result(
        summary, values, residuals, search.radii[order], selection.at_end, found_order, history, matrix.rows, vectors
    )
