"""Harwell-Boeing and Rutherford-Boeing, in Fortran's fixed-width fields. SciPy refuses symmetric ones."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.formats.fortran import real
from eed_mpi.matrices.limits import check_fits, check_shape
from eed_mpi.matrices.streams import damaged, decoded

_TYPE_LINE = re.compile(
    r"^ *([rcipq][suhzr][ae])\s+(\d{1,30})\s+(\d{1,30})\s+(\d{1,30}).*\n *\(", re.IGNORECASE | re.MULTILINE
)
_FORMAT = re.compile(r"\((?:([+-]?\d{1,9})P,?)?(\d{0,9})(?:I|ES|[EDFG])(\d{1,9})(?:\.(\d{1,9}))?(?:E\d+)?\)")
_WITHOUT_EXPONENT = re.compile(r"\s*[+-]?[\d.]+\s*")
_WITHOUT_POINT = re.compile(r"\s*[+-]?0*[1-9]\d*(?![\d.])")
_LONGEST_LINE = 1 << 16


def resembles(text: str) -> bool:
    return bool(_TYPE_LINE.search(text))


def _real(field: str, scale: int, decimals: int) -> float:
    """P scales only a number without an exponent."""
    if decimals and _WITHOUT_POINT.match(field):
        raise MatrixError(
            f"Fortran would give {field.strip()!r} {decimals} decimals, and C none. Write a decimal point."
        )
    return real(f"{field.strip()}e{-scale}" if scale and _WITHOUT_EXPONENT.fullmatch(field) else field)


def _read_section(lines: Iterator[str], descriptor: str, count: int, dtype: Any, notices: list[str]) -> Any:
    match = _FORMAT.fullmatch(descriptor)
    if not match or not int(match[3]):
        raise MatrixError(f"Cannot read the Fortran format {descriptor!r}. Use plain ones, like (16I5) and (4E20.12).")
    scale, per_line, width, decimals = int(match[1] or 0), int(match[2] or 1), int(match[3]), int(match[4] or 0)
    convert: Callable[[str], Any] = (lambda field: _real(field, scale, decimals)) if dtype is float else int
    numbers, filled = np.empty(count, dtype), 0
    while filled < count:
        line, wanted = next(lines, None), min(per_line, count - filled)
        if line is None:
            raise damaged("it has fewer entries than its header declares")
        fields = line.split()
        if len(fields) != wanted:  # full fields touch, and only their width tells them apart
            if line[wanted * width : per_line * width].strip():
                raise MatrixError(f"The line {line.strip()[:60]!r} has more entries than the header declares.")
            fields = [line[at * width : (at + 1) * width] for at in range(wanted)]
        try:
            numbers[filled : filled + wanted] = [convert(field) for field in fields]
        except MatrixError:
            raise
        except (ValueError, OverflowError):
            raise damaged(f"the line {line.strip()[:60]!r} does not hold {wanted} numbers in {descriptor}") from None
        if not line.endswith("\n") and len(line) < wanted * width:
            notices.append("The file ends inside its last field. If it was cut short, its last value is wrong.")
        filled += wanted
    return numbers


def read(stream: Any, memory: int) -> Entries:
    text = decoded(stream)
    lines = (line for line in iter(lambda: text.readline(_LONGEST_LINE), "") if line.strip())
    header = ["", ""]
    while not (match := _TYPE_LINE.match("".join(header[-2:]))):
        if len(header) > 6 or (line := next(lines, None)) is None:
            raise damaged("its Harwell-Boeing header is incomplete")
        header.append(line)
    field, symmetry, assembly = tuple(match[1].lower())
    if symmetry == "z" or assembly == "e" or field == "q":
        raise MatrixError(f"Type {match[1]!r} is skew-symmetric, unassembled or without values. Save it as type RSA.")
    n, count = check_shape((int(match[2]), int(match[3]))), int(match[4])
    check_fits(n, count, memory)
    descriptors = [*re.findall(r"\([^)]*\)", header[-1].replace(" ", "").upper()), "", "", ""]
    line_counts = header[-3].split()
    if len(line_counts) > 4 and line_counts[4].strip("0"):
        next(lines, None)  # describes the right-hand sides, which follow the matrix
    notices: list[str] = []
    pointers = _read_section(lines, descriptors[0], n + 1, np.int64, notices) - 1
    rows = _read_section(lines, descriptors[1], count, np.int64, notices) - 1
    if field == "p":
        values = np.ones(count)
    elif field == "c":
        values = _read_section(lines, descriptors[2], 2 * count, float, notices).view(complex)
    else:
        values = _read_section(lines, descriptors[2], count, np.int64 if field == "i" else float, notices)
    if pointers[0] or pointers[-1] != count or (np.diff(pointers) < 0).any() or ((rows < 0) | (rows >= n)).any():
        raise damaged("its pointers or indices do not fit its size; both count from 1")
    columns = np.repeat(np.arange(n), np.diff(pointers))
    triangle = {"s": Triangle.ONE, "h": Triangle.ONE_CONJUGATED}.get(symmetry, Triangle.BOTH)
    return Entries(n, rows, columns, 1.0 * values, triangle, notices, precision=None)
