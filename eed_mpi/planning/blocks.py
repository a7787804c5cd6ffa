"""Whether block Lanczos goes ahead of Krylov-Schur under `invert`, and what it may spend."""

import math
from dataclasses import dataclass

from eed_mpi.planning import costs
from eed_mpi.planning.methods import block_budget_for
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.planning.surveying import steps_with_inverse

_PATIENCE = 3  # times the modelled steps


@dataclass(frozen=True)
class LanczosBudget:
    residual: float
    pairs: float  # that are expected
    basis: int
    most_pairs: int  # that one run brings
    most_steps: int


def lanczos_budget_for(plan: Plan, window: Window, price: costs.FactorPrice, found: int) -> LanczosBudget | None:
    """None if Krylov-Schur is the faster for what is missing."""
    pairs = min(window.enough, window.estimate if window.count is None else window.count) - found
    if pairs <= 0 or not plan.survey.prices.prefers_blocks(price):
        return None
    basis = costs.block_basis(pairs)
    if plan.survey.basis_within_memory(basis, found + pairs) < basis:
        return None
    most_steps = math.ceil(_PATIENCE * costs.block_lanczos_steps(pairs, costs.INVERT_BELOW))
    return LanczosBudget(block_budget_for(plan, window, found).residual, pairs, basis, (basis - 32) // 2, most_steps)


def survey_steps(spectrum: Spectrum, request: Request) -> int:
    """That show about as much as a survey with single vectors. The first window goes on from them."""
    return 2 + steps_with_inverse(spectrum, request) // 6
