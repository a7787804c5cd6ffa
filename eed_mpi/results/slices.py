"""Sealed slices, and where a solve keeps them."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.planning.outcomes import Ending, Outcome, Window
from eed_mpi.results.checkpoint import Record
from eed_mpi.results.saved import SavedPairs
from eed_mpi.results.vectors import Vectors

if TYPE_CHECKING:
    from eed_mpi.results.output import OutputWriter


def _encoded(array: Any) -> str:
    np.save(file := io.BytesIO(), array)
    return base64.b64encode(file.getvalue()).decode()


def _decoded(text: str) -> Any:
    return np.load(io.BytesIO(base64.b64decode(text)))


@dataclass(frozen=True)
class Slice:
    """A settled window with all that a result needs of its pairs, so that their vectors can leave memory."""

    outcome: Outcome  # the window, its counts, and how it was solved
    records: Any  # of its pairs, with their terms of the certificate
    readings: Any  # of the gauges, for each pair
    tol: float
    request: str  # for which it was sealed, and the only one that it serves as it is
    sketch: int  # the one that holds its vectors, by that sketch's first task

    @property
    def task(self) -> int:
        return int(self.records["task"].max())

    def holds(self, values: Floats) -> Mask:
        return (values > self.outcome.window.lower) & (values <= self.outcome.window.upper)

    def as_record(self) -> Record:
        outcome, window = self.outcome, self.outcome.window
        how = {name: getattr(outcome, name) for name in ("transform", "degree", "basis", "mu", "seconds")}
        arrays = {"records": _encoded(self.records), "readings": _encoded(self.readings)}
        rest = {"tol": self.tol, "request": self.request, "sketch": self.sketch}
        return {"window": [window.lower, window.upper, window.below], "how": how, **arrays, **rest}

    @classmethod
    def of_record(cls, record: Record) -> "Slice":
        records, (lower, upper, below) = _decoded(record["records"]), record["window"]
        window, pairs = Window(lower, upper, len(records), len(records), below), (records["value"], records["radius"])
        outcome = Outcome(window, Ending.COUNTED, *pairs, **record["how"], covers=(lower, upper), is_resumed=True)
        return cls(outcome, records, _decoded(record["readings"]), record["tol"], record["request"], record["sketch"])


@dataclass(frozen=True)
class SliceStore:
    """What a solve starts from, and what becomes of its vectors. By default they all stay in memory."""

    saved: SavedPairs = field(default_factory=SavedPairs)
    folder: "OutputWriter | None" = None
    keeps_vectors: bool = True  # otherwise only what the gauges read of them
    kept_rows: Indices | None = None
    sealed: Sequence[tuple[Slice, Vectors]] = ()  # by earlier jobs, each with its sketch's sums as they ended

    @property
    def sheds(self) -> bool:
        """Whether sealed slices leave memory."""
        return self.folder is not None or not self.keeps_vectors
