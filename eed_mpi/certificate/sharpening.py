"""Tighter error radii, for the pairs whose first ones leave an end, or their own size, in doubt.

A first radius is the residual, plus an allowance for rounding on the scale of ‖A‖₂. Two things improve on that.
In extended precision, the residual is that of the stored matrix, so the allowance need only cover the last digits
of the entries. And once the search is complete, the gap to every other eigenvalue is known, so the Ritz values of a
group of pairs are within ‖R‖²/gap of eigenvalues (Mathias, SIAM J. Matrix Anal. Appl. 19(2), 1998).
"""

import math
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.deflation.basis import Shelf
from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.options import EPSILON
from eed_mpi.problems.problem import Problem

NEGLIGIBLE = 1e-6  # of an end's size: an eigenvalue this near is on the end, whatever its radius

_COARSE = 1e-3  # of a value's size
_LAST_DIGITS = 2 * EPSILON + 16 * float(np.finfo(np.longdouble).eps)  # of |v|ᵀ|K||v|
_CHUNK = 32  # residuals held at once


def _exact_residual(problem: Problem, vector: Floats, value: float) -> Floats:
    """Of a stored problem, summed in extended precision. Collective."""
    stiffness, *mass = problem.sizes.stored
    residual = vector.astype(np.longdouble) * (0 if mass else -value)
    for matrix, weight in zip((stiffness, *mass), (problem.sign, -value), strict=False):
        matrix.add_exactly(vector, weight, residual)
    return residual.astype(float)


def _in_doubt(values: Floats, radii: Floats, ends: list[float]) -> Mask:
    extent = max(map(abs, [*ends, *values]), default=0)
    doubtful = (radii > _COARSE * np.abs(values)) & (radii > NEGLIGIBLE * extent)
    for end in filter(None, ends):
        doubtful |= (np.abs(values - end) <= radii) & (radii > NEGLIGIBLE * abs(end))
    return doubtful


def _groups(values: Floats, radii: Floats, searched: tuple[float, float]) -> list[tuple[Indices, float]]:
    """Pairs whose intervals overlap, each group with the distance from its values to every other eigenvalue."""
    order = np.argsort(values - radii, kind="stable")
    starts, stops = (values - radii)[order], np.maximum.accumulate((values + radii)[order])
    cuts = np.flatnonzero(starts[1:] > stops[:-1]) + 1
    below = np.maximum(np.r_[-math.inf, stops[cuts - 1]], searched[0])
    above = np.minimum(np.r_[starts[cuts], math.inf], searched[1])
    return [
        (group, min(values[group].min() - lower, upper - values[group].max()))
        for group, lower, upper in zip(np.split(order, cuts), below, above, strict=True)
    ]


def _errors(problem: Problem, vectors: Floats, values: Floats, gap: float) -> tuple[Floats, Floats]:
    """For one group: the distance of each value from an eigenvalue, and its size |v|ᵀ|K||v|. Collective."""
    norms, sizes, within = np.empty(len(values)), np.zeros(len(values)), 0.0
    for first in range(0, len(values), _CHUNK):
        part = slice(first, first + _CHUNK)
        if problem.stored:
            residuals = np.array(list(map(partial(_exact_residual, problem), vectors[part], values[part])))
            sizes[part] = problem.sizes.magnitudes(vectors[part], values[part])[:, 1]
        else:
            problem.fill_residuals(vectors[part], residuals := np.empty_like(vectors[part]), values[part])
        norms[part] = problem.residual_norms(residuals)
        within = math.hypot(within, float(np.linalg.norm(problem.project_residuals(vectors, residuals))))
    whole = float(np.linalg.norm(norms))
    quadratic = 1.1 * (within + whole**2 / (gap - whole)) if gap > 2 * whole else math.inf
    return problem.rows.agreed((np.minimum(norms, quadratic), sizes))


def sharpen(
    problem: Problem, shelf: Shelf, records: Any, ends: list[float], searched: tuple[float, float], first: int
) -> None:
    """Those from the `first` on, of pairs that are all that lie between the `searched` ends. Collective.

    `ends` are those that the user gave.
    """
    values, doubtful = records["value"], _in_doubt(records["value"], records["radius"], ends)
    if not (problem.has_norm and doubtful[first:].any()):
        return
    for group, gap in _groups(values, records["radius"], searched):
        if not doubtful[group].any() or group.min() < first:
            continue
        errors, sizes = _errors(problem, shelf.read(records[group]), values[group], gap)
        rounding = _LAST_DIGITS * sizes if problem.stored else records["rounding"][group]
        radii = np.maximum(errors + rounding, NEGLIGIBLE * np.abs(values[group]))
        if 0 in ends:  # assembly leaves a rigid-body mode a few roundings from 0
            radii = np.where(np.abs(values[group]) <= errors + 8 * rounding, radii + np.abs(values[group]), radii)
        better = radii < records["radius"][group]
        records["sharp_radius"][group[better]] = radii[better]
        records["sharp_rounding"][group[better]] = rounding[better]
