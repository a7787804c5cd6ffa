"""Lines of numbers, an entry on each. Rank 0 streams the text and deals out chunks, so no rank holds the whole."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.formats.fortran import PLAIN
from eed_mpi.matrices.rows import Floats
from eed_mpi.runtime.agreement import together

LONGEST_LINE = 1 << 20
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
DECIMAL_COMMA = "A comma may be a decimal comma or a separator. Write decimal points, and spaces between numbers."

_CHUNK_CHARACTERS = 1 << 21
_ROUND_CHARACTERS = 1 << 26
ERROR_CELL = re.compile(r'[\s"]*#(N/A|[A-Z/0]+[!?])[\s"]*[,;\t]')  # which would pass for a comment
COMMA_FIRST = re.compile(r'[\s"]*[^\s,;"]+[\s"]*,')  # then commas part the numbers
_QUOTED_COMMA = re.compile(r'"[+-]?[\d.]+,\d[^"\n]*"')


def loose_spelling(commas: bool) -> dict[str, str]:
    """For a table with no header to say how it is written."""
    return {**PLAIN, ";": " ", '"': " ", "#": "%", "!": "%", "*": "%"} | ({",": " "} if commas else {})


def skip_to(text: Any, line: int) -> None:
    """Counted from 0."""
    text.seek(0)
    for _ in range(line):
        text.readline(LONGEST_LINE)


@dataclass(frozen=True)
class Table:
    """What each line must hold."""

    fields: int
    indices: int  # how many of the first fields are whole numbers
    lowest: float  # that those may be, and the highest
    highest: float
    index_fault: Callable[[float], str]  # says what is wrong with one
    width_fault: str
    spelling: dict[int, Any]  # for str.translate: makes separators spaces, and the marks of comments %
    end: str | None = None  # a character that closes it

    def words(self, line: str) -> list[str]:
        return line.translate(self.spelling).partition("%")[0].split()

    def _fault(self, line: str) -> str | None:
        words = self.words(line)
        if ERROR_CELL.match(line):
            return "A spreadsheet's formula has failed. Fix that cell."
        if any(re.search(r"\d,\d", word) for word in words) or (words and _QUOTED_COMMA.search(line)):
            return DECIMAL_COMMA
        if words and len(words) != self.fields:
            return self.width_fault
        if not all(NUMBER.fullmatch(word) for word in words):
            return "That is not a number. Write numbers like -1.5e3."
        indices = map(float, words[: self.indices])
        return next(
            (self.index_fault(i) for i in indices if not (self.lowest <= i <= self.highest and i.is_integer())), None
        )

    def _explain(self, chunk: str, first_line: int) -> MatrixError:
        for number, line in enumerate(chunk.split("\n"), first_line):
            if fault := self._fault(line):
                return MatrixError(f"Line {number} is {line.strip()[:60]!r}. {fault}")
        return MatrixError(f"Cannot read the entries after line {first_line}. Write plain numbers, one entry a line.")

    def parse(self, chunk: str, first_line: int) -> Floats:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a chunk may hold only comments
                table = np.loadtxt(io.StringIO(chunk.translate(self.spelling)), comments="%", ndmin=2)
        except ValueError:
            raise self._explain(chunk, first_line) from None
        indices = table[:, : self.indices]
        in_range = ((indices >= self.lowest) & (indices <= self.highest) & (indices == np.floor(indices))).all()
        hidden = ('"' in chunk or "#" in chunk) and any(map(self._fault, chunk.split("\n")))
        if hidden or (table.size and not (table.shape[1] == self.fields and in_range)):
            raise self._explain(chunk, first_line)
        return table.reshape(-1, self.fields)

    def read(self, text: Any, line: int, comm: MPI.Comm, notices: list[str]) -> Iterator[tuple[Floats, int, int]]:
        """This rank's chunks, each with the entries before it and the entries so far on all ranks. Collective.

        `text` is open on rank 0 only, where it stands at this line and where `notices` are added.
        """
        chunks = _chunks(text, line, min(_CHUNK_CHARACTERS, _ROUND_CHARACTERS // comm.size), notices, self.end)
        seen, more = 0, True
        while more:
            dealt = None
            with together(comm):
                if comm.rank == 0:
                    dealt = [next(chunks, (0, "")) for _ in range(comm.size)]
            first_line, chunk = comm.scatter(dealt)
            with together(comm):
                table = self.parse(chunk, first_line)
            counts, filled = zip(*comm.allgather((len(table), bool(chunk))), strict=True)
            yield table, seen + sum(counts[: comm.rank]), seen + sum(counts)
            seen, more = seen + sum(counts), all(filled)


def _chunks(text: Any, line: int, size: int, notices: list[str], end: str | None) -> Iterator[tuple[int, str]]:
    """Whole lines, with the number of the first."""
    while chunk := text.read(size):
        rest = text.readline(LONGEST_LINE)
        if len(rest) == LONGEST_LINE:
            raise MatrixError(f"A line after line {line} has over a million characters. Put one entry on each line.")
        chunk += rest
        if end and end in chunk:
            if "[" in chunk + text.read(LONGEST_LINE):
                raise MatrixError("The file holds more than one array. Write each matrix to a file of its own.")
            yield line, chunk.partition(end)[0]
            return
        if not chunk[-1].isspace():
            notices.append("The file's last line has no line end. If the file was cut short, its last value is wrong.")
        yield line, chunk
        line += chunk.count("\n")


def values_of(columns: Floats) -> Any:
    """From the fields after the indices: none for a pattern, one for a real number, and two for a complex one."""
    if columns.shape[1] == 2:
        return np.ascontiguousarray(columns).view(complex).ravel()
    return columns[:, 0].copy() if columns.shape[1] else np.ones(len(columns))
