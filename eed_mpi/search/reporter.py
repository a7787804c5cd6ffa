"""Tells the caller how a group's search is going."""

from collections.abc import Sequence
from dataclasses import replace

from eed_mpi.planning.choice import Method
from eed_mpi.planning.outcomes import Outcome, Window
from eed_mpi.problems.problem import Problem
from eed_mpi.results.journal import Journal
from eed_mpi.runtime.monitor import Progress


class Reporter:
    """Collective throughout."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        self._problem, self._journal, self._standing = problem, journal, Progress()
        self._announced: Method | None = None

    def begin_window(self, settled: Sequence[Outcome], pending: Sequence[Window], total: int | None) -> None:
        """The first of the `pending`. `total` is the number of pairs in the answer, if that is known."""
        found = sum(outcome.found for outcome in settled)
        expected = found + round(sum(window.estimate for window in pending)) if total is None else total
        place = {"window": len(settled) + 1, "windows": len(settled) + len(pending)}
        self._standing = Progress(found, expected, total is not None, **place)  # type: ignore[arg-type]

    def announce(self, method: Method, saved: int, found: int) -> None:
        """Say how the first window is solved, and what changes later. It holds so many pairs `found` already."""
        before, self._announced, message = self._announced, method, ""
        if before is None:
            how = f"Transform: {method.transform} ({method.reason})."
            message = f"Method: {method.reason}." if method.preconditioner else how
            message += f" Resuming from {saved} saved vectors." if saved else ""
        elif method.news and method.news != before.news:
            message = f"Changing course: {method.news}."
        self.report(found, message)

    def report(self, found: int = 0, message: str = "") -> None:
        """With so many pairs `found` in the present window."""
        standing, found = self._standing, self._standing.found + found
        expected = standing.expected if standing.exact else max(found, standing.expected)
        now = replace(standing, found=min(found, expected), expected=expected, message=message)
        self._problem.monitor.report(replace(now, steps=len(self._journal.steps), matvecs=self._problem.work_done))
