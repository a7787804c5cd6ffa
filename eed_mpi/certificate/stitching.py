"""Joins the windows: one ledger for all pairs, with no pair twice and none out of true with another window's."""

from collections.abc import Callable

import numpy as np

from eed_mpi.deflation.factor import Factor
from eed_mpi.deflation.measurement import ledger_of, measure
from eed_mpi.deflation.pairs import Ledger
from eed_mpi.deflation.refinement import rayleigh_ritz
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.operators.problem import Problem
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.plan import Plan, Window
from eed_mpi.runtime.agreement import on_root
from eed_mpi.transforms.building import build_transform

# Beyond this many flops on a rank, V̂ᵀR is left out of the ledger, and ‖E‖ and δ are bounded without it.
_CHEAP_PROJECTION = 1e9
_OVERLAP_SHARE = 0.4  # of the tolerance; μ − λ, which multiplies an overlap in the paper's test, is up to 2.5·Anorm
_LARGER_SCALE = 1e3


def _out_of_true(ledger: Ledger, ranks: Floats, allowed: float) -> Mask:
    """The pairs that overlap too much with those of the windows ranked before theirs."""
    overlaps = [np.linalg.norm(row[ranks < rank]) for row, rank in zip(ledger.gram, ranks, strict=True)]
    return np.array(overlaps) > allowed


def _orthogonalized(problem: Problem, factor: Factor, vectors: Floats, accuracy: Accuracy) -> Floats:
    """What is left of one window's vectors beside the factor's, as Ritz vectors. Collective.

    An overlap is at most (‖rᵢ‖ + ‖rⱼ‖)/|λᵢ − λⱼ|, so removing it adds no more than that to a residual.
    """
    # On a graded matrix, the slightest part of a much larger pair would swamp a small one.
    comparable = np.abs(factor.records["value"]) <= _LARGER_SCALE * accuracy.scale
    for _ in range(2):
        vectors -= problem.combine(problem.inner(factor.vectors, vectors).T * comparable, factor.vectors)
    products = np.empty_like(vectors)
    problem.fill_residuals(vectors, products, np.zeros(len(vectors)))
    gram, energy = problem.inner(vectors, vectors), problem.project(vectors, products)
    return problem.combine(on_root(problem.rows.comm, lambda: rayleigh_ritz(gram, energy)).T, vectors)


def stitch(problem: Problem, plan: Plan, factor: Factor, windows: list[Window], on_step: Callable[[], None]) -> Ledger:
    """The ledger of all pairs, in the factor's order. `windows` are those that its records name. Collective."""
    factor.activate(np.ones(factor.total, bool))
    cheap = 2 * int(problem.rows.counts.max()) * factor.total**2 <= _CHEAP_PROJECTION
    ledger = ledger_of(problem, factor, with_projection=cheap)
    scales = [plan.accuracy_in(window).scale for window in windows]
    ranks = np.argsort(np.argsort(scales, kind="stable"))[factor.records["window"]]
    allowed = _OVERLAP_SHARE * plan.accuracy.tol
    faulty = on_root(problem.rows.comm, lambda: _out_of_true(ledger, ranks, allowed))
    if not faulty.any():
        return ledger
    places = dict(zip(factor.records["serial"].tolist(), range(factor.total), strict=True))
    vectors, records = factor.withdraw(faulty)
    ledger = ledger.subset(np.array([places[serial] for serial in factor.records["serial"].tolist()], int))
    for number in sorted(set(records["window"].tolist()), key=lambda number: (scales[number], number)):
        window, accuracy = windows[number], plan.accuracy_in(windows[number])
        kept = _orthogonalized(problem, factor, vectors[records["window"] == number], accuracy)
        if not len(kept):
            continue
        transform = build_transform(problem, plan, window, ledger.values, np.zeros(1)) if accuracy.graded else None
        factor.stage(len(kept))[:] = kept
        pairs, factor.window = measure(problem, factor, len(kept), accuracy, transform), number
        ledger = ledger.extended(pairs, np.arange(len(kept)))
        factor.keep(pairs, np.arange(len(kept)))
        on_step()
    return ledger
