"""rows.csv: what each row of the eigenvectors stands for."""

import csv
import re
from pathlib import Path

from eed_mpi.matrices.numbering import MOST_DIGITS, NODE, Numbering
from eed_mpi.results.storage import csv_text

_WHOLE_NUMBER = re.compile(rf"0|-?[1-9][0-9]{{0,{MOST_DIGITS - 1}}}")


def labels_text(numbering: Numbering) -> str:
    assert numbering.labels is not None
    if numbering.columns != NODE:
        return csv_text(
            numbering.columns, (dict(zip(numbering.columns, label, strict=True)) for label in numbering.labels)
        )
    names = (label if type(label) is int else str(label) for label in numbering.labels)
    return csv_text(NODE, ({NODE[0]: name} for name in names))


def read_labels(path: Path, n: int) -> Numbering:
    if not path.exists():
        return Numbering()
    with path.open(encoding="utf-8-sig", newline="") as file:
        columns, *rows = (row for row in csv.reader(file) if row)
    if len(rows) != n:
        raise ValueError(f"{n} rows declared, {len(rows)} labels")
    if tuple(columns) != NODE:
        return Numbering([tuple(map(int, row)) for row in rows].copy, tuple(columns))
    numbered = all(_WHOLE_NUMBER.fullmatch(name) for (name,) in rows)
    return Numbering([int(name) if numbered else name.removeprefix("'") for (name,) in rows].copy, NODE)
