"""Lets block Lanczos fill a window of `invert`. Its pairs are candidates, like any others."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from eed_mpi.deflation.coordinator import Coordinator
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.eigensolvers.convergence import ConvergenceTest
from eed_mpi.eigensolvers.krylov_schur import RitzPairs
from eed_mpi.kernels.supernodes import BLOCK
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.blocks import LanczosBudget
from eed_mpi.planning.outcomes import Ending
from eed_mpi.transforms.invert import Invert

_COPY = 1e-6  # relative distance from the last wanted Ritz value, within which the next ones are waited for too
_MOST_PAIRS_A_STEP = 5  # that converge, as a rule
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
