"""Matrix Market. SciPy's reader holds the whole file, and passes over several of the faults named here."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.formats import tables
from eed_mpi.matrices.formats.fortran import PLAIN
from eed_mpi.matrices.formats.tables import Table
from eed_mpi.matrices.limits import check_fits, check_shape
from eed_mpi.matrices.rows import Floats
from eed_mpi.runtime.memory import rank_memory

_BANNER = re.compile(r"^[ \t\ufeff]*%+[ \t]*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Header:
    """Says how the table after it is laid out. Other formats have such tables too."""

    n: int
    entries: int  # a line each
    parts: int  # the numbers on a line, but for its indices
    triangle: Triangle
    lines: int
    layout: Literal["entries", "columns", "rows"] = "entries"  # with a line for each entry, unless it is by rows
    first_index: int = 1
    spelling: dict[str, str] = field(default_factory=dict)
    end: str | None = None

    @property
    def dense(self) -> bool:
        return self.layout != "entries"

    @property
    def fields(self) -> int:
        return self.parts + (0 if self.dense else 2)

    @property
    def symmetric(self) -> bool:
        return self.triangle is not Triangle.BOTH


def resembles(text: str) -> bool:
    return bool(_BANNER.search(text))


def _read_banner(words: list[str]) -> tuple[bool, int, Triangle]:
    if "skew-symmetric" in words:
        raise MatrixError("The matrix is skew-symmetric, not symmetric, so its eigenvalues are imaginary.")
    known = ("matrix", "coordinate array", "real double integer pattern complex", "general symmetric hermitian")
    if len(words) < 4 or any(word not in choices.split() for word, choices in zip(words, known, strict=False)):
        raise MatrixError(
            f"Cannot read the banner {' '.join(words)[:80]!r}. Write '%%MatrixMarket matrix', then coordinate or "
            "array, then real, integer, complex or pattern, then symmetric, hermitian or general."
        )
    triangles = {"general": Triangle.BOTH, "symmetric": Triangle.ONE, "hermitian": Triangle.ONE_CONJUGATED}
    return words[1] == "array", {"pattern": 0, "complex": 2}.get(words[2], 1), triangles[words[3]]


def read_header(text: Any) -> Header:
    banner = None
    for number, line in enumerate(iter(lambda: text.readline(tables.LONGEST_LINE), ""), 1):
        if line.isspace():
            continue
        if banner is None and (match := _BANNER.match(line)):
            banner = _read_banner(match[1].lower().split())
        elif words := line.partition("%")[0].split():
            if banner is None:
                raise MatrixError(f"Line {number} comes before the '%%MatrixMarket' banner. Put the banner first.")
            dense, parts, triangle = banner
            if len(words) != 3 - dense or not all(re.fullmatch(r"\+?[0-9]{1,30}", word) for word in words):
                wanted = "rows and columns" if dense else "rows, columns and entries"
                raise MatrixError(f"Line {number} is {line.strip()[:60]!r}. It must give the numbers of {wanted}.")
            n = check_shape((int(words[0]), int(words[1])))
            entries = (n * n if triangle is Triangle.BOTH else n * (n + 1) // 2) if dense else int(words[2])
            return Header(n, entries, max(parts, dense), triangle, number, "columns" if dense else "entries")
    raise MatrixError("The file ends before the line that gives its size. Download or write it again.")


def _table(header: Header) -> Table:
    first, last = header.first_index, header.n - 1 + header.first_index

    def index_fault(index: float) -> str:
        if index == 0:
            return "Index 0 suggests 0-based indices, but this format counts from 1. Add 1 to every index."
        return f"Indices must be whole numbers from {first} to {last}. Fix the line or the declared size."

    source = "The first row" if header.layout == "rows" else "The banner"
    remedy = f"Fix the line or {source.lower()}, and write decimal points."
    width_fault = f"{source} calls for {header.fields} numbers on each line. {remedy}"
    spelling = str.maketrans(PLAIN | header.spelling)
    return Table(header.fields, 0 if header.dense else 2, first, last, index_fault, width_fault, spelling, header.end)


def _place(table: Floats, entries_before: int, header: Header) -> tuple[Any, Any, Floats]:
    if not header.dense:
        rows, columns = (table[:, :2].T - header.first_index).astype(np.int32 if header.n < 2**31 else np.int64)
        return rows, columns, tables.values_of(table[:, 2:])
    if header.layout == "rows":
        rows, columns = np.nonzero(table)
        return rows + entries_before, columns, table[rows, columns]
    at = np.flatnonzero(table.any(axis=1))
    lengths = header.n - np.arange(header.n) * header.symmetric  # of the columns
    ends = np.cumsum(lengths)
    columns = np.searchsorted(ends, at + entries_before, side="right")
    return header.n - (ends[columns] - at - entries_before), columns, tables.values_of(table[at])


def read(text: Any, header: Header, comm: MPI.Comm) -> Entries:
    """`text` is open on rank 0 only. Collective."""
    stored = header.entries * header.parts // 8 if header.dense else header.entries * (1 + header.symmetric)
    check_fits(header.n, stored, rank_memory(comm), comm.size)
    notices: list[str] = []
    parts, seen = [], 0
    for table, before, seen in _table(header).read(text, header.lines + 1, comm, notices):
        if seen > header.entries:
            break
        parts.append(_place(table, before, header))
    if seen != header.entries and header.layout == "rows":
        raise MatrixError(
            f"Each line holds {header.n} numbers, and there are {'more' if seen > header.n else seen} lines. A dense "
            "matrix must be square and whole. In a list of entries, write a row, a column and a value on each line."
        )
    if seen > header.entries:
        raise MatrixError(f"The file has more entries than the {header.entries} it declares. Fix its size line.")
    if seen < header.entries:
        raise MatrixError(
            f"The file has fewer entries ({seen}) than the {header.entries} it declares, so it may be cut short. "
            "Download it again, or fix its size line."
        )
    rows, columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Entries(
        header.n,
        rows,
        columns,
        values,
        header.triangle,
        comm.bcast(notices),
        precision=None,
    )


def encode(entries: Entries, comm: MPI.Comm) -> list[tuple[int, Any]]:
    """This rank's pieces of a symmetric or Hermitian file, each with its offset. Collective."""
    lower = entries.rows >= entries.columns
    triples = (entries.rows[lower] + 1).tolist(), (entries.columns[lower] + 1).tolist(), entries.values[lower].tolist()
    is_complex = np.iscomplexobj(entries.values)
    line = "{0} {1} {2.real!r} {2.imag!r}\n" if is_complex else "{} {} {!r}\n"
    text, kind = "".join(map(line.format, *triples)), "complex hermitian" if is_complex else "real symmetric"
    size = f"{entries.n} {entries.n} {comm.allreduce(int(lower.sum()))}"
    if comm.rank == 0:
        text = f"%%MatrixMarket matrix coordinate {kind}\n{size}\n{text}"
    return [(comm.exscan(len(text)) or 0, text.encode())]
