"""Nastran's DMIG cards, as in punch files: in small, large or free fields, among any other cards.

A matrix has a header card and a card for each column. Its rows are the grids and components that it names.
"""

import re
from array import array
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.formats.bulk_data import Card, cards
from eed_mpi.matrices.formats.fortran import real
from eed_mpi.matrices.formats.members import Member, choose, role_of
from eed_mpi.matrices.limits import check_fits, check_shape, most_entries
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM, Numbering, PackedLabels
from eed_mpi.matrices.streams import damaged, decoded

_CARD = re.compile(r"^ *(DMIG[*\s,]|INCLUDE\s*['\"])", re.IGNORECASE | re.MULTILINE)
_OTHER_CARD = re.compile(r"^(\$|(BEGIN|GRID|CORD2[RCS]|[ABCQ]SET1?|EXTRN|SPOINT|PARAM|DTI)[*\s,])", re.I | re.MULTILINE)
_SCALE_FACTORS = ("WTMASS", "CK1", "CK2", "CK3", "CM1", "CM2")
_COMPONENTS = 8  # room for 0 to 6 in a key, beside its grid
_SQUARE, _SYMMETRIC = 1, 6  # forms


def resembles(text: str) -> bool:
    """Many other cards may come before the first DMIG."""
    return bool(_CARD.search(text)) or len(_OTHER_CARD.findall(text)) > 2


def _key(grid: str, component: str) -> int:
    if not (0 < int(grid) < 2**59 and 0 <= int(component or 0) <= 6):
        raise ValueError(f"grid {grid}, component {component}")
    return _COMPONENTS * int(grid) + int(component or 0)


class _Matrix:
    def __init__(self, name: str, is_kept: bool, memory: int) -> None:
        self._name, self._is_kept, self._memory = name, is_kept, memory
        self.header: tuple[int, int, int] | None = None  # the form, the type, and whether values are polar
        self.declared = 0  # columns; the header may leave that blank
        self.is_last = False  # whether the file ends in it, so that nothing shows it to be whole
        self._last_column, self._diagonals = 0, set[int]()
        self._used: tuple[set[int], set[int]] = (set(), set())
        self._keys, self._parts = array("q"), array("d")

    def add_column(self, fields: list[str]) -> None:
        column, terms, rows = _key(*fields[1:3]), [*fields[4:], "", "", ""], set[int]()
        for grid, component, value, imaginary in zip(*[iter(terms)] * 4, strict=False):
            if grid or component or value:
                rows.add(row := _key(grid, component))
                if self._is_kept:
                    self._keys.extend((row, column))
                    self._parts.extend((real(value), real(imaginary) if imaginary else 0.0))
        self._used[0].update(rows)
        self._used[1].add(column)
        self._last_column = column
        self._diagonals.update(rows & {column})
        if len(self._keys) // 2 > most_entries(self._memory):
            check_fits(len(self._used[0]), len(self._keys) // 2, self._memory)

    def _may_be_cut(self, n: int) -> bool:
        """Raises if it surely is. A mass or a geometric stiffness may name fewer rows than its header declares."""
        if not (self.is_last and self.declared):
            return False
        may_name_fewer, columns = role_of(self._name) == "mass" or self._name.startswith("KD"), len(self._used[1])
        ends_in_a_column = self._used[1] - self._diagonals == {self._last_column} and columns > 1
        if ends_in_a_column or (columns < self.declared and (columns < n or not may_name_fewer)):
            raise MatrixError(
                f"The file ends within {self._name}, in column {columns} of the {self.declared} that its header "
                "declares, so it is cut short. Punch it again or, if it is whole, add a last line ENDDATA."
            )
        return columns < self.declared

    def _entries(self, shape: tuple[int, int], notices: list[str], systems: dict[int, str]) -> Entries:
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
        grids = np.unique(keys[keys % _COMPONENTS > 0] // _COMPONENTS).tolist()
        turned = next((grid for grid in grids if (systems.get(grid) or systems.get(0, "")).strip("0")), None)
        is_whole = not self._may_be_cut(n)
        numbering = Numbering(labels, NODE_AND_FREEDOM, size_is_declared=is_whole, turned=turned, omits_empty_rows=True)
        triangle = Triangle.ONE if form == _SYMMETRIC else Triangle.BOTH
        return Entries(n, rows, columns, values, triangle, notices, None, numbering)

    def member(self, notices: list[str], systems: dict[int, str]) -> Member:
        is_square, both = not self.header or self.header[0] in (_SQUARE, _SYMMETRIC), len(self._used[0] | self._used[1])
        shape = (both, both) if is_square else (len(self._used[0]), len(self._used[1]))
        return Member(self._name, shape, not self._used[0], partial(self._entries, shape, notices, systems))


class _Bulk:
    """Takes in cards. One that might bear on a matrix is never passed over in silence."""

    def __init__(self, memory: int, keeps: Callable[[str], bool]) -> None:
        self._memory, self._keeps, self._before = memory, keeps, ""
        self._latest: dict[str, _Matrix] = {}
        self.matrices, self.notices = list[_Matrix](), list[str]()
        self.systems: dict[int, str] = {}  # of each grid's displacements, with GRDSET's default under 0

    def _add_to_a_matrix(self, fields: list[str]) -> _Matrix:
        title, is_header = fields[0].upper(), int(fields[1]) == 0
        if title not in self._latest or (is_header and self._latest[title].header):
            self.matrices.append(_Matrix(title, self._keeps(title), self._memory))
            self._latest[title] = self.matrices[-1]
        matrix = self._latest[title]
        if is_header:
            matrix.header = (int(fields[2]), int(fields[3] or 1), int(fields[5] or 0))
            matrix.declared = int(fields[7]) if fields[7].isdecimal() else 0
        else:
            matrix.add_column(fields)
        return matrix

    def _check_other(self, card: Card, first: str) -> None:
        if card.name == "=" and self._before == "DMIG":
            raise MatrixError("It replicates a DMIG card. Write the cards out in full, as Nastran's ECHO=PUNCH does.")
        if (card.name == "?" and self._before == "DMIG") or (first in self._latest and card.name != "PARAM"):
            raise MatrixError("It is no DMIG card, yet seems to belong to one. Fix its name, its mark or its fields.")

    def take(self, card: Card) -> _Matrix | None:
        """Gives the matrix that it belongs to."""
        fields, matrix = card.fields + [""] * (8 - len(card.fields)), None
        first = fields[0].upper()
        if card.name == "DMIG":
            matrix = self._add_to_a_matrix(fields)
        elif card.name == "GRDSET" or (card.name == "GRID" and first.isdecimal()):
            self.systems[int(first or 0)] = fields[5]
        elif card.name == "PARAM" and first in _SCALE_FACTORS and real(fields[1] or "1") != 1:
            self.notices.append(f"PARAM {first} in {card.place} is not applied: the matrices are read as they stand.")
        elif card.name == "ENDDATA" and _CARD.search(fields[0]):
            self.notices.append(
                f"The DMIG cards after the ENDDATA in {card.place} are not read, as Nastran reads none."
            )
        else:
            self._check_other(card, first)
        self._before = card.name
        return matrix


def _members(text: Any, path: Path, memory: int, keeps: Callable[[str], bool]) -> list[Member]:
    bulk, last = _Bulk(memory, keeps), None
    for card in cards(text, path, most_entries(memory)):
        try:
            last = bulk.take(card)
        except ValueError as error:
            detail = (
                error if isinstance(error, MatrixError) else "A grid or component is wrong. Check the fields' widths."
            )
            raise MatrixError(
                f"The {'DMIG ' if card.name == 'DMIG' else ''}card in {card.place} cannot be read. {detail}"
            ) from None
    if not bulk.matrices:
        raise MatrixError(
            "This is Nastran input with no DMIG cards. Have Nastran punch them, with PARAM,EXTOUT,DMIGPCH."
        )
    if last is not None:
        last.is_last = True
        if card.is_unfinished:
            bulk.notices.append("The file ends without a line end, so its last number may be cut short.")
    return [matrix.member(bulk.notices, bulk.systems) for matrix in bulk.matrices]


def read(stream: Any, memory: int, name: str | None, path: Path) -> Entries:
    """INCLUDE names files from the folder of the `path`."""
    return choose(partial(_members, decoded(stream), path, memory), name)
