"""Joins the windows: all pairs in one set, with none twice and none out of true with another window's."""

from typing import Any

import numpy as np

from eed_mpi.certificate.bounds import Pairs
from eed_mpi.certificate.sketch import Sketch, SketchedPairs
from eed_mpi.deflation.basis import Shelf, blocks_on, note_measures
from eed_mpi.deflation.measurement import accepted_pairs_of, measure
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.deflation.refinement import ritz_vectors
from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.planning.accuracy import USUAL_TOL
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.problem import Problem
from eed_mpi.transforms.building import build_transform

# Beyond this many flops on a rank, V̂ᵀR is not formed, and ‖E‖ and δ are bounded without it.
_CHEAP_PROJECTION = 1e9
_OVERLAP_SHARE = 0.4  # of the tolerance; μ − λ, which multiplies an overlap in the paper's test, is up to 2.5·Anorm
_LARGER_SCALE = 1e3
_SLIGHT = 1e-4  # an overlap that one projection removes
LARGEST_SKETCHED_OMEGA = 0.1  # so that a pair that is there twice cannot pass for a slight overlap


def _allowed_in_a_sketch(plan: Plan) -> float:
    """A tolerance that we have tightened is there to resolve the values. The vectors need no more than the usual."""
    usual = max(plan.method.accuracy.tol, min(USUAL_TOL, plan.request.loosest_tol))
    return _OVERLAP_SHARE * (plan.survey.options.tol or usual)


def shows_a_fault(plan: Plan, squares: Any) -> bool:
    """Whether a sketch has seen too large an overlap."""
    return bool(np.max(squares, initial=0) > 2 * _allowed_in_a_sketch(plan) ** 2)


def _windows(plan: Plan, records: Any) -> list[tuple[Window, Indices]]:
    """Each with the places of its pairs. Those on the finest scale come first, since they must not be changed."""
    spans, numbers = np.unique(records[["lower", "upper", "task"]], return_inverse=True)
    places = [np.flatnonzero(numbers == number) for number in range(len(spans))]
    windows = [(Window(span[0], span[1], len(own)), own) for span, own in zip(spans.tolist(), places, strict=True)]
    return sorted(windows, key=lambda each: plan.accuracy_in(each[0].lower, each[0].upper).scale)


def _remove_parts(problem: Problem, vectors: Floats, shelf: Shelf, others: Any) -> Floats:
    """Those along the other pairs, in place. Returns their lengths. Collective."""
    space, squares = problem.space, np.zeros(len(vectors))
    weighed = space.weigh_all(vectors)
    for _, known in blocks_on(shelf, others):
        overlaps = space.project(known, weighed)
        squares += np.sum(np.abs(overlaps) ** 2, axis=0)
        space.subtract(overlaps.T, known, vectors)
    return problem.rows.agreed(np.sqrt(squares))


def _mended(problem: Problem, plan: Plan, shelf: Shelf, records: Any, suspects: Mask, allowed: float) -> Any:
    """The records that are left once each window's suspects are orthogonal to those before them. Collective.

    An overlap is at most (‖rᵢ‖ + ‖rⱼ‖)/|λᵢ − λⱼ|, so removing it adds no more than that to a residual.
    """
    records, is_done, is_left = records.copy(), np.zeros(len(records), bool), np.ones(len(records), bool)
    for window, places in _windows(plan, records):
        places, accuracy = places[suspects[places]], plan.accuracy_in(window.lower, window.upper)
        # On a graded matrix, the slightest part of a much larger pair would swamp a small one.
        others = records[is_done & is_left & (np.abs(records["value"]) <= _LARGER_SCALE * accuracy.scale)]
        is_done[places] = True
        if not (len(places) and len(others)):
            continue
        lengths = _remove_parts(problem, vectors := np.array(shelf.read(records[places])), shelf, others)
        if not len(places := places[lengths > allowed]):
            continue
        vectors = vectors[lengths > allowed]
        if lengths.max() > _SLIGHT:
            _remove_parts(problem, vectors, shelf, others)
        vectors = ritz_vectors(problem, vectors)
        is_left[places[len(vectors) :]], fresh = False, records[places[: len(vectors)]]
        if len(vectors):
            inverse = build_transform(problem, plan, window, others["value"], np.zeros(1)) if accuracy.graded else None
            note_measures(fresh, measure(problem, vectors, len(vectors), accuracy, inverse))
            shelf.rewrite(fresh, vectors)
            records[places[: len(vectors)]] = fresh
    return records[is_left]


def _measured(problem: Problem, shelf: Shelf, records: Any) -> AcceptedPairs:
    """Collective."""
    is_cheap = 2 * int(problem.rows.counts.max()) * len(records) ** 2 <= _CHEAP_PROJECTION
    return accepted_pairs_of(problem, shelf.read(records), records, is_cheap)


def stitch(problem: Problem, plan: Plan, shelf: Shelf, records: Any, *, by_sketch: bool) -> tuple[Any, Pairs]:
    """The records of the pairs that are left, and their overlaps. Collective."""
    if by_sketch:
        allowed, seed = _allowed_in_a_sketch(plan), plan.survey.options.seed
        (sketch := Sketch(problem, seed)).add(shelf, records)
        if shows_a_fault(plan, records["overlap"]):
            suspects = sketch.overlaps_with_all(shelf, records) > allowed**2 / 2
            records = _mended(problem, plan, shelf, records, suspects, allowed)
            Sketch(problem, seed + 1).add(shelf, records)
        if (sketched := SketchedPairs.of(records)).omega <= LARGEST_SKETCHED_OMEGA:
            return records, sketched
    pairs, allowed = _measured(problem, shelf, records), _OVERLAP_SHARE * plan.method.accuracy.tol
    lengths = np.zeros(len(records))
    for _, places in _windows(plan, records):
        lengths[places] = np.linalg.norm(np.delete(pairs.gram[places], places, axis=1), axis=1)
    if not (suspects := problem.rows.agreed(lengths > allowed / 2)).any():
        return records, pairs
    mended = _mended(problem, plan, shelf, records, suspects, allowed)
    return mended, pairs if np.array_equal(mended, records) else _measured(problem, shelf, mended)
