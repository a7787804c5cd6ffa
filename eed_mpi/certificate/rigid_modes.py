"""Tells a structure's unstable modes from the rigid-body modes that rounding has made negative."""

from typing import Any

import numpy as np

from eed_mpi.certificate.sharpening import ExactResiduals
from eed_mpi.matrices import precision
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.options import EPSILON, frequencies
from eed_mpi.problems.problem import Problem

_ROUNDINGS = 16 * EPSILON
# A flaw in the elements may move a rigid-body mode by the first share of |v|ᵀ|K||v|. It then passes for one only
# if it lies this many times nearer to 0 than the modes that follow.
_FLAWED, _GAP = 1e-9, 1e4


def unstable(problem: Problem, vectors: Floats, records: Any, searched_to: float) -> Mask:
    """Which of the pairs, which are all up to `searched_to`, are clearly negative. Collective."""
    values, sizes = records["value"], np.zeros(len(records))
    negative = values < -records["radius"]
    if not (negative.any() and problem.stored):
        return negative
    exact = ExactResiduals(problem)
    sizes[negative] = [exact.of(vectors[place], values[place])[1] for place in np.flatnonzero(negative)]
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
