"""Joins the windows: all pairs in one set, with none twice and none out of true with another window's."""

from collections.abc import Callable

import numpy as np

from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.measurement import accepted_pairs_of, measure
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.deflation.refinement import ritz_vectors
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.agreement import on_root
from eed_mpi.transforms.building import build_transform

# Beyond this many flops on a rank, V̂ᵀR is not formed, and ‖E‖ and δ are bounded without it.
_CHEAP_PROJECTION = 1e9
_OVERLAP_SHARE = 0.4  # of the tolerance; μ − λ, which multiplies an overlap in the paper's test, is up to 2.5·Anorm
_LARGER_SCALE = 1e3


def _out_of_true(deflated: AcceptedPairs, ranks: Floats, allowed: float) -> Mask:
    """The pairs that overlap too much with those of the windows ranked before theirs."""
    overlaps = [np.linalg.norm(row[ranks < rank]) for row, rank in zip(deflated.gram, ranks, strict=True)]
    return np.array(overlaps) > allowed


def _orthogonalized(problem: Problem, basis: DeflationBasis, vectors: Floats, accuracy: Accuracy) -> Floats:
    """What is left of one window's vectors beside the basis's, as Ritz vectors. Collective.

    An overlap is at most (‖rᵢ‖ + ‖rⱼ‖)/|λᵢ − λⱼ|, so removing it adds no more than that to a residual.
    """
    # On a graded matrix, the slightest part of a much larger pair would swamp a small one.
    comparable = np.abs(basis.records["value"]) <= _LARGER_SCALE * accuracy.scale
    for _ in range(2):
        vectors -= problem.space.combine(problem.space.inner(basis.vectors, vectors).T * comparable, basis.vectors)
    return ritz_vectors(problem, vectors)


def stitch(
    problem: Problem, plan: Plan, basis: DeflationBasis, windows: list[Window], on_step: Callable[[], None]
) -> AcceptedPairs:
    """All pairs, in the basis's order. `windows` are those that its records name. Collective."""
    basis.activate(np.ones(basis.total, bool))
    cheap = 2 * int(problem.rows.counts.max()) * basis.total**2 <= _CHEAP_PROJECTION
    deflated = accepted_pairs_of(problem, basis, with_projection=cheap)
    scales = [plan.accuracy_in(window.lower, window.upper).scale for window in windows]
    ranks = np.argsort(np.argsort(scales, kind="stable"))[basis.records["window"]]
    allowed = _OVERLAP_SHARE * plan.method.accuracy.tol
    faulty = on_root(problem.rows.comm, lambda: _out_of_true(deflated, ranks, allowed))
    if not faulty.any():
        return deflated
    places = dict(zip(basis.records["order_found"].tolist(), range(basis.total), strict=True))
    vectors, records = basis.withdraw(faulty)
    deflated = deflated.subset(np.array([places[number] for number in basis.records["order_found"].tolist()], int))
    for number in sorted(set(records["window"].tolist()), key=lambda number: (scales[number], number)):
        window = windows[number]
        accuracy = plan.accuracy_in(window.lower, window.upper)
        kept = _orthogonalized(problem, basis, vectors[records["window"] == number], accuracy)
        if not len(kept):
            continue
        transform = build_transform(problem, plan, window, deflated.values, np.zeros(1)) if accuracy.graded else None
        basis.stage(len(kept))[:] = kept
        pairs, basis.window = measure(problem, basis, len(kept), accuracy, transform), number
        deflated = deflated.extended(pairs, np.arange(len(kept)))
        basis.keep(pairs, np.arange(len(kept)))
        on_step()
    return deflated
