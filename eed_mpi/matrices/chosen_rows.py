"""Reads which rows of the vectors are to be kept, by their indices or their labels."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.formats.tables import NUMBER
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.numbering import NODE, NODE_AND_FREEDOM
from eed_mpi.matrices.rows import Indices
from eed_mpi.matrices.streams import DAMAGE, decoded, head, open_content

_EXPECTED = "Give one row on each line: its index from 0, or its label as rows.csv has it."
_INDEX_TITLES = (("row",), ("rows",), ("index",))


def _refusal(fault: str) -> OptionError:
    return OptionError(f"The rows to keep {fault}. {_EXPECTED}")


def _word(cell: Any) -> str:
    """Whole numbers have one spelling, since NumPy and spreadsheets write them as 7.0 or 7e0 too."""
    text = str(cell).strip().removeprefix("'")
    is_float = NUMBER.fullmatch(text) and not text.isdecimal() and float(text).is_integer()
    return str(int(float(text))) if is_float else text


def _from_file(name: str, has_names: bool) -> list[tuple[str, ...]]:
    """A node's name may hold spaces."""
    try:
        with open_content(name) as stream:
            if head(stream).startswith(b"\x93NUMPY"):
                return [tuple(map(_word, np.atleast_1d(row))) for row in np.load(name)]
            lines = [line.strip() for line in decoded(stream)]
    except FileNotFoundError:
        raise OptionError(f"There is no file {name!r} with rows to keep. Check the path.") from None
    except (*DAMAGE, MatrixError, ValueError, TypeError) as error:
        raise _refusal(f"in {name} cannot be read ({error})") from None
    lines = [line for line in lines if not line.lower().lstrip('"').startswith(("#", "sep="))]
    cells = csv.reader(re.sub(r"[;\t]" if has_names else r"[;\s]", ",", line) for line in lines)
    return [row for row in (tuple(_word(cell) for cell in row if cell.strip()) for row in cells) if row]


def chosen_rows(source: Any, matrix: Matrix | MatrixFree) -> Indices:
    """In the order given. A title says what a file holds. Without one, they are labels if they look it."""
    numbering, labels = matrix.numbering, matrix.numbering.labels or []
    if isinstance(source, str | os.PathLike):
        wanted = _from_file(os.fsdecode(source), numbering.columns == NODE)
        title = tuple(word.lower() for word in wanted[0]) if wanted else ()
        if has_title := title in (*_INDEX_TITLES, NODE, NODE_AND_FREEDOM):
            del wanted[0]
        by_label = title not in _INDEX_TITLES if has_title else len(title) == len(numbering.columns)
    else:
        given = list(source) if isinstance(source, Iterable) else [source]
        wanted = [tuple(map(_word, np.atleast_1d(np.array(item, object)))) for item in given]
        by_label = not all(isinstance(item, int | float | np.number) for item in given)
    if not wanted:
        raise _refusal("are none")
    rows = defaultdict[tuple[str, ...], list[int]](list)  # a node alone stands for all its rows
    for row, label in enumerate(labels if by_label else ()):
        words = tuple(map(str, label)) if numbering.columns == NODE_AND_FREEDOM else (_word(label),)
        for key in {words, words[:1]}:
            rows[key].append(row)
    for words in wanted:
        if not by_label and len(words) == 1 and words[0].isdecimal() and float(words[0]) < matrix.rows.n:
            rows[words] = [int(words[0])]
        if not rows[words]:
            what = "label of the matrix's" if by_label else f"index from 0 to {matrix.rows.n - 1}"
            raise _refusal(f"include {' '.join(words)[:60]!r}, which is no {what}")
    return np.array([row for words in wanted for row in rows[words]])
