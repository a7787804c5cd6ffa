"""How a file numbers or names its rows."""

import pickle
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from eed_mpi.runtime.turns import cached_property

NODE_AND_FREEDOM, NODE = ("node", "dof"), ("node",)
MOST_DIGITS = 4300  # of a label that is a number; Python converts no longer one, so those are names


@dataclass(frozen=True)
class PackedLabels:
    """Every rank holds the labels of all rows, in a byte or two for each until they are asked for."""

    data: bytes
    count: int

    @classmethod
    def of(cls, labels: list[Any]) -> "PackedLabels":
        return cls(zlib.compress(pickle.dumps(labels), 1), len(labels))

    def __call__(self) -> list[Any]:
        return pickle.loads(zlib.decompress(self.data))


@dataclass(frozen=True)
class Numbering:
    list_labels: Callable[[], list[Any]] | None = None  # in row order: (node, freedom) pairs, or nodes
    columns: tuple[str, ...] = ()  # the titles of a label's parts
    first_index: int = 1
    size_is_declared: bool = True  # if not, the matrix may go on beyond its last entry
    origin: Callable[[int], int] = int  # the user's row for one of ours; collective
    taken: str | None = None  # its name in a file that names its matrices, if the user did not choose it
    turned: int | None = None  # a node whose freedoms lie along axes of its own
    omits_empty_rows: bool = False  # so that another matrix of the same model may have more labels

    @cached_property
    def labels(self) -> list[Any] | None:
        return None if self.list_labels is None else self.list_labels()

    def of_rows(self, kept: Any) -> "Numbering":
        return self if self.labels is None else Numbering([self.labels[row] for row in kept].copy, self.columns)

    def label_in_words(self, label: Any) -> str:
        return f"node {label[0]}, freedom {label[1]}" if self.columns == NODE_AND_FREEDOM else f"node {label!r}"

    def name_of_row(self, row: int) -> str:
        """`row` counts from 0, and the name as the file does. Collective."""
        row = self.origin(row)
        label = "" if self.labels is None else f" ({self.label_in_words(self.labels[row])})"
        return f"row {row + self.first_index}{label}"
