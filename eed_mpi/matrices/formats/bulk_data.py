"""The cards of Nastran's bulk data, in small, large or free fields, through INCLUDE and up to ENDDATA."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.streams import decoded, open_content

_INCLUDE = re.compile(r"\s*INCLUDE\b[\s,]*(.*)", re.IGNORECASE)
_NAME = re.compile(r"[A-Z][A-Z0-9]*")
_LONGEST_LINE, _LONGEST_PATH = 10_000, 4096
_AFTER_THE_END = 1 << 16
_DEEPEST, _MOST_FILES = 10, 10_000  # of INCLUDE


@dataclass
class Card:
    name: str  # "=" for one that replicates the card before it, and "?" for a line that is no card
    place: str  # of its first line, in words
    fields: list[str]
    mark: str = ""  # by which its last line calls for a continuation
    is_unfinished: bool = False  # whether its file ends in it, with no line end


def _fields(line: str) -> tuple[str, list[str], str]:
    """The first, the eight after it or four in large field, and the mark of its continuation."""
    if "," in line:
        first, *rest = (field.strip() for field in line.split(","))
        count = 4 if "*" in first else 8
        if len(rest) > count + 1 or (rest[count:] and "." in rest[count]):  # a value is no mark
            return first, rest, ""
        return first, [*rest, *[""] * count][:count], "".join(rest[count:])
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip(), [line[first : first + width].strip() for first in range(8, 72, width)], line[72:80].strip()


class _Deck:
    """The lines of a file and of those that it includes, each with its place and whether it has a line end."""

    def __init__(self, path: Path) -> None:
        self._first, self._files = path, 0

    def _included(self, name: str, within: tuple[Path, ...], place: str) -> Iterator[tuple[str, str, bool]]:
        written = name.strip("'\"").replace("\\", "/")
        path = next((file for by in (within[-1], self._first) if (file := by.parent / written).is_file()), None)
        if path is None:
            raise MatrixError(f"The INCLUDE in {place} names {written!r}, which is not beside the file. Put it there.")
        self._files += 1
        if len(within) > _DEEPEST or self._files > _MOST_FILES or any(map(path.samefile, within)):
            raise MatrixError(f"The INCLUDE in {place} repeats itself, or goes too deep. Put the cards in one file.")
        with open_content(str(path)) as stream:
            yield from self.lines(decoded(stream), (*within, path))

    def lines(self, text: Any, within: tuple[Path, ...]) -> Iterator[tuple[str, str, bool]]:
        numbered = enumerate(iter(partial(text.readline, _LONGEST_LINE), ""), 1)
        where = f" of {within[-1].name}" if len(within) > 1 else ""
        for number, raw in numbered:
            if len(raw) == _LONGEST_LINE:
                raise MatrixError(f"Line {number}{where} is too long for a card. Check the file.")
            if not (line := raw.partition("$")[0].replace("\xa0", " ").rstrip("\x1a").rstrip()):
                continue
            if not (include := _INCLUDE.fullmatch(line)):
                yield f"line {number}{where}", line, raw.endswith("\n")
                continue
            name = include[1]
            while name.count("'") == 1 and len(name) < _LONGEST_PATH:  # a path may go on over several lines
                name += next(numbered, (0, "'"))[1].strip()
            yield from self._included(name, within, f"line {number}{where}")


def cards(text: Any, path: Path, most_fields: int) -> Iterator[Card]:
    """ENDDATA is the last, if it is there. Its one field is the start of the text after it."""
    text.seek(0)
    card = Card("?", "line 1", [])
    for place, line, has_end in _Deck(path).lines(text, (path,)):
        first, fields, mark = _fields(line)
        if first[:1] not in ("", "+", "*"):
            yield card
            if (name := first.rstrip("* ").upper()).startswith("DMIG "):
                raise MatrixError(f"The DMIG card in {place} has its fields out of place. Part them by commas.")
            card = Card(name if _NAME.fullmatch(name) else "=" if name.startswith("=") else "?", place, [])
        elif first[1:] and card.mark[1:] and first[1:].upper() != card.mark[1:].upper():
            yield card
            card = Card("?", place, [])
        card.fields.extend(fields)
        card.mark, card.is_unfinished = mark, not has_end
        if len(card.fields) > most_fields:
            raise MatrixError(f"The card in {card.place} is too long for the memory. Check the file.")
        if card.name == "ENDDATA":
            card.fields = [text.read(_AFTER_THE_END)]
            break
    yield card
