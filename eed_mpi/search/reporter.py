"""Tells the caller how a group's search is going."""

from collections.abc import Callable, Sequence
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
        self._began: tuple[float, int] | None = None  # the time, and the pairs that were settled then
        self._end: float | None = None
        self.chore: Callable[[], object] = lambda: None  # that is done at every report

    def begin_window(self, settled: Sequence[Outcome], pending: Sequence[Window], total: int | None) -> None:
        """The first of the `pending`. `total` is the number of pairs in the answer, if that is known."""
        found = sum(outcome.found for outcome in settled)
        expected = found + round(sum(window.estimate for window in pending)) if total is None else total
        now = self._problem.monitor.seconds
        then, before = self._began = self._began or (now, found)
        self._end = now + (now - then) * (expected - found) / (found - before) if found > before else None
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
        now = replace(now, seconds_left=self._end and max(0.0, self._end - self._problem.monitor.seconds))
        self.chore()
        self._problem.monitor.report(replace(now, steps=self._journal.steps, matvecs=self._problem.work_done))
