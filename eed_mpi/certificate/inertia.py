"""Counts eigenvalues by Sylvester's law, and says when a matching count is a proof."""

import math
from collections.abc import Sequence

import numpy as np

from eed_mpi.errors import OptionError, SetupError
from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.ldl import has_mumps
from eed_mpi.operators.problem import Problem
from eed_mpi.planning.leak import LARGEST_LEAK, leak
from eed_mpi.planning.plan import Outcome

Counted = tuple[float, int]  # a limit, and the eigenvalues below it

_NUDGES = (0, 1, 10, 1e2, 1e4, 1e6, 1e8)


def require_counter(problem: Problem) -> None:
    if not problem.stored:
        raise OptionError("--completeness inertia needs the entries, and an operator has only a product. Use probe.")
    if not has_mumps():
        raise SetupError("--completeness inertia needs MUMPS, which this PETSc lacks. Use probe, or another PETSc.")


class Counter:
    """Remembers its counts, since neighbouring windows share a cut."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.known: dict[float, Counted] = {-math.inf: (-math.inf, 0)}

    def below(self, limit: float, nudge: float, serial: bool) -> Counted | None:
        """The limit moves by multiples of `nudge` off any eigenvalue that it hits. Collective."""
        known = self.known.get(limit)
        if known is not None and not (known[0] - limit) * nudge < 0:
            return known
        for moved in (limit + nudge * times for times in _NUDGES[known is not None :]):
            if (count := self._problem.factorization.count_below(moved, serial)) is not None:
                self.known[limit] = self.known[moved] = (moved, count)
                return moved, count
        return None


def _stretches(finished: Sequence[Outcome]) -> list[tuple[Outcome, Outcome]]:
    """The first and the last window of each unbroken run of windows."""
    stretches: list[tuple[Outcome, Outcome]] = []
    for outcome in sorted(finished, key=lambda outcome: outcome.window.lower):
        if stretches and outcome.window.lower <= stretches[-1][1].window.upper:
            stretches[-1] = stretches[-1][0], max(stretches[-1][1], outcome, key=lambda last: last.window.upper)
        else:
            stretches.append((outcome, outcome))
    return stretches


def matches_counts(finished: Sequence[Outcome], values: Floats, radii: Floats) -> bool:
    """Whether all the pairs together are as many as the counts at the outer ends say, and lie clearly inside."""
    for first, last in _stretches(finished):
        assert first.below is not None and last.below is not None and last.expected is not None
        lower, upper = first.window.lower, last.window.upper
        inside = int(np.sum((values > lower) & (values <= upper)))
        counted = last.below + last.expected - first.below
        # Where the count is 0 nothing can be missing, however near the pairs beyond it lie.
        if inside != counted or (counted and math.hypot(*leak(values, radii, lower, upper)) > 1.2 * LARGEST_LEAK):
            return False
    return True
