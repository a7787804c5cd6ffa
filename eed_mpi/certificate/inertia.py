"""Counts eigenvalues by Sylvester's law, and says when a matching count is a proof."""

import math
from collections.abc import Sequence

from eed_mpi.errors import OptionError, SetupError
from eed_mpi.factorizations.mumps import has_mumps
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.leak import LARGEST_LEAK, leak
from eed_mpi.planning.outcomes import Outcome
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.problem import Problem

Counted = tuple[float, int]  # a limit, and the eigenvalues below it

_NUDGES = (0, 1, 10, 1e2, 1e4, 1e6, 1e8)


def require_counter(problem: Problem) -> None:
    if not problem.stored:
        raise OptionError("--completeness inertia needs the entries, and an operator has only a product. Use probe.")
    if not has_mumps():
        raise SetupError("--completeness inertia needs MUMPS, which this PETSc lacks. Use probe, or another PETSc.")


class Counter:
    """Remembers its counts, since neighbouring windows share a cut."""

    def __init__(self, problem: Problem, known: Counts) -> None:
        self._problem, self.known = problem, known

    def below(self, limit: float, nudge: float, without_pivoting: bool) -> Counted | None:
        """The limit moves by multiples of `nudge` off any eigenvalue that it hits. Collective."""
        known = self.known.get(limit)
        if known is not None and not (known[0] - limit) * nudge < 0:
            return known
        for moved in (limit + nudge * times for times in _NUDGES[known is not None :]):
            if (count := self._problem.factorization.count_below(moved, without_pivoting)) is not None:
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
    for first, last in ((first.window, last.window) for first, last in _stretches(finished)):
        assert first.below is not None and last.below is not None and last.count is not None
        inside = (values > first.lower) & (values <= last.upper)
        leaks = leak(values[inside], radii[inside], first.lower, last.upper)
        if inside.sum() != last.below + last.count - first.below or math.hypot(*leaks) > 1.2 * LARGEST_LEAK:
            return False
    return True
