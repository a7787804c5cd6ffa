"""Nastran's DMIG cards, as in punch files: in small, large or free fields, among any other cards.

A matrix has a header card and a card for each column. Its rows are the grids and components that it names.
"""

import re
from array import array
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.formats.fortran import real
from eed_mpi.matrices.formats.members import Member, choose
from eed_mpi.matrices.limits import check_fits, check_shape, most_entries
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM, Numbering, PackedLabels
from eed_mpi.matrices.streams import damaged
from eed_mpi.matrices.text import decoded

_CARD = re.compile(r"^DMIG[*\s,]", re.IGNORECASE | re.MULTILINE)
_OTHER_CARD = re.compile(r"^(\$|(BEGIN|GRID|CORD2[RCS]|[ABCQ]SET1?|EXTRN|SPOINT|PARAM|DTI)[*\s,])", re.I | re.MULTILINE)
_LONGEST_LINE = 10_000
_COMPONENTS = 8  # room for 0 to 6 in a key, beside its grid
_SQUARE, _SYMMETRIC = 1, 6  # forms


def resembles(text: str) -> bool:
    """Many other cards may come before the first DMIG."""
    return bool(_CARD.search(text)) or len(_OTHER_CARD.findall(text)) > 2


def _fields(line: str) -> tuple[str, list[str]]:
    """The first, and the eight after it; four in large field. The last of a line only marks its continuation."""
    if "," in line:
        first, *rest = (field.strip() for field in line.split(","))
        count = 4 if "*" in first else 8
        return first, rest if len(rest) > count + 1 else [*rest, *[""] * count][:count]
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip(), [line[first : first + width].strip() for first in range(8, 72, width)]


def _cards(text: Any, most_fields: int, notices: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The DMIG cards, each with the number of its first line."""
    card: tuple[int, list[str]] | None = None
    raw = "\n"
    for number, raw in enumerate(iter(partial(text.readline, _LONGEST_LINE), ""), 1):
        if not (line := raw.partition("$")[0].replace("\xa0", " ").rstrip()):
            continue
        first, fields = _fields(line)
        if first[:1] not in ("", "+", "*"):
            yield from [card] if card else ()
            card = (number, []) if first.rstrip("* ").upper() == "DMIG" else None
        if card:
            card[1].extend(fields)
            if len(card[1]) > most_fields:
                raise MatrixError(f"The card in line {card[0]} is too long for the memory. Check the file.")
    if card and not raw.endswith("\n"):
        notices.append("The file ends without a line end, so its last number may be cut short.")
    yield from [card] if card else ()


def _key(grid: str, component: str) -> int:
    if not (0 < int(grid) < 2**59 and 0 <= int(component or 0) <= 6):
        raise ValueError(f"grid {grid}, component {component}")
    return _COMPONENTS * int(grid) + int(component or 0)


class _Matrix:
    def __init__(self, name: str, is_kept: bool, memory: int) -> None:
        self._name, self._is_kept, self._memory = name, is_kept, memory
        self.header: tuple[int, int, int] | None = None  # the form, the type, and whether values are polar
        self._used: tuple[set[int], set[int]] = (set(), set())
        self._keys, self._parts = array("q"), array("d")

    def add_column(self, fields: list[str]) -> None:
        column, terms = _key(*fields[1:3]), [*fields[4:], "", "", ""]
        self._used[1].add(column)
        for grid, component, value, imaginary in zip(*[iter(terms)] * 4, strict=False):
            if grid or component or value:
                self._used[0].add(row := _key(grid, component))
                if self._is_kept:
                    self._keys.extend((row, column))
                    self._parts.extend((real(value), real(imaginary) if imaginary else 0.0))
        if len(self._keys) // 2 > most_entries(self._memory):
            check_fits(len(self._used[0]), len(self._keys) // 2, self._memory)

    def _entries(self, shape: tuple[int, int], notices: list[str]) -> Entries:
        if self.header is None:
            raise damaged(f"{self._name} has no header card")
        (form, kind, is_polar), keys = self.header, np.array(sorted(self._used[0] | self._used[1]), np.int64)
        if form not in (_SQUARE, _SYMMETRIC):
            raise MatrixError(f"{self._name} has form {form}, which is rectangular. Name a matrix of form 1 or 6.")
        check_fits(n := check_shape(shape), len(self._keys) // 2, self._memory)
        rows, columns = np.searchsorted(keys, np.frombuffer(self._keys, np.int64)).reshape(-1, 2).T
        values = np.frombuffer(self._parts, complex)
        if kind < 3 and values.imag.any():
            raise MatrixError(f"{self._name} is declared real, yet has imaginary parts. Check its header and fields.")
        values = values.real * np.exp(1j * np.radians(values.imag)) if is_polar and kind > 2 else values
        labels = PackedLabels.of([divmod(key, _COMPONENTS) for key in keys.tolist()])
        numbering = Numbering(labels, NODE_AND_FREEDOM, size_is_declared=False, omits_empty_rows=True)
        triangle = Triangle.ONE if form == _SYMMETRIC else Triangle.BOTH
        return Entries(n, rows, columns, values, triangle, notices, None, numbering)

    def member(self, notices: list[str]) -> Member:
        is_square, both = not self.header or self.header[0] in (_SQUARE, _SYMMETRIC), len(self._used[0] | self._used[1])
        shape = (both, both) if is_square else (len(self._used[0]), len(self._used[1]))
        return Member(self._name, shape, not self._used[0], partial(self._entries, shape, notices))


def _members(text: Any, memory: int, keeps: Callable[[str], bool]) -> list[Member]:
    text.seek(0)
    matrices, notices = list[_Matrix](), list[str]()
    latest: dict[str, _Matrix] = {}
    for number, fields in _cards(text, most_entries(memory), notices):
        title, fields = fields[0].upper(), fields + [""] * (8 - len(fields))
        try:
            is_header = int(fields[1]) == 0
            if title not in latest or (is_header and latest[title].header):
                matrices.append(_Matrix(title, keeps(title), memory))
                latest[title] = matrices[-1]
            if is_header:
                latest[title].header = (int(fields[2]), int(fields[3] or 1), int(fields[5] or 0))
            else:
                latest[title].add_column(fields)
        except ValueError as error:
            detail = (
                error if isinstance(error, MatrixError) else "A grid or component is wrong. Check the fields' widths."
            )
            raise MatrixError(f"The DMIG card in line {number} cannot be read. {detail}") from None
    if not matrices:
        raise MatrixError(
            "This is Nastran input with no DMIG cards. Have Nastran punch them, with PARAM,EXTOUT,DMIGPCH."
        )
    return [matrix.member(notices) for matrix in matrices]


def read(stream: Any, memory: int, name: str | None) -> Entries:
    return choose(partial(_members, decoded(stream), memory), name)
