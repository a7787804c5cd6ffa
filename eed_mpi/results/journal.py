"""What a group of ranks notes down as it works: its steps, and its checkpoint."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from eed_mpi.errors import StorageError
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Outcome, Window
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.problem import Problem
from eed_mpi.results.checkpoint import Checkpoint, Record
from eed_mpi.results.saved import SavedPairs
from eed_mpi.results.slices import Slice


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
    """Collective throughout. It is also the shelf of the vectors that have left memory."""

    def __init__(self, problem: Problem, open_checkpoint: Callable[[], Checkpoint] | None) -> None:
        self._problem, self._monitor = problem, problem.monitor
        self.warnings: list[str] = []
        self.steps = self.resumed = self.found = 0  # the last two are pairs: of earlier jobs, and new ones
        self.checkpoint: Checkpoint | None = None
        self._sums: list[int] = []  # the keys of this group's sketch
        if open_checkpoint is not None:
            with self._saving():
                self.checkpoint = open_checkpoint()

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            with self._monitor.timing("checkpoint"):
                yield
        except StorageError as error:
            self._monitor.reason, self.checkpoint = "a checkpoint that failed", None
            self.warnings.append(f"The checkpoint ends at its last whole step. {error}")

    def add_step(self, records: Any, vectors: Floats, earlier: Record | None = None) -> None:
        """`earlier` is another job's row for the step. The vectors are saved unless their records have keys."""
        work = {"matvecs": self._problem.work_done, "seconds": self._monitor.seconds}
        for name, value in work.items():
            records[name] = work[name] = (earlier or {}).get(name, value)
        self.steps += 1
        self.resumed += 0 if earlier is None else len(records)
        self.found += len(records) if earlier is None else 0
        if self.checkpoint and not records["key"].all():
            with self._saving():
                keys = self.checkpoint.write(self._problem.eigenvectors(vectors, records["value"]))
                self.checkpoint.commit({"history": [{"pairs": len(keys), **work}], "checksums": keys})
                records["key"] = keys

    def add_slice(self, sealed: Slice, sums: Floats, *, keeps_vectors: bool) -> None:
        """With the sketch that now holds it. Without the vectors, nothing could make up for the loss of that."""
        if self.checkpoint:
            with self._saving():
                keys = self.checkpoint.write(self._problem.users.for_the_user(sums), sync=not keeps_vectors)
                freed = {*self._sums, *([] if keeps_vectors else sealed.records["key"].tolist())} - set(keys)
                self.checkpoint.commit({"slice": sealed.as_record(), "sums": keys}, freed, sync=not keeps_vectors)
                self._sums = keys

    def merge_groups(self) -> None:
        """Take over what the groups have written."""
        if self.checkpoint:
            with self._saving():
                self.checkpoint.read_logs()
                self.checkpoint.begin()

    def read(self, records: Any) -> Floats:
        assert self.checkpoint
        return self._problem.users.from_the_user(self.checkpoint.read(self._problem.given.matrix.rows, records["key"]))

    def rewrite(self, records: Any, vectors: Floats) -> None:
        """The old ones stay only if the job is stopping, since the next one goes on from them."""
        assert self.checkpoint
        keys = self.checkpoint.write(self._problem.eigenvectors(vectors, records["value"]))
        freed = set() if self._monitor.reason else set(records["key"].tolist()) - set(keys)
        self.checkpoint.commit({"history": [{"pairs": len(keys)}], "checksums": keys} if freed else {}, freed)
        records["key"] = keys

    def add_window(self, outcome: Outcome, stops_short: bool) -> None:
        """What a later job needs in order to skip a settled window."""
        window, checkpoint = outcome.window, self.checkpoint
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
            with self._saving():
                checkpoint.commit({"window": record})
