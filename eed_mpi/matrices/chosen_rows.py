"""Reads which rows of the vectors are to be kept, by their indices or their labels."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import numpy as np

from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.formats.tables import NUMBER
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.numbering import NODE, NODE_AND_FREEDOM
from eed_mpi.matrices.rows import Indices
from eed_mpi.matrices.streams import DAMAGE, decoded, head, open_content

_EXPECTED = "Give one row on each line: its index from 0, or its label as rows.csv has it."
_REMARK = re.compile(r'"?(sep=|#(?!N/A|[A-Z/0]+[!?]))', re.IGNORECASE)  # but not a spreadsheet's error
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
            lines = [line.strip(" \r\n") for line in decoded(stream)]
    except FileNotFoundError:
        raise OptionError(f"There is no file {name!r} with rows to keep. Check the path.") from None
    except (*DAMAGE, MatrixError, ValueError, TypeError) as error:
        raise _refusal(f"in {name} cannot be read ({error})") from None
    between = r" *[,;\t] *" if has_names else r" *[,;\t] *|\s+"
    rows = csv.reader(re.sub(between, ",", line) for line in lines if not _REMARK.match(line))
    columns = [column for column in zip_longest(*(map(_word, row) for row in rows), fillvalue="") if any(column)]
    return [row for row in zip(*columns, strict=True) if any(row)]


def _titled(table: list[tuple[str, ...]]) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """The titles that say what a table holds, if it has any, and the columns under them."""
    first = [word.lower() for word in table[0]] if table else []
    for title in (NODE_AND_FREEDOM, NODE, *_INDEX_TITLES):
        if set(title) <= set(first):
            return title, [tuple(row[first.index(word)] for word in title) for row in table[1:]]
    return (), table


def chosen_rows(source: Any, matrix: Matrix | MatrixFree) -> Indices:
    """In the order given. A title says what a file holds. Without one, they are labels if they look it."""
    numbering, labels = matrix.numbering, matrix.numbering.labels or []
    if isinstance(source, str | os.PathLike):
        title, table = _titled(_from_file(os.fsdecode(source), numbering.columns == NODE))
        wanted = [row if any(row[1:]) else row[:1] for row in table]
        by_label = (
            title not in _INDEX_TITLES if title else any(len(row) == len(numbering.columns) for row in wanted[:1])
        )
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
            raise _refusal(f"include {','.join(words)[:60]!r}, which is no {what}")
    return np.array([row for words in wanted for row in rows[words]])
