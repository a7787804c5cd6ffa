"""A dense matrix as plain text, a row on each line, as `numpy.savetxt`, MATLAB and spreadsheets write it."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from eed_mpi.matrices.entries import Triangle
from eed_mpi.matrices.formats import tables
from eed_mpi.matrices.formats.matrix_market import Header
from eed_mpi.matrices.formats.tables import NUMBER

_INDICES = {2: 2, 3: 2, 4: 2, 5: 4}  # with which a line of so many numbers would begin, in a list of entries
_MOST_LINES = 1000  # that are looked at


def _lines(text: Any) -> Iterator[tuple[int, list[str], dict[str, str]]]:
    """Those that are mostly numbers, each with the lines before it and its spelling."""
    for before, line in enumerate(islice(iter(lambda: text.readline(tables.LONGEST_LINE), ""), _MOST_LINES)):
        spelling = tables.loose_spelling(commas=bool(tables.COMMA_FIRST.match(line)))
        words = line.translate(str.maketrans(spelling)).partition("%")[0].split()
        if 2 * sum(bool(NUMBER.fullmatch(word.replace(",", "."))) for word in words) > len(words):
            yield before, words, spelling


def _header(text: Any) -> Header | None:
    """None for a list of entries. A small matrix that could be either is left to that reader, which refuses it."""
    if not (lines := list(islice(_lines(text), max(_INDICES) + 2))):
        return None
    is_declared = len(lines) > 2 and lines[0][1] == [str(len(lines[1][1]))] * 2 and lines[0][1] != ["2", "2"]
    (before, first, spelling), *_ = rows = lines[is_declared:]
    n = len(first)
    indices = [word for _, words, _ in rows for word in words[: _INDICES.get(n, 0)]]
    values = [float(word) for word in indices if NUMBER.fullmatch(word)]
    could_be_entries = all(value.is_integer() and (value >= 0 or n == max(_INDICES)) for value in values)
    is_square = [len(words) for _, words, _ in rows] == [n] * n
    is_dense = n > max(_INDICES) or (is_square and (is_declared or not could_be_entries))
    return Header(n, n, n, Triangle.BOTH, before, layout="rows", spelling=spelling) if is_dense else None


def resembles(text: Any) -> bool:
    return _header(text) is not None


def read_header(text: Any) -> Header:
    """Leaves the text at the first row."""
    header = _header(text)
    assert header is not None
    tables.skip_to(text, header.lines)
    return header
