"""Lets block Lanczos fill a window of `invert`. Its pairs are candidates, like any others."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from eed_mpi.deflation.coordinator import Coordinator
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.eigensolvers.convergence import ConvergenceTest
from eed_mpi.eigensolvers.krylov_schur import RitzPairs
from eed_mpi.kernels.supernodes import BLOCK
from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.options import EPSILON
from eed_mpi.planning import costs
from eed_mpi.planning.blocks import LanczosBudget
from eed_mpi.planning.outcomes import Ending
from eed_mpi.transforms.invert import Invert

_COPY = 1e-6  # relative distance from the last wanted Ritz value, within which the next ones are waited for too
_MOST_PAIRS_A_STEP = 5  # that converge, as a rule
_EARLY_STEPS = 4
_MARGIN, _TIGHTEST = 0.03, 1e-14
_OVERLAP = 5e-10  # about what a pair of a sweep may have with those of the slices that it never meets
_KEPT = 0.35  # at a restart, of the room beyond the wanted pairs


def lanczos_candidates(
    lanczos: BlockLanczos,
    inverse: Invert,
    coordinator: Coordinator,
    budget: LanczosBudget,
    must_stop: Callable[[], bool],
) -> Iterator[Floats]:
    """The window's pairs, or those that have converged when time or the budget runs out. Collective."""
    target = coordinator.target
    low, high = inverse.thresholds(target.lower, target.upper)
    tol = inverse.slack_if_smooth * inverse.tolerance(budget.residual, target.lower, target.upper)
    next_look = math.ceil(min(coordinator.missing, budget.pairs) / _MOST_PAIRS_A_STEP) + 2
    while True:
        lanczos.step()
        is_late, is_full = must_stop(), lanczos.size >= budget.basis
        is_over = lanczos.exhausted or lanczos.steps >= budget.most_steps
        if not (is_late or is_over or is_full or lanczos.steps >= next_look):
            continue
        values, residuals = (inverse.reach * part for part in lanczos.ritz_pairs())
        values = np.minimum(-values, -low / high * values)  # so that the lower is the more wanted, on both sides
        order, goal = np.argsort(values, kind="stable"), int(min(coordinator.missing, budget.most_pairs))
        goal = max(goal, int(np.sum(values <= (1 - _COPY) * values[order[:goal][-1]])))
        is_over |= is_late and bool(np.any((values <= low) & (residuals <= tol)))  # so that every job saves something
        test = ConvergenceTest(low, tol, False, goal, budget.basis, math.inf, in_order=True)
        if stop := test(RitzPairs(values, residuals, len(values), False), Ending.STALLED if is_over else None):
            return lanczos.hand_over(stop.take[np.argsort(values[stop.take], kind="stable")])
        wanted = order[: min(goal, int(np.sum(values <= low)))]
        next_look = lanczos.steps + int(np.sum(residuals[wanted] > tol)) // _MOST_PAIRS_A_STEP
        if is_full:
            kept = min(len(wanted) + _KEPT * (budget.basis - len(wanted)), budget.basis - 2 * BLOCK)
            lanczos.restart(order[: BLOCK * math.ceil(kept / BLOCK)])


def _leading(is_converged: Mask, order: Indices) -> Indices:
    return order[: np.argmin(np.r_[is_converged[order], False])]


def slice_candidates(
    lanczos: BlockLanczos,
    inverse: Invert,
    coordinator: Coordinator,
    budget: LanczosBudget,
    furthest: float,
    must_stop: Callable[[], bool],
) -> Iterator[Floats]:
    """For a slice of a sweep: the missing pairs under the shift, and those ahead of it up to `furthest`. Collective."""
    target = coordinator.target
    tol = max(min(_MARGIN * budget.residual / inverse.reach, _OVERLAP), _TIGHTEST)
    next_look = costs.slice_basis(budget.pairs) // BLOCK - _EARLY_STEPS
    while True:
        lanczos.step()
        is_late, is_over = must_stop(), lanczos.exhausted or lanczos.size >= budget.basis
        if not (is_late or is_over or lanczos.steps >= next_look):
            continue
        values, residuals = (inverse.reach * part for part in lanczos.ritz_pairs())
        is_converged = residuals <= tol * np.minimum(np.abs(values), values**2)  # as they will be handed over
        places = inverse.shift + inverse.reach / np.where(values != 0, values, EPSILON)
        inside = np.flatnonzero((values < 0) & (places > target.lower))
        below = inside[is_converged[inside]]
        above = np.flatnonzero((values > 0) & (places <= furthest))[::-1]
        ahead = _leading(is_converged, above)
        # A block sees only so many copies of an eigenvalue. Another run finds the rest.
        waiting = len(inside) - len(below) if len(below) < coordinator.missing else 0
        waiting = max(waiting, int(min(budget.pairs - coordinator.missing, len(above))) - len(ahead))
        if waiting <= 0 or is_over or (is_late and len(below)):
            chosen = np.r_[below, ahead]
            return lanczos.hand_over(chosen[np.argsort(-np.abs(values[chosen]), kind="stable")])
        next_look = lanczos.steps + waiting // _MOST_PAIRS_A_STEP
