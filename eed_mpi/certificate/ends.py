"""Which pairs are returned, and which of them lie too close to an end to tell. Plain NumPy."""

import math
from dataclasses import dataclass, replace

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.planning.request import Request

_ROUNDINGS = 16
_SECOND_ORDER = 0.01  # a residual over the gap to the next eigenvalue


@dataclass(frozen=True)
class Selection:
    order: Indices  # of the pairs found, by ascending value
    at_end: Mask  # for each of those
    splits_cluster: bool = False


def _with_copies(values: Floats, radii: Floats, seeds: Mask) -> Mask:
    """The seeds, and every pair whose error interval meets one of theirs. The seeds' intervals overlap."""
    if not seeds.any():
        return seeds
    return (values + radii >= (values - radii)[seeds].min()) & (values - radii <= (values + radii)[seeds].max())


def in_interval(values: Floats, radii: Floats, lower: float, upper: float) -> Selection:
    at_end = np.zeros(len(values), bool)
    for end in (lower, upper):
        at_end |= _with_copies(values, radii, np.abs(values - end) <= radii)
    order = np.argsort(values, kind="stable")
    order = order[(((values <= upper) & (values >= lower)) | at_end)[order]]
    return Selection(order, at_end[order])


def nearest(values: Floats, distances: Floats, radii: Floats, count: int) -> Selection:
    order = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
    cluster = _with_copies(distances, radii, np.isin(np.arange(len(values)), order[count - 1 : count]))
    splits, taken = bool(cluster[order[count:]].any()), np.sort(order[:count])
    taken = taken[np.argsort(values[taken], kind="stable")]
    return Selection(taken, cluster[taken] & splits, splits)


def likely_errors(radii: Floats, rounding: Floats) -> Floats:
    """A Rayleigh quotient's error is of second order, and so far less than the residual that bounds it."""
    return _ROUNDINGS * rounding + _SECOND_ORDER * radii


def select(values: Floats, radii: Floats, request: Request, likely: Floats | float = math.inf) -> Selection:
    """A count takes a pair beyond its end only if its `likely` error may have put it there."""
    if request.count is None:
        return in_interval(values, radii, request.lower, request.upper)
    slack = np.minimum(radii, likely) * (1 if request.includes_ends else -1)
    between = (values + slack >= request.lower) & (values - slack <= request.upper)
    chosen = nearest(
        values, np.where(between, request.distance(values), math.inf), request.spread(values, radii), request.count
    )
    return replace(chosen, at_end=chosen.at_end | (np.abs(values - request.lower) <= radii)[chosen.order])
