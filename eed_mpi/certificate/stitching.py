"""Joins the windows: all pairs in one set, with none twice and none out of true with another window's."""

import numpy as np

from eed_mpi.certificate.bounds import Pairs
from eed_mpi.certificate.sketch import SketchedPairs, sketched_overlaps
from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.measurement import accepted_pairs_of, measure
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.deflation.refinement import ritz_vectors
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.planning.accuracy import USUAL_TOL, Accuracy
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.agreement import on_root
from eed_mpi.transforms.building import build_transform

# Beyond this many flops on a rank, V̂ᵀR is not formed, and ‖E‖ and δ are bounded without it.
_CHEAP_PROJECTION = 1e9
_OVERLAP_SHARE = 0.4  # of the tolerance; μ − λ, which multiplies an overlap in the paper's test, is up to 2.5·Anorm
_LARGER_SCALE = 1e3
_LEAST_SKETCHED = (200, 4e9)  # pairs, and the rows times their square, below which the Gram matrix costs little
_LARGEST_SKETCHED_OMEGA = 1e-4  # so that a pair that is there twice cannot pass for a slight overlap


def _out_of_true(deflated: AcceptedPairs, ranks: Floats, allowed: float) -> Mask:
    """The pairs that overlap too much with those of the windows ranked before theirs."""
    overlaps = [np.linalg.norm(row[ranks < rank]) for row, rank in zip(deflated.gram, ranks, strict=True)]
    return np.array(overlaps) > allowed


def _orthogonalized(problem: Problem, basis: DeflationBasis, vectors: Floats, accuracy: Accuracy) -> Floats:
    """What is left of one window's vectors beside the basis's, as Ritz vectors. Collective.

    An overlap is at most (‖rᵢ‖ + ‖rⱼ‖)/|λᵢ − λⱼ|, so removing it adds no more than that to a residual.
    """
    # On a graded matrix, the slightest part of a much larger pair would swamp a small one.
    comparable, known = np.abs(basis.all_records["value"]) <= _LARGER_SCALE * accuracy.scale, basis.all_vectors
    for _ in range(2):
        vectors -= problem.space.combine(problem.space.inner(known, vectors).T * comparable, known)
    return ritz_vectors(problem, vectors)


def _all_pairs(problem: Problem, basis: DeflationBasis) -> AcceptedPairs:
    """Collective."""
    basis.activate(np.ones(basis.total, bool))
    cheap = 2 * int(problem.rows.counts.max()) * basis.total**2 <= _CHEAP_PROJECTION
    return accepted_pairs_of(problem, basis, with_projection=cheap)


def _sketch(problem: Problem, basis: DeflationBasis, seed: int) -> SketchedPairs:
    """Collective."""
    records = basis.all_records.copy()
    return SketchedPairs(records["value"], records["residual"], sketched_overlaps(problem, basis.all_vectors, seed))


def _mend(
    problem: Problem, plan: Plan, basis: DeflationBasis, windows: list[Window], among: AcceptedPairs, allowed: float
) -> int:
    """Those of the active pairs that are out of true. Returns the steps that this has added. Collective."""
    scales = [plan.accuracy_in(window.lower, window.upper).scale for window in windows]
    ranks = np.argsort(np.argsort(scales, kind="stable"))[basis.records["window"]]
    faulty = on_root(problem.rows.comm, lambda: _out_of_true(among, ranks, allowed))
    if not faulty.any():
        return 0
    (vectors, records), before = basis.withdraw(np.r_[np.zeros(basis.total - basis.count, bool), faulty]), basis.steps
    for number in sorted(set(records["window"].tolist()), key=lambda number: (scales[number], number)):
        window, values = windows[number], basis.all_records["value"]
        accuracy = plan.accuracy_in(window.lower, window.upper)
        kept = _orthogonalized(problem, basis, vectors[records["window"] == number], accuracy)
        if not len(kept):
            continue
        transform = build_transform(problem, plan, window, values, np.zeros(1)) if accuracy.graded else None
        basis.activate(np.zeros(basis.total, bool))  # their overlaps are measured later
        basis.stage(len(kept))[:], basis.window = kept, number
        basis.keep(measure(problem, basis, len(kept), accuracy, transform), np.arange(len(kept)))
    return basis.steps - before


def stitch(problem: Problem, plan: Plan, basis: DeflationBasis, windows: list[Window]) -> tuple[Pairs, int]:
    """All pairs in the basis's order, and the steps that were added. `windows` are those of its records. Collective."""
    options, tol, steps = plan.survey.options, plan.method.accuracy.tol, 0
    if basis.total >= _LEAST_SKETCHED[0] and problem.rows.n * basis.total**2 >= _LEAST_SKETCHED[1]:
        # A tolerance that we have tightened is there to resolve the values. The vectors need no more than the usual.
        asked = options.tol or max(tol, min(USUAL_TOL, plan.request.loosest_tol))
        allowed, sketch = _OVERLAP_SHARE * asked, _sketch(problem, basis, options.seed)
        if sketch.squares.max() > 2 * allowed**2:
            basis.activate(sketched_overlaps(problem, basis.all_vectors, options.seed, basis.total) > allowed**2 / 2)
            suspects = accepted_pairs_of(problem, basis, with_projection=False)
            steps = _mend(problem, plan, basis, windows, suspects, allowed)
            sketch = _sketch(problem, basis, options.seed + 1)
        if sketch.omega <= _LARGEST_SKETCHED_OMEGA:
            return sketch, steps
    deflated = _all_pairs(problem, basis)
    more = _mend(problem, plan, basis, windows, deflated, _OVERLAP_SHARE * tol)
    return _all_pairs(problem, basis) if more or basis.total != len(deflated) else deflated, steps + more
