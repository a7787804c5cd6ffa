"""Whether block Lanczos goes ahead of Krylov-Schur under `invert`, and what it may spend."""

import math
from dataclasses import dataclass

from eed_mpi.planning import costs
from eed_mpi.planning.interval import Interval
from eed_mpi.planning.methods import block_budget_for
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.planning.surveying import steps_with_inverse

_PATIENCE = 3  # times the modelled steps
_STEPS_TO_SPARE = 6  # before a restart


@dataclass(frozen=True)
class LanczosBudget:
    residual: float
    pairs: float  # that are expected
    basis: int
    most_pairs: int  # that one run brings
    most_steps: int


def lanczos_budget_for(plan: Plan, window: Window, found: int, shift: float) -> LanczosBudget | None:
    """None if Krylov-Schur is the faster for what is missing."""
    pairs = min(window.enough, window.estimate if window.count is None else window.count) - found
    if window.ahead and shift == window.upper:
        pairs += window.ahead[0]
        basis = plan.survey.basis_within_memory(costs.slice_basis(math.inf), plan.held + pairs)
        basis = max(basis, costs.slice_basis(plan.slice_pairs))
        residual = block_budget_for(plan, window, found).residual
        return LanczosBudget(residual, pairs, basis, basis, basis // 8)
    if pairs <= 0 or not plan.survey.prices.prefers_blocks(plan.factor_price):
        return None
    basis = costs.LARGEST_BASIS if shift == window.upper else costs.block_basis(pairs)
    if plan.survey.basis_within_memory(basis, found + pairs) < basis:
        return None
    most_steps = math.ceil(_PATIENCE * costs.block_lanczos_steps(pairs, costs.INVERT_BELOW))
    return LanczosBudget(
        block_budget_for(plan, window, found).residual, pairs, basis, costs.block_pairs(basis), most_steps
    )


def survey_steps(spectrum: Spectrum, request: Request) -> int:
    """That show about as much as a survey with single vectors. The first window goes on from them."""
    steps = 2 + steps_with_inverse(spectrum, request) // 6
    to_bound = costs.block_basis(request.count or 0) // 8 - _STEPS_TO_SPARE  # a graded count's last pair, for its trial
    return max(steps, to_bound) if spectrum.graded and to_bound <= costs.LONGEST_VIEW else steps


def steps_from_above(plan: Plan, interval: Interval) -> int:
    """That a survey may take with the factor that has counted the interval; 0 if it should not try.

    On a mesh the pairs come as soon as they do from below. A dense band just above the interval would slow them.
    """
    survey, count, spectrum = plan.survey, interval.count, plan.spectrum
    is_unseen = plan.method.inverts_first and not (spectrum.through_inverse or spectrum.graded)
    is_one_window = interval.lower == -math.inf and len(plan.cuts) == 2
    has_room = survey.basis_within_memory(costs.LARGEST_BASIS, count or 0) == costs.LARGEST_BASIS
    if not (count and is_unseen and is_one_window and has_room and survey.prices.prefers_blocks(plan.factor_price)):
        return 0
    usual = costs.block_lanczos_steps(count, costs.INVERT_BELOW)
    spared = plan.factor_price.factor / survey.prices.block_step(plan.factor_price, count)
    return int(min(usual + spared, costs.LONGEST_VIEW)) if usual <= costs.LONGEST_VIEW else 0
