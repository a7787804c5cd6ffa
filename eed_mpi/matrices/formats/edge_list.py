"""A graph as a line for each edge, as SNAP, NetworkX and spreadsheets write it: two nodes and perhaps a weight."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.formats.edge_columns import Columns, Line, columns_of
from eed_mpi.matrices.formats.fortran import plain
from eed_mpi.matrices.formats.tables import DECIMAL_COMMA, ERROR_CELL, NUMBER
from eed_mpi.matrices.limits import check_fits
from eed_mpi.matrices.numbering import MOST_DIGITS, NODE, Numbering, PackedLabels
from eed_mpi.matrices.streams import decoded
from eed_mpi.runtime.memory import describe_bytes
from eed_mpi.runtime.stopping import StoppableRead
from eed_mpi.wording import plural

Edge = tuple[str, str, float | None]  # two names and a weight

GRAPH_READ = "Read a graph of"  # begins the one notice that is no cause for concern

_COMMENT = re.compile(r'"?(%|//|#(?![\w-]+\s*[,;\t])|sep=.$)')  # '#python,#numpy' is an edge between two tags
_LATE_COMMENT = re.compile(r"\s#(\s.*)?$")
_ATTRIBUTES = re.compile(r"""["']?\{(.*)\}["']?$""")
_WEIGHT_ATTRIBUTE = re.compile(r"""(?:^|, *)['"]+weight['"]+: *(?:[\w.]+\()?([^,)]+)""")
_WHOLE_NUMBER = re.compile(rf"[+-]?(0|[1-9]\d{{0,{MOST_DIGITS - 1}}})(\.0*)?", re.ASCII)
_SIZE = re.compile(r"\d{1,18}", re.ASCII)
_BIPARTITE = re.compile(r'[\s"\ufeff]*%\s*bip\b', re.IGNORECASE)  # KONECT's first line
_SAMPLE = 200
_SAME_WEIGHT = 1e-13
_BYTES_PER_LINE, _BYTES_PER_CHARACTER = 700, 3  # at the peak of a read


def _fault(number: int, line: str, fault: str) -> MatrixError:
    return MatrixError(f"Line {number} is {line.strip()[:60]!r}. {fault}")


def is_bipartite(start: str) -> bool:
    """Whether a file that starts like this numbers the nodes of its two columns apart."""
    return bool(_BIPARTITE.match(start))


def _check_size(text: Any, memory: int) -> None:
    """Counting the lines takes a hundredth of the time of parsing them."""
    lines = characters = 0
    while chunk := text.read(1 << 20):
        lines, characters = lines + chunk.count("\n") - chunk.count("\n\n"), characters + len(chunk)
        if _BYTES_PER_LINE * lines + _BYTES_PER_CHARACTER * characters > memory:
            raise MatrixError(
                f"The list is too long for the {describe_bytes(memory)} of memory that the one rank which reads it "
                f"has: it goes on beyond line {lines:,}. Check the file, or store the graph as Matrix Market."
            )
    text.seek(0)


def _lines(text: Any, notices: list[str]) -> Iterator[tuple[int, str, str | None]]:
    """Those with an edge or a title: each one's number, its text, and the weight in NetworkX's braces."""
    for number, written in enumerate(text, 1):
        if written.isspace():
            continue
        line, weight = written.replace("\xa0", " ").strip(" \r\n\x1a\ufeff"), None
        if ERROR_CELL.match(line):
            raise _fault(number, line, "A spreadsheet's formula has failed. Fix that cell.")
        if not line.strip(',;"\t ') or _COMMENT.match(line.lstrip()):
            continue
        if not written[-1].isspace():
            notices.append("The file's last line has no line end. If the file was cut short, its last edge is wrong.")
        if "#" in line:
            line = _LATE_COMMENT.sub("", line)
        if "}" in line and (attributes := _ATTRIBUTES.search(line)):
            line, weight = line[: attributes.start()], (_WEIGHT_ATTRIBUTE.search(attributes[1]) or [None, None])[1]
        yield number, line, weight


def _split(line: str, separator: str | None) -> list[str]:
    if '"' in line:
        fields = next(
            csv.reader([line.replace("\t", separator or " ")], delimiter=separator or " ", skipinitialspace=True)
        )
    else:
        fields = line.split(separator)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _separator(sample: list[str]) -> str | None:
    """None for spaces. Titles may come first, so the later half decides."""
    body = sample[len(sample) // 2 :]
    for separator in "\t;,":
        rows = [_split(line, separator) for line in body]
        # In '1 2 0,5' and in '1 2<tab>0.5', spaces part the nodes.
        spaced = separator != ";" and all(len(row) == 2 and " " in row[0] and NUMBER.fullmatch(row[1]) for row in rows)
        if not spaced and 2 * sum(len(row) > 1 for row in rows) > len(rows):
            return separator
    return None


def _weight(word: str, line: Line) -> float:
    if not NUMBER.fullmatch(number := plain(word).strip()):
        comma = re.fullmatch(r"[+-]?[\d.]*\d,\d.*", number)
        raise _fault(
            line.number, line.text, DECIMAL_COMMA if comma else f"The weight {word!r} is not a number like 1.5."
        )
    return float(number)


def _edge(line: Line, columns: Columns) -> Edge:
    fields = line.fields
    if line.text.count('"') % 2:
        raise _fault(line.number, line.text, "A quote is left open. Close it, and keep each edge on one line.")
    if not max(columns.nodes) < len(fields) <= columns.most or not all(fields[place] for place in columns.nodes):
        raise _fault(
            line.number,
            line.text,
            "An edge is two nodes and perhaps a weight, with a decimal point. Name further columns in a header row, "
            "and part names that hold spaces by tabs or commas.",
        )
    word = fields[columns.weight] if columns.weight is not None and columns.weight < len(fields) else line.weight
    return fields[columns.nodes[0]], fields[columns.nodes[1]], _weight(word, line) if word else None


def _numbered(names: list[str]) -> tuple[list[Any], Any]:
    """The labels, and each name's place among them. Numbers ascend; names stay in the order of their first use."""
    distinct = list(dict.fromkeys(names))
    if stray := next((name for name in distinct if "\ufffd" in name), None):
        raise MatrixError(f"The node {stray!r} is named in an unknown code page. Save the file as UTF-8.")
    labels: list[Any]
    if all(map(_WHOLE_NUMBER.fullmatch, distinct)):
        labels = [int(name.partition(".")[0]) for name in distinct]
    elif all(NUMBER.fullmatch(name) and "." in name and float(name).is_integer() for name in distinct):
        labels = [int(float(name)) for name in distinct]
    else:
        labels = [unicodedata.normalize("NFC", name) for name in distinct]
    ordered = list(dict.fromkeys(labels)) if isinstance(labels[0], str) else sorted(set(labels))
    places = {label: place for place, label in enumerate(ordered)}
    by_name = {name: places[label] for name, label in zip(distinct, labels, strict=True)}
    return ordered, np.array([by_name[name] for name in names])


def _two_sided(names: list[str]) -> tuple[list[Any], Any]:
    """As `_numbered`, with the first column's nodes before the second's."""
    (left, firsts), (right, seconds) = _numbered(names[::2]), _numbered(names[1::2])
    labels = [*(f"left {label}" for label in left), *(f"right {label}" for label in right)]
    return labels, np.c_[firsts, len(left) + seconds]


def _all_nodes(labels: list[Any], nodes: int, memory: int) -> list[Any] | None:
    """Those that a size line declares, with any that have no edge. None if the labels do not fit it."""
    if len(labels) == nodes:
        return labels
    if len(labels) > nodes or isinstance(labels[0], str):
        return None
    first = min(labels[0], 1)
    if first < 0 or labels[-1] >= first + nodes:
        return None
    check_fits(nodes, 0, memory)
    return list(range(first, first + nodes))


def _graph(edges: list[Edge], line: Line, notices: list[str], memory: int) -> tuple[list[Any], Any]:
    """The labels, and the two ends of each edge. If the first, from this `line`, is `nodes edges`, it gets none."""
    names = [name for edge in edges for name in edge[:2]]
    if edges[1:] and edges[0][2] is None and all(map(_SIZE.fullmatch, names[:2])):
        (nodes, declared), (labels, places) = map(int, names[:2]), _numbered(names[2:])
        ends = places.reshape(-1, 2)
        as_many = declared in (len(ends), len(np.unique(_edge_keys(ends, len(labels)))))
        if as_many and (whole := _all_nodes(labels, nodes, memory)):
            notices.append(f"Line {line.number} is read as the numbers of nodes and edges, since they fit the rest.")
            return whole, ends if whole is labels else (np.array(labels) - whole[0])[ends]
        if as_many or (nodes == len(labels) and declared not in labels):
            notices.append(f"Line {line.number} is read as an edge. If it gives the graph's size, begin it with '# '.")
    labels, places = _numbered(names)
    return labels, places.reshape(-1, 2)


def _edge_keys(ends: Any, nodes: int) -> Any:
    return ends.max(axis=1) * nodes + ends.min(axis=1)


def _lookalikes(labels: list[Any]) -> list[str]:
    """Only the user knows whether they are one node."""
    seen: dict[str, str] = {}
    for name in labels if isinstance(labels[0], str) else ():
        if (first := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            return [f"{first!r} and {name!r} are read as two nodes. If they are one, spell them alike."]
    return []


def _once_each(ends: Any, weights: Any, labels: list[Any], numbers: list[int]) -> Any:
    """Which lines to keep, of those that give one edge."""
    _, kept, groups = np.unique(_edge_keys(ends, len(labels)), return_index=True, return_inverse=True)
    first = kept[groups]
    if (differs := np.flatnonzero(np.abs(weights - weights[first]) > _SAME_WEIGHT * np.abs(weights))).size:
        later, earlier = differs[0], first[differs[0]]
        raise MatrixError(
            f"The edge between {labels[ends[earlier, 0]]!r} and {labels[ends[earlier, 1]]!r} has the weight "
            f"{weights[earlier]:.15g} on line {numbers[earlier]}, and {weights[later]:.15g} on line {numbers[later]}. "
            "Keep one, or add them up."
        )
    return kept


def read(stream: Any, memory: int) -> Entries:
    from scipy.sparse.csgraph import connected_components

    notices: list[str] = []
    text, reading = decoded(stream), StoppableRead()
    _check_size(text, memory)
    bipartite = is_bipartite(text.read(_SAMPLE))
    text.seek(0)
    written = list(_lines(text, notices))
    separator = _separator([line for _, line, _ in written[:_SAMPLE]])
    lines = [Line(number, line, _split(line, separator), weight) for number, line, weight in reading.over(written)]
    columns, lines = columns_of(lines, notices)
    if not lines:
        raise MatrixError("The file lists no edge. Write two nodes on each line.")
    edges = [_edge(line, columns) for line in reading.over(lines)]
    if bipartite:
        notices.append("The file says it is bipartite, so its columns name different nodes: 'left …' and 'right …'.")
        labels, ends = _two_sided([name for edge in edges for name in edge[:2]])
    else:
        labels, ends = _graph(edges, lines[0], notices, memory)
    edges, lines = edges[-len(ends) :], lines[-len(ends) :]
    weights, n = np.array([1.0 if edge[2] is None else edge[2] for edge in edges]), len(labels)
    if 0 < len(bare := [line for line, edge in zip(lines, edges, strict=True) if edge[2] is None]) < len(lines):
        notices.append(f"Edges with no weight have 1: there are {len(bare)}, the first on line {bare[0].number}.")
    notices += _lookalikes(labels)
    kept = _once_each(ends, weights, labels, [line.number for line in lines])
    check_fits(n, 2 * len(kept), memory)
    rows, others, weights = ends[kept].max(axis=1), ends[kept].min(axis=1), weights[kept]
    components = connected_components(scipy.sparse.csr_matrix((weights != 0, (rows, others)), (n, n)) != 0, False)[0]
    sizes = map(plural, (n, len(kept), components), ("node", "edge", "component"))
    notices.append("{} {}, {} and {}.".format(GRAPH_READ, *sizes))
    return Entries(n, rows, others, weights, Triangle.ONE, notices, numbering=Numbering(PackedLabels.of(labels), NODE))
