"""What to do with vectors from a nearby problem, where no block solver takes them."""

import math
from typing import NamedTuple

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import costs, filters
from eed_mpi.planning.blocks import steps_from_above
from eed_mpi.planning.interval import CountBelow, Interval, counted_up_to
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan

NEARLY_CONVERGED = 3.0  # times the tolerance: a vector with such a misfit is worth the coordinator's test
WORST_HINT = 0.3  # the error, under the window's transform, of a start that is still better than a random one

_CORRECTED_SHARE = 0.8  # of the accepted residual, that a correction aims at
_LEAST_SHARE = 1e-4  # of a residual, that one round can leave in single precision
_SPOILT_SHARE = 0.03  # of its bound, that the second-order error usually is
_HIGHEST_DEGREE = 20  # beyond this, single precision loses the correction among the lower pairs
_VECTOR_WORK = 0.4  # of a step of conjugate residuals, in products
_GROWTH = (3.0, 10.0)  # the least and the most, as logarithms, of parts along lower vectors between projections
_USUAL_SHARE = 0.7  # of a Chebyshev polynomial's products, that conjugate residuals usually need
_SPACED = 10  # eigenvalues, from which the gap to the next one is guessed
_ADVANTAGE = 0.95
_NEARBY, _PAST_THE_LAST = 0.1, 0.02  # of the size of the eigenvalues


def gaps_above(values: Floats) -> Floats:
    """From each of these ascending values to the first eigenvalue beyond them all."""
    spacing = (values[-1] - values[-_SPACED:][0]) / _SPACED
    return values[-1] - values + max(spacing, 1e-3 * np.abs(values).max(), 1e-300)


def _degrees(gaps: Floats, shares: Floats) -> Floats:
    """Of the Chebyshev polynomials that reduce residuals to these shares, in a spectrum of unit width."""
    return np.arccosh(1 / np.minimum(shares, 1)) / (2 * np.sqrt(np.clip(gaps, 1e-12, 0.25)))


def shares_to_correct(norms: Floats, aim: float, spoilt: Floats) -> Floats:
    """Of residuals of these norms, that a correction should leave. It is 1 where none is needed.

    Rayleigh-Ritz will mix the corrections, which brings back up to the share `spoilt`, so no more is worth removing.
    """
    needed = _CORRECTED_SHARE * aim / np.maximum(norms, 1e-300)
    return np.clip(np.maximum(needed, _SPOILT_SHARE * spoilt), _LEAST_SHARE, 1)


class Schedule(NamedTuple):
    """Of the conjugate residuals for one block of corrections."""

    degree: int  # products in a step
    steps_between_projections: int
    most_steps: int


def correction_schedule(gaps: Floats, shares: Floats, height: float, norm: float) -> Schedule:
    """For vectors that lie up to this `height` above the lowest, and have residuals of this `norm`.

    A projection leaves about norm/height of a residual along the lowest eigenvector, and every product magnifies that.
    A higher degree spares work on vectors, but overshoots by more in the last step.
    """
    growth = min(max(math.log(max(height, norm) / norm), _GROWTH[0]), _GROWTH[1])
    needed, clean = _degrees(gaps, shares), growth / (2 * math.sqrt(max(height, norm)))
    degree = max(1, round(min(math.sqrt(_VECTOR_WORK * np.median(needed)), clean, _HIGHEST_DEGREE)))
    return Schedule(degree, max(1, int(clean / degree)), 2 + math.ceil(2 * needed.max() / degree))


def interval_from_start(plan: Plan, earlier: Floats, values: Floats, count_below: CountBelow) -> Interval | None:
    """A counted one that holds the lowest pairs, so that one factor can both count and solve.

    A start shows where it ends, if its Rayleigh quotients have stayed near its `earlier` eigenvalues.
    """
    request, count = plan.request, plan.request.count or 0
    is_known = plan.counting and request.from_the_bottom and len(earlier) >= count
    if not (is_known and steps_from_above(plan, Interval(-math.inf, math.inf, count))):
        return None
    size = np.abs(earlier[:count]).max()
    if not np.abs(values[:count] - earlier[:count]).max() < _NEARBY * size:
        return None
    interval = counted_up_to(plan, count_below, float(values[:count].max() + _PAST_THE_LAST * size))
    return interval if (interval.count or 0) >= count and steps_from_above(plan, interval) else None


def may_correct(plan: Plan) -> bool:
    """In one window at the low end, where a filter would do the work and the matrix has entries."""
    is_filtered = plan.method.transform == "chebyshev" and not plan.method.preconditioner
    return is_filtered and plan.cuts[-2] == -math.inf and plan.survey.prices.entries is not None


def correction_pays(plan: Plan, window: Window, values: Floats, misfits: Floats) -> bool:
    """Beside a filter's own run. The `values` ascend, and the window wants the first of them, which have `misfits`."""
    spectrum, prices, count = plan.spectrum, plan.survey.prices, len(misfits)
    if not (may_correct(plan) and window.lower == -math.inf and count):
        return False
    gaps = gaps_above(values)[:count] / (spectrum.enclosure[1] - spectrum.enclosure[0])
    shares = plan.method.accuracy.tol / np.maximum(misfits, 1e-300)
    rounds = max(1, math.ceil(math.log(shares.min()) / math.log(_LEAST_SHARE)))  # of which each undoes much of the last
    products = rounds * _USUAL_SHARE * float(_degrees(gaps, shares).sum())
    cold = filters.edge_filter(spectrum, prices, window.upper, count, math.inf).cost
    return costs.correction(prices, len(values), products) <= _ADVANTAGE * cold
