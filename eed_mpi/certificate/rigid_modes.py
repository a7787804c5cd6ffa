"""Tells a structure's unstable modes from the rigid-body modes that rounding has made negative."""

from typing import Any

import numpy as np

from eed_mpi.deflation.basis import Shelf
from eed_mpi.matrices import precision
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.options import EPSILON, frequencies
from eed_mpi.problems.problem import Problem

_ROUNDINGS = 16 * EPSILON
# A flaw in the elements may move a rigid-body mode by the first share of |v|ᵀ|K||v|. It then passes for one only
# if it lies this many times nearer to 0 than the modes that follow.
_FLAWED, _GAP = 1e-9, 1e4


def note_sizes(problem: Problem, shelf: Shelf, records: Any) -> None:
    """|v|ᵀ|K||v|, for the pairs that may be unstable. Collective."""
    for place in np.flatnonzero((records["value"] < -records["sharp_radius"]) & problem.stored):
        records["size"][place] = problem.sizes.magnitudes(shelf.read(records[[place]]), records["value"][[place]])[0, 1]


def unstable(problem: Problem, records: Any, searched_to: float) -> Mask:
    """Which of the pairs, which are all up to `searched_to`, are clearly negative. Collective."""
    values, sizes = records["value"], records["size"]
    negative = values < -records["radius"]
    if not (negative.any() and problem.stored):
        return negative
    magnitudes = np.sort(np.r_[np.maximum(np.abs(values), records["radius"]), max(searched_to, 0)])
    before_a_gap = magnitudes[:-1][magnitudes[1:] > _GAP * magnitudes[:-1]]
    flawed = [
        ((before_a_gap >= -value) & (before_a_gap <= _FLAWED * size)).any()
        for value, size in zip(values, sizes, strict=True)
    ]
    assert isinstance(problem.given.matrix, Matrix)
    last_digit = max(precision.last_digit(problem.given.matrix.block, problem.rows.comm), _ROUNDINGS)
    return problem.rows.agreed(negative & (values < -last_digit * sizes) & ~np.array(flawed))


def instability_warning(values: Floats) -> str:
    return (
        f"The structure has unstable modes, which lie below 0 Hz and are left out: {len(values)}. The lowest has the "
        f"eigenvalue {values.min():.6g}, or {frequencies(values.min()):.6g} Hz. Drop --lower to get them too."
    )
