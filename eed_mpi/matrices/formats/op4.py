"""Nastran's OUTPUT4 files, as text or binary.

A matrix is a header and then its columns. A column is one dense run of values or several strings of them, and
the column after the last ends the matrix. Lengths are counted in words, of which a double takes two in most files.
"""

import re
import struct
from array import array
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.formats.fortran import real
from eed_mpi.matrices.formats.members import Member, choose
from eed_mpi.matrices.limits import check_fits, check_shape, most_entries
from eed_mpi.matrices.precision import DOUBLE, SINGLE, Precision
from eed_mpi.matrices.rows import runs
from eed_mpi.matrices.streams import damaged, decoded, head

_HEADER = re.compile(r"\s*(\d+)\s*(-\d+|\s\d+)\s+(\d+)\s+([1-4])\s?([A-Za-z][^\s,]{0,7})(.*)")
_FORMAT = re.compile(r"\d+[ED](\d+)\.\d+", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?\d*\.\d*(?:[ED][+-]?\d+|[+-]\d{3}(?![\d.]))?|\S+", re.IGNORECASE)
_USUAL_WIDTH, _LONGEST_LINE = 16, 1000
_PACKED = 65536  # a string's first integer is its row plus this times its words, unless the matrix is BIGMAT
_DIAGONAL, _SYMMETRIC = 3, 6  # forms


def resembles_text(text: str) -> bool:
    lines = [line for line in text.splitlines()[:9] if line.strip()]
    return len(lines) > 1 and bool(_HEADER.fullmatch(lines[0])) and not re.search(r"[^\d\s]", lines[1])


def binary_layout(start: bytes) -> tuple[str, int] | None:
    """The byte order and the bytes in a word, from the two lengths around the first header."""
    for order, word in ((order, word) for order in "<>" for word in (4, 8)):
        if start[:4] == start[4 + 6 * word :][:4] == struct.pack(f"{order}i", 6 * word):
            return order, word
    return None


class _Columns:
    """Gathers one matrix's runs, and their values if it is to be kept."""

    def __init__(self, header: tuple[int, int, int, int], name: str, keeps: Callable[[str], bool], memory: int) -> None:
        self.columns, rows, self._form, self.type = header
        self.rows, self.is_big, self._name = abs(rows), not 0 <= rows < _PACKED, name.upper()
        self.is_kept, self._memory, self._is_empty = keeps(self._name), memory, True
        self._runs, self._values = array("q"), array("d")
        if self.type not in range(1, 5) or self.columns < 0:
            raise damaged(f"the header of {name} is not one")

    def add(self, column: int, row: int, values: Any) -> None:
        """With the two parts of a complex value side by side."""
        count, odd = divmod(len(values), 1 + (self.type > 2))
        if odd or not (0 < column <= self.columns and 0 < row <= self.rows + 1 - count):
            raise damaged(f"column {column} of {self._name} does not fit its {self.rows} × {self.columns}")
        self._is_empty = False
        if self.is_kept:
            self._runs.extend((column - 1, row - 1, count))
            self._values.frombytes(np.asarray(values, float).tobytes())
            if len(self._values) > most_entries(self._memory):
                check_fits(self.rows, len(self._values), self._memory)

    def _entries(self, precision: Precision | None) -> Entries:
        is_diagonal = self._form == _DIAGONAL and self.columns == 1
        n = check_shape((self.rows, self.rows if is_diagonal else self.columns))
        check_fits(n, len(self._values), self._memory)
        columns, firsts, counts = np.frombuffer(self._runs, np.int64).reshape(-1, 3).T
        rows = runs(firsts, counts)
        values = np.frombuffer(self._values, complex if self.type > 2 else float)
        columns, triangle = rows if is_diagonal else np.repeat(columns, counts), Triangle.BOTH
        triangle = Triangle.IF_ONE_SIDED if self._form == _SYMMETRIC else triangle
        kept = values != 0
        return Entries(n, rows[kept], columns[kept], values[kept], triangle, precision=precision)

    def member(self, precision: Precision | None) -> Member:
        return Member(self._name, (self.rows, self.columns), self._is_empty, partial(self._entries, precision))


def _integers(line: str) -> list[int]:
    """Fields of 8 characters touch once they are full."""
    fields = line.split()
    fields = (
        [line[first : first + 8] for first in range(0, len(line), 8)]
        if len(line) in (16, 24) and len(fields) < len(line) // 8
        else fields
    )
    try:
        return [int(field) for field in fields]
    except ValueError:
        raise damaged(f"the line {line.strip()[:40]!r} is neither integers nor values") from None


def _text_matrix(matrix: _Columns, lines: Iterator[str], width: int) -> str:
    """Reads up to the next header, and returns it. Only lines of values have a decimal point."""
    column = row = words = 0
    fields: list[str] = []

    def end_run() -> None:
        if words not in (len(fields), 2 * len(fields)) or bool(fields) != bool(row):
            raise damaged(f"column {column} holds {len(fields)} numbers where it declares {words} words")
        if fields and column <= matrix.columns:
            matrix.add(column, row, [real(field) for field in fields] if matrix.is_kept else fields)

    for line in lines:
        if column > matrix.columns and fields:
            return line
        if "." in line:
            in_place = [line[first : first + width] for first in range(0, len(line), width)]
            is_aligned = len(line) == width * line.count(".") and all(field.count(".") == 1 for field in in_place)
            fields += in_place if is_aligned else _NUMBER.findall(line)
            continue
        end_run()
        match _integers(line):
            case [column, row, words]:
                words = words if row else 0
            case [words, row]:
                words -= 1
            case [packed]:
                words, row = packed // _PACKED - 1, packed % _PACKED
            case _:
                raise damaged(f"the line {line.strip()[:40]!r} starts neither a column nor a string")
        fields = []
    if column <= matrix.columns:
        raise damaged("its last matrix has no end")
    return ""


def _text_members(text: Any, keeps: Callable[[str], bool], memory: int) -> Iterator[Member]:
    text.seek(0)
    lines = filter(None, (line.rstrip("\x1a").rstrip() for line in iter(partial(text.readline, _LONGEST_LINE), "")))
    line = next(lines)
    while line:
        if not (header := _HEADER.fullmatch(line)):
            raise damaged(f"the line {line.strip()[:40]!r} is no header")
        columns, rows, form, kind = map(int, header.groups()[:4])
        matrix, layout = _Columns((columns, rows, form, kind), header[5], keeps, memory), _FORMAT.search(line)
        line = _text_matrix(matrix, lines, max(1, int(layout[1])) if layout else _USUAL_WIDTH)
        yield matrix.member(None)


def _records(stream: Any, order: str, memory: int) -> Iterator[bytes]:
    while mark := stream.read(4):
        length = int.from_bytes(mark, "little" if order == "<" else "big")
        if length > memory // 8 or len(record := stream.read(length)) < length or stream.read(4) != mark:
            raise damaged("a record's two lengths differ")
        yield record


def _binary_column(matrix: _Columns, record: bytes, order: str, word: int) -> bool:
    """False for the one that ends the matrix."""
    integers = np.frombuffer(record, f"{order}i{word}", len(record) // word)
    if len(integers) < 3:
        raise damaged("a column has no header")
    (column, row), value = integers[:2].tolist(), np.dtype(f"{order}f{4 if word == 4 and matrix.type % 2 else 8}")
    if column > matrix.columns:
        return False
    place, words = 3, len(integers) - 3
    while place < len(integers):
        if not integers[1]:
            first, place = int(integers[place]), place + 1 + matrix.is_big
            row = int(integers[:place][-1]) if matrix.is_big else first % _PACKED
            words = (first if matrix.is_big else first // _PACKED) - 1
        if words < 1 or place + words > len(integers) or word * words % value.itemsize:
            raise damaged(f"a string of column {column} does not fit its record")
        matrix.add(column, row, integers[place : place + words].view(value))
        place += words
    return True


def _binary_members(
    stream: Any, layout: tuple[str, int], keeps: Callable[[str], bool], memory: int
) -> Iterator[Member]:
    (order, word), records = layout, _records(stream, layout[0], memory)
    for header in records:
        if len(header) != 6 * word:
            raise damaged("a matrix has no header")
        name = re.sub(r"[^!-~]", "", header[4 * word :].decode("latin-1"))
        matrix = _Columns(tuple(np.frombuffer(header, f"{order}i{word}", 4).tolist()), name, keeps, memory)
        if all(_binary_column(matrix, record, order, word) for record in records):
            raise damaged("its last matrix has no end")
        yield matrix.member(SINGLE if word == 4 and matrix.type % 2 else DOUBLE)


def read(stream: Any, memory: int, name: str | None) -> Entries:
    layout = binary_layout(head(stream))

    def members(keeps: Callable[[str], bool]) -> Iterator[Member]:
        stream.seek(0)
        return _binary_members(stream, layout, keeps, memory) if layout else _text_members(text, keeps, memory)

    text = decoded(stream)
    return choose(members, name)
