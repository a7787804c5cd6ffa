"""Tells an edge list's titles from its edges, and finds which columns hold what."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.formats.fortran import plain
from eed_mpi.matrices.formats.tables import NUMBER

_FIRST = re.compile(r"(source|src|from|start|origin|tail|parent|row)(node|vertex)?(id|name)?")
_SECOND = re.compile(r"(target|dst|dest|destination|to|end|head|sink|child|col|column)(node|vertex)?(id|name)?")
_TWINS = re.compile(r"(?:(.{2,})[1aiux] \1[2bjvy]|u v|i j)")  # node1 node2, GeneA GeneB
_WEIGHT = re.compile(r"(edge)?(weights?|w|wt|value|val|strength|score|count|similarity)")
_MOST_TITLES = 10


class Line(NamedTuple):
    number: int
    text: str
    fields: list[str]
    weight: str | None  # from NetworkX's braces


@dataclass(frozen=True)
class Columns:
    nodes: tuple[int, int] = (0, 1)
    weight: int | None = 2
    most: int = 3


def _place(titles: list[str], pattern: re.Pattern[str]) -> int | None:
    return next((place for place, title in enumerate(titles) if pattern.fullmatch(title)), None)


def _is_number(field: str) -> bool:
    return bool(NUMBER.fullmatch(plain(field.replace(",", "."))))


def _is_title(line: Line, body: list[Line]) -> bool:
    """Whether it has words where all later lines have numbers, or titles that no later line uses as nodes."""
    fields, titles = line.fields, _titles(line)
    if len(fields) < 2:
        return True
    for place, field in enumerate(fields):
        later = [other.fields[place] for other in body[len(body) // 2 :][:200] if place < len(other.fields)]
        if later and not _is_number(field) and all(map(_is_number, later)) and not _is_edge_like(fields, body):
            return True
    named = _place(titles, _FIRST) is not None and _place(titles, _SECOND) is not None
    twins = _TWINS.fullmatch(" ".join(titles[:2]))
    if not (named or twins):
        return False
    stem = twins[1] if twins and not named else None
    return not any(
        name in fields[:2] or (stem and name.lower().startswith(stem)) for other in body for name in other.fields[:2]
    )


def _is_edge_like(fields: list[str], body: list[Line]) -> bool:
    """A first edge with a faulty weight must not pass for a header."""
    return all(map(_is_number, fields[:2])) or any(name in fields[:2] for other in body for name in other.fields[:2])


def _titles(line: Line) -> list[str]:
    return [re.sub(r"[\W_]", "", field.lower()) for field in line.fields]


def _header(titles: list[Line]) -> Line | None:
    """A title may come before it, and a row of units or dashes after it."""
    rows = [line for line in titles if len(line.fields) > 1 and any(_titles(line))]
    naming = [line for line in rows if any(_place(_titles(line), each) is not None for each in (_FIRST, _WEIGHT))]
    return (naming or rows)[-1] if rows else None


def columns_of(lines: list[Line], notices: list[str]) -> tuple[Columns, list[Line]]:
    """The columns, and the lines that hold edges."""
    skipped = 0
    while skipped < min(_MOST_TITLES, len(lines) - 1) and _is_title(lines[skipped], lines[skipped + 1 :]):
        skipped += 1
    body = lines[skipped:]
    first = body[0].fields[:2] if body else []
    if body[1:] and not skipped and not all(map(_is_number, first)) and not _is_edge_like(first, body[1:]):
        notices.append(f"Line {body[0].number} is read as an edge. If it is a header, begin it with '# '.")
    header = _header(lines[:skipped])
    if header is None:
        return Columns(), body
    titles = _titles(header)
    source, target, weight = (_place(titles, pattern) for pattern in (_FIRST, _SECOND, _WEIGHT))
    unnamed = int(not titles[0])  # a table's own row numbers
    nodes = (unnamed, unnamed + 1) if source is None or target is None else (source, target)
    if source is None and weight is None and len(titles) != len(body[0].fields):  # a title, not a header
        return Columns(), body
    if weight is None and len(titles) == unnamed + 3 and all(map(_is_number, body[0].fields[unnamed + 2 :])):
        weight = unnamed + 2 if unnamed + 2 not in nodes else None
    if weight in nodes:
        raise MatrixError(f"The header {header.text[:60]!r} names a weight, but not two nodes. An edge needs both.")
    ignored = [field for place, field in enumerate(header.fields) if field and place not in (*nodes, weight)]
    if ignored:
        notices.append(f"The columns {', '.join(map(repr, ignored))} are not used.")
    return Columns(nodes, weight, len(titles)), body
