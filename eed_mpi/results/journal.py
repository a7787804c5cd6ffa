"""What a group of ranks notes down as it works: its steps, and its checkpoint."""

import math
from collections.abc import Callable

from eed_mpi.errors import StorageError
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Outcome, Window
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.problem import Problem
from eed_mpi.results.checkpoint import Checkpoint
from eed_mpi.results.saved import Record, SavedPairs


def finished_earlier(saved: SavedPairs, counts: Counts, problem: Problem) -> list[Window]:
    """The windows of an earlier job. Their inertia counts go into the table."""
    # Before they noted the dimension, checkpoints of buckling counted the rows without load too.
    windows, unsaid = [], None if problem.given.form.is_buckling else problem.dimension
    for record in saved.windows:
        if record["sign"] != problem.sign or record["inward"] or record.get("dimension", unsaid) != problem.dimension:
            continue
        lower = -math.inf if record["lower"] is None else record["lower"]
        upper, count = record["upper"], record["count"]
        windows.append(Window(lower, upper, max(1, count), count))
        if (below := record["below"]) is not None and lower < upper:
            counts |= {lower: (lower, below), upper: (upper, below + count)}
    return windows


class Journal:
    def __init__(self, problem: Problem, open_checkpoint: Callable[[], Checkpoint] | None) -> None:
        """Collective, like all that follows."""
        self._problem, self._monitor = problem, problem.monitor
        self.steps: list[Record] = []  # the work done by each step that brought pairs
        self.warnings: list[str] = []
        self.resumed = 0
        self._checkpoint: Checkpoint | None = None
        if open_checkpoint is not None:
            self._saving(lambda: setattr(self, "_checkpoint", open_checkpoint()))

    def _saving(self, action: Callable[[], object]) -> None:
        try:
            with self._monitor.timing("checkpoint"):
                action()
        except StorageError as error:
            self._monitor.reason, self._checkpoint = "a checkpoint that failed", None
            self.warnings.append(f"The checkpoint ends at its last whole step. {error}")

    def _work(self) -> Record:
        return {"matvecs": self._problem.work_done, "seconds": self._monitor.seconds}

    def add_step(self, vectors: Floats) -> None:
        self.steps.append(work := self._work())
        if (checkpoint := self._checkpoint) is not None:
            for_the_user = self._problem.users.for_the_user
            self._saving(lambda: checkpoint.add_step(for_the_user(vectors), {"pairs": len(vectors), **work}))

    def add_saved(self, tick: Callable[[], None], pairs: int, earlier: Record) -> None:
        """A step that an earlier job made, with that job's record of it."""
        self.steps.append({name: earlier.get(name, value) for name, value in self._work().items()})
        self.resumed += pairs
        tick()

    def add_window(self, outcome: Outcome, stops_short: bool) -> None:
        """What a later job needs in order to skip a settled window."""
        window, checkpoint = outcome.window, self._checkpoint
        ends = {"lower": window.lower if math.isfinite(window.lower) else None, "upper": window.upper}
        record = {
            "sign": self._problem.sign,
            "dimension": self._problem.dimension,
            **ends,
            "below": window.below,
            "count": outcome.found,
            "inward": stops_short,
        }
        if checkpoint is not None:
            self._saving(lambda: checkpoint.add_window(record))
