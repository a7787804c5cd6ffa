"""Matrix Market. Rank 0 streams the text and deals out chunks, so no rank holds the whole.

SciPy's reader holds it all, and passes over several of the faults named here.
"""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.checks import refuse_complex
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.limits import check_fits, check_shape, rank_memory
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.text import decoded
from eed_mpi.runtime.agreement import on_root, together

_BANNER = re.compile(r"^[ \t\ufeff]*%+[ \t]*MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans({"d": "e", "D": "e", "\xa0": " ", "\u2212": "-", "\x1a": " "})
_LONGEST_LINE = 1 << 20
_CHUNK_CHARACTERS = 1 << 21
_ROUND_CHARACTERS = 1 << 26


@dataclass(frozen=True)
class _Header:
    n: int
    entries: int
    dense: bool
    pattern: bool
    symmetric: bool
    lines: int

    @property
    def fields(self) -> int:
        return 1 if self.dense else 2 if self.pattern else 3


def resembles(text: str) -> bool:
    return bool(_BANNER.search(text))


def resembles_body(text: str) -> bool:
    return bool(re.match(r"(\s*%.*\n)*\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n", text))


def _read_banner(words: list[str]) -> tuple[bool, bool, bool]:
    if "complex" in words:
        raise refuse_complex("The matrix, by its banner" + (" Hermitian," if "hermitian" in words else ","))
    if "skew-symmetric" in words:
        raise MatrixError("The matrix is skew-symmetric, not symmetric, so its eigenvalues are imaginary.")
    known = ("matrix", "coordinate array", "real double integer pattern", "general symmetric hermitian")
    if len(words) < 4 or any(word not in choices.split() for word, choices in zip(words, known, strict=False)):
        raise MatrixError(
            f"Cannot read the banner {' '.join(words)[:80]!r}. Write '%%MatrixMarket matrix', then coordinate or "
            "array, then real, integer or pattern, then symmetric or general."
        )
    return words[1] == "array", words[2] == "pattern", words[3] != "general"


def _read_header(text: Any) -> _Header:
    banner = None
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
        if banner is None and (match := _BANNER.match(line)):
            banner = _read_banner(match[1].lower().split())
        elif words := line.partition("%")[0].split():
            if banner is None:
                raise MatrixError(f"Line {number} comes before the '%%MatrixMarket' banner. Put the banner first.")
            dense, pattern, symmetric = banner
            if len(words) != 3 - dense or not all(re.fullmatch(r"\+?[0-9]{1,30}", word) for word in words):
                wanted = "rows and columns" if dense else "rows, columns and entries"
                raise MatrixError(f"Line {number} is {line.strip()[:60]!r}. It must give the numbers of {wanted}.")
            n = check_shape((int(words[0]), int(words[1])))
            entries = (n * (n + 1) // 2 if symmetric else n * n) if dense else int(words[2])
            return _Header(n, entries, dense, pattern, symmetric, number)
    raise MatrixError("The file ends before the line that gives its size. Download or write it again.")


def _chunks(text: Any, line: int, size: int, notices: list[str]) -> Iterator[tuple[int, str]]:
    """Whole lines, with the number of the first."""
    while chunk := text.read(size):
        rest = text.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            raise MatrixError(f"A line after line {line} has over a million characters. Put one entry on each line.")
        chunk += rest
        if not chunk[-1].isspace():
            notices.append("The file's last line has no line end. If the file was cut short, its last value is wrong.")
        yield line, chunk
        line += chunk.count("\n")


def _fault(words: list[str], header: _Header) -> str | None:
    if any(re.search(r"\d,\d", word) for word in words):
        return "A comma may be a decimal comma or a separator. Write decimal points, and spaces between numbers."
    if len(words) != header.fields:
        return f"The banner calls for {header.fields} numbers on each line. Fix the line or the banner."
    if not all(_NUMBER.fullmatch(word) for word in words):
        return "That is not a number. Write numbers like -1.5e3."
    for index in map(float, [] if header.dense else words[:2]):
        if index == 0:
            return "Index 0 suggests 0-based indices, but Matrix Market counts from 1. Add 1 to every index."
        if not (1 <= index <= header.n and index.is_integer()):
            return f"Indices must be whole numbers from 1 to {header.n}. Fix the line or the declared size."
    return None


def _explain(chunk: str, first_line: int, header: _Header) -> MatrixError:
    for number, line in enumerate(chunk.split("\n"), first_line):
        words = line.partition("%")[0].translate(_PLAIN).split()
        if words and (fault := _fault(words, header)):
            return MatrixError(f"Line {number} is {line.strip()[:60]!r}. {fault}")
    return MatrixError(f"Cannot read the entries after line {first_line}. Write plain numbers, one entry a line.")


def _parse(chunk: str, first_line: int, header: _Header) -> Floats:
    if not chunk.strip():
        return np.empty((0, header.fields))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a chunk may hold only comments
            table = np.loadtxt(io.StringIO(chunk.translate(_PLAIN)), comments="%", ndmin=2)
    except ValueError:
        raise _explain(chunk, first_line, header) from None
    indices = table[:, : 0 if header.dense else 2]
    in_range = ((indices >= 1) & (indices <= header.n) & (indices == np.floor(indices))).all()
    if table.size and not (table.shape[1] == header.fields and in_range):
        raise _explain(chunk, first_line, header)
    return table.reshape(-1, header.fields)


def _place(table: Floats, entries_before: int, header: _Header) -> tuple[Any, Any, Floats]:
    if not header.dense:
        rows, columns = (table[:, :2].T - 1).astype(np.int32 if header.n < 2**31 else np.int64)
        return rows, columns, np.ones(len(table)) if header.pattern else table[:, 2].copy()
    at = np.flatnonzero(table[:, 0])
    lengths = header.n - np.arange(header.n) * header.symmetric  # of the columns
    ends = np.cumsum(lengths)
    columns = np.searchsorted(ends, at + entries_before, side="right")
    return header.n - (ends[columns] - at - entries_before), columns, table[at, 0]


def read(stream: Any, comm: MPI.Comm) -> Entries:
    """`stream` is open on rank 0 only. Collective."""
    text = decoded(stream) if comm.rank == 0 else None
    header = on_root(comm, lambda: _read_header(text))
    stored = header.entries // 8 if header.dense else header.entries * (1 + header.symmetric)
    check_fits(header.n, stored, rank_memory(comm), comm.size)
    notices: list[str] = []
    chunks = _chunks(text, header.lines + 1, min(_CHUNK_CHARACTERS, _ROUND_CHARACTERS // comm.size), notices)
    parts, seen, more = [], 0, True
    while more:
        dealt = None
        with together(comm):
            if comm.rank == 0:
                dealt = [next(chunks, (0, "")) for _ in range(comm.size)]
        first_line, chunk = comm.scatter(dealt)
        with together(comm):
            table = _parse(chunk, first_line, header)
        counts, filled = zip(*comm.allgather((len(table), bool(chunk))), strict=True)
        if seen + sum(counts) > header.entries:
            raise MatrixError(f"The file has more entries than the {header.entries} it declares. Fix its size line.")
        parts.append(_place(table, seen + sum(counts[: comm.rank]), header))
        seen, more = seen + sum(counts), all(filled)
    if seen < header.entries:
        raise MatrixError(
            f"The file has fewer entries ({seen}) than the {header.entries} it declares, so it may be cut short. "
            "Download it again, or fix its size line."
        )
    rows, columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Entries(header.n, rows, columns, values, header.symmetric, comm.bcast(notices), precision=None)


def encode(entries: Entries, comm: MPI.Comm) -> list[tuple[int, Any]]:
    """This rank's pieces of a symmetric file, each with its offset. Collective."""
    lower = entries.rows >= entries.columns
    triples = (entries.rows[lower] + 1).tolist(), (entries.columns[lower] + 1).tolist(), entries.values[lower].tolist()
    text = "".join(map("{} {} {!r}\n".format, *triples))
    size = f"{entries.n} {entries.n} {comm.allreduce(int(lower.sum()))}"
    if comm.rank == 0:
        text = f"%%MatrixMarket matrix coordinate real symmetric\n{size}\n{text}"
    return [(comm.exscan(len(text)) or 0, text.encode())]
