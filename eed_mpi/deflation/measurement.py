"""Measures vectors against A itself, whatever transform found them."""

from typing import Any

import numpy as np

from eed_mpi.deflation.pairs import AcceptedPairs, Candidates
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import EPSILON
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.problems.problem import Problem
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.invert import Invert

_CHUNK = 32  # residual vectors held at once
# Of the distance from the shift to the window's far end. With more error than this, a pair would pass so much on to
# its neighbours that the inverse could not bound theirs.
_SHARE_OF_REACH = 1e-3
_NEGLIGIBLE = 0.2  # of the accepted residual: an error that is not worth a closer look
_ROUNDINGS = 16 * EPSILON  # of |A||v|, entry by entry


def _graded_errors(
    inverse: Invert,
    problem: Problem,
    earlier: Floats,
    vectors: Floats,
    values: Floats,
    residuals: Floats,
    direct: Floats,
    negligible: float,
) -> tuple[Floats, Floats, Floats]:
    """The tighter of two radii for each pair, as an error and an allowance for rounding, and the pair's own error.

    One is ‖r‖. The other comes from z = (K − sM)⁻¹r: some eigenvalue λ′ has |λ′ − λ| ≤ ‖z‖·|λ′ − s|. The inverse
    damps the rounding noise that huge rows put into r, which then moves λ′ only by about ε|v|ᵀ|K||v|.

    Its own error leaves out rounding, and what it inherits by being orthogonal to the `earlier` vectors. The
    paper's test forgives that too. Collective.
    """
    sizes = problem.sizes.magnitudes(vectors, values)
    problem.factorization.solve_all(residuals)
    # Where M nearly cancels z, rounding can leave its norm at 0.
    shrunk = np.sqrt(problem.space.norms(residuals) ** 2 + problem.space.overlap_noise(residuals))
    damped = shrunk * np.maximum(inverse.reach, np.abs(values - inverse.shift) / np.maximum(1 - shrunk, EPSILON))
    errors, rounding = np.c_[direct, damped], np.maximum(_ROUNDINGS * sizes, inverse.spectrum.rounding)
    tighter = np.arange(len(values)), np.argmin(errors + rounding, axis=1)
    own = errors[tighter] - rounding[tighter]
    if problem.rows.agreed(own.max(initial=0) > negligible):
        residuals -= problem.space.combine(problem.space.inner(earlier, residuals).T, earlier)
        own = np.minimum(own, inverse.reach * problem.space.norms(residuals) - rounding[:, 1])
    return errors[tighter], rounding[tighter], np.maximum(own, 0)


def measure(problem: Problem, known: Floats, count: int, accuracy: Accuracy, transform: Transform | None) -> Candidates:
    """Normalize and measure the last `count` of the known vectors. A graded matrix needs its inverse. Collective."""
    old, chunk = len(known) - count, _CHUNK * (1 + (count >= 6 * _CHUNK))  # wider is faster, but takes memory
    staged = known[old:]
    values, norms, errors, rounding, own = np.full((5, count), accuracy.rounding)
    gram, projected = np.empty((2, len(known), count), problem.space.scalar)
    room = np.empty((min(count, chunk), problem.rows.size))
    for first in range(0, count, chunk):
        part, so_far = slice(first, first + chunk), slice(old + first + chunk)
        residuals, weighed = room[: len(values[part])], problem.space.normalize(staged[part])
        values[part] = problem.fill_residuals(staged[part], residuals, weighed=weighed)
        errors[part] = norms[part] = problem.residual_norms(residuals)
        gram[so_far, part] = problem.space.project(known[so_far], weighed)
        projected[so_far, part] = problem.project_residuals(known[so_far], residuals)
        if accuracy.graded:
            assert isinstance(transform, Invert)
            weight = max(1.0, accuracy.residual / (_SHARE_OF_REACH * transform.reach))
            measured = staged[part], values[part], residuals, norms[part], _NEGLIGIBLE * accuracy.residual / weight
            errors[part], rounding[part], own[part] = _graded_errors(transform, problem, known[:old], *measured)
            own[part] *= weight
    norms = norms if problem.has_norm else errors
    values, norms, errors, rounding, own = problem.rows.agreed((values, norms, errors, rounding, own))
    for first in range(chunk, count, chunk):  # A's symmetry gives the rest, as in `AcceptedPairs.extended`
        part, rows = slice(first, first + chunk), slice(old + first, old + first + chunk)
        gram[rows, :first] = gram[old : old + first, part].conj().T
        spread = values[part, None] - values[:first]
        projected[rows, :first] = projected[old : old + first, part].conj().T + spread * gram[rows, :first]
    noise = problem.space.overlap_noise(staged) if accuracy.graded else 0.0
    return Candidates(
        values, norms, gram, projected, errors=errors, rounding=rounding, own_errors=own, overlap_noise=noise
    )


def projected_residuals(problem: Problem, vectors: Floats, values: Floats) -> Floats:
    """VᵀR. Collective."""
    projected = np.empty((len(values),) * 2, problem.space.scalar)
    room = np.empty((min(len(values), 4 * _CHUNK), problem.rows.size))
    for first in range(0, len(values), 4 * _CHUNK):
        part = slice(first, first + 4 * _CHUNK)
        residuals = room[: len(values[part])]
        problem.fill_residuals(vectors[part], residuals, values[part])
        projected[:, part] = problem.project_residuals(vectors, residuals)
    return projected


def accepted_pairs_of(problem: Problem, vectors: Floats, records: Any, with_projection: bool = True) -> AcceptedPairs:
    """Collective."""
    values = records["value"].copy()
    projected = projected_residuals(problem, vectors, values) if with_projection else None
    return AcceptedPairs(values, records["residual"].copy(), problem.space.inner(vectors, vectors), projected)
