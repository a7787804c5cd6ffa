"""How a file numbers or names its rows."""

from dataclasses import dataclass
from typing import Any

NODE_AND_FREEDOM, NODE = ("node", "dof"), ("node",)


@dataclass(frozen=True)
class Numbering:
    labels: list[Any] | None = None  # in row order, and the same on every rank: (node, freedom) pairs, or nodes
    columns: tuple[str, ...] = ()  # the titles of a label's parts
    first_index: int = 1
    size_is_declared: bool = True  # if not, the matrix may go on beyond its last entry

    def label_in_words(self, label: Any) -> str:
        return f"node {label[0]}, freedom {label[1]}" if self.columns == NODE_AND_FREEDOM else f"node {label!r}"

    def name_of_row(self, row: int) -> str:
        """`row` counts from 0, and the name as the file does."""
        label = "" if self.labels is None else f" ({self.label_in_words(self.labels[row])})"
        return f"row {row + self.first_index}{label}"
