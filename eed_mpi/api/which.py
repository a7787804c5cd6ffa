"""Turns SciPy's `which` into requests: for the lowest, the highest, or the nearest on one or both sides of a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from eed_mpi.api.summary import Summary
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum

WHICH = ("LM", "SM", "LA", "SA", "BE")
MODES = ("normal", "buckling", "cayley")

_FEW_ROWS = 40  # up to here, one solve for the whole spectrum is cheaper than two for its parts
_FEW_MORE = 4  # pairs, that chance may add to an estimate
_TIE = 1e-9  # of the eigenvalues' size: two solves cannot promise orthogonal vectors for values this close


@dataclass(frozen=True)
class Pair:
    value: float
    summary: Summary
    column: int


class Finder(Protocol):
    dimension: int

    def find(self, request: Request) -> list[Pair]:
        """In ascending order. Collective."""

    def glance(self, centre: float, count: int) -> Spectrum:
        """With an eye on so many eigenvalues farthest from the centre. Collective."""


@dataclass(frozen=True)
class Ranking:
    """What `which` speaks of: λ itself, or offset + slope/(λ − σ)."""

    sigma: float | None = None
    offset: float = 0.0
    slope: float = 1.0

    @classmethod
    def of(cls, sigma: float | None, mode: str) -> "Ranking":
        if not sigma or mode == "normal":
            return cls(sigma)
        return cls(sigma, 1.0, sigma if mode == "buckling" else 2 * sigma)

    def __call__(self, pairs: list[Pair]) -> Floats:
        values = np.array([pair.value for pair in pairs])
        if self.sigma is None:
            return values
        # An eigenvalue at σ, as far as can be told, counts as just above it.
        radii = np.array([pair.summary.pairs["radius"][pair.column] for pair in pairs])
        distances = np.where(np.abs(values - self.sigma) <= radii, 1e-300, values - self.sigma)
        with np.errstate(over="ignore"):
            return self.offset + self.slope / distances


def _from_all(pairs: list[Pair], count: int, which: str, ranks: Floats) -> list[Pair]:
    keys = {"LM": -np.abs(ranks), "SM": np.abs(ranks), "LA": -ranks}
    order, low = np.argsort(keys.get(which, ranks), kind="stable"), count // 2
    taken = (
        np.r_[order[:low], order[len(order) - (count - low) :]]
        if which == "BE" and count < len(order)
        else order[:count]
    )
    return [pairs[place] for place in taken]


def _arc(finder: Finder, start: float | None, way: int, count: int) -> list[Pair]:
    """The first eigenvalues that one meets going up or down from `start`, or from infinity, and on through infinity."""
    met = []
    if start is not None and count:  # an eigenvalue at the start lies above it
        downwards = Request(upper=start, count=count, near=math.inf, includes_ends=False)
        met = finder.find(Request(lower=start, count=count) if way > 0 else downwards)[::way]
    if len(met) == count:
        return met
    return met + finder.find(Request(count=count - len(met), near=-way * math.inf))[::way]


def _ties(one: Pair, other: Pair) -> bool:
    return abs(one.value - other.value) <= _TIE * max(one.summary.scale, other.summary.scale)


def _joined(first: list[Pair], second: list[Pair], more: Callable[[], list[Pair]]) -> list[Pair]:
    """Two arcs. Where they end in one cluster, its vectors must all come from one solve, so the first goes on."""
    shared = sum(_ties(pair, first[-1]) for pair in second) if first and second and _ties(first[-1], second[-1]) else 0
    return more()[: len(first) + shared] + second[: len(second) - shared] if shared else first + second


def _merged(first: list[Pair], second: list[Pair], count: int, key: Callable[[list[Pair]], Any]) -> list[Pair]:
    """Those with the least keys. Along an arc, a key rises until it comes to what the other arc reaches sooner."""
    keys = [key(arc) for arc in (first, second)]
    rising = [np.where(each >= np.maximum.accumulate(each) - 1e-9 * np.abs(each), each, np.inf) for each in keys]
    taken = int((np.argsort(np.concatenate(rising), kind="stable")[:count] < len(first)).sum())
    return _joined(first[:taken], second[: count - taken], lambda: first)


def _beyond(finder: Finder, spectrum: Spectrum, end: float, way: int, count: int) -> list[Pair]:
    """The first that one meets going up or down from infinity, but at most so many, and none needed past the end."""
    ends = (-math.inf, end) if way > 0 else (end, math.inf)
    if ends[1] < spectrum.floor or ends[0] > spectrum.ceiling:
        return []
    few = spectrum.count_between(*ends) <= 2 * count + _FEW_MORE
    return finder.find(Request(*ends))[::way][:count] if few else _arc(finder, None, way, count)


def _farthest(finder: Finder, centre: float, count: int) -> list[Pair]:
    """Each end is searched only beyond the least distance that the answer is known to have. There may be nothing."""
    spectrum = finder.glance(centre, count)
    way = -1 if spectrum.top - centre >= centre - spectrum.bottom else 1
    distances = np.abs(spectrum.nodes - centre)
    least = float(np.sort(distances)[-count]) if spectrum.interlaces else 0.0
    is_shared = least > 0 and (way * (spectrum.nodes - centre) >= least).any()
    first = _beyond(finder, spectrum, centre - way * least, way, count) if is_shared else _arc(finder, None, way, count)
    mirror = centre + way * (min(way * (centre - pair.value) for pair in first) if len(first) == count else least)
    second = _beyond(finder, spectrum, mirror, -way, count)
    return _merged(first, second, count, lambda arc: -np.abs(np.array([pair.value for pair in arc]) - centre))


def takes_all(dimension: int, count: int) -> bool:
    return dimension <= max(_FEW_ROWS, 2 * count)


def choose(finder: Finder, count: int, which: str, ranking: Ranking) -> list[Pair]:
    """The pairs that SciPy's `which` means, in no particular order. Collective."""
    if takes_all(finder.dimension, count):
        return _from_all(pairs := finder.find(Request()), count, which, ranking(pairs))
    sigma = ranking.sigma
    down = -1 if sigma is None else int(math.copysign(1, ranking.slope))  # the way in which the rank falls
    if which in ("LA", "SA"):
        return _arc(finder, sigma, down if which == "LA" else -down, count)
    if which == "BE":
        high, low = _arc(finder, sigma, down, count - count // 2), _arc(finder, sigma, -down, count // 2)
        return _joined(high, low, lambda: _arc(finder, sigma, down, count))
    if not ranking.offset and (which == "SM") == (sigma is None):
        return finder.find(Request(count=count, near=sigma or 0.0))
    if sigma is None or not ranking.offset:
        return _farthest(finder, sigma or 0.0, count)
    start, sign = (sigma, -1) if which == "LM" else (sigma - ranking.slope / ranking.offset, 1)
    arcs = [_arc(finder, start, way, count) for way in (1, -1)]
    # An arc ends where the rank changes its sign: the other arc comes to the rest from their better side.
    signs = [sign * way * -down for way in (1, -1)]
    arcs = [
        [pair for pair, rank in zip(arc, ranking(arc), strict=True) if rank * own >= 0 or abs(rank) < 1e-9]
        for arc, own in zip(arcs, signs, strict=True)
    ]
    return _merged(arcs[0], arcs[1], count, lambda arc: sign * np.abs(ranking(arc)))
