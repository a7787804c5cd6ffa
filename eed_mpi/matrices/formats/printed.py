"""Matrices as FreeFEM and PETSc print them. Each has a header of its own over a table like Matrix Market's."""

import re
from typing import Any

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Triangle
from eed_mpi.matrices.formats import tables
from eed_mpi.matrices.formats.matrix_market import Header
from eed_mpi.matrices.limits import check_shape

_FREEFEM = re.compile(r"\A\s*#\s*(Sparse Matrix \(Morse\)|HashMatrix Matrix)", re.IGNORECASE)
_PETSC = re.compile(r"^\s*%\s*Size\s*=\s*(\d{1,30})\s+(\d{1,30})", re.IGNORECASE | re.MULTILINE)
_PETSC_ARRAY = re.compile(r"^\s*(\w+)\s*=\s*zeros\((\d{1,30}),\s*(\d{1,30})\)", re.IGNORECASE | re.MULTILINE)
_COMPLEX_AS_A_PAIR = {"(": " ", ")": " ", ",": " "}
_MOST_LINES = 100  # of a header


def resembles(text: str) -> bool:
    return bool(_FREEFEM.match(text) or (_PETSC.search(text) and _PETSC_ARRAY.search(text)))


def _freefem(lines: list[str]) -> Header:
    """The old layout counts from 1. The new one counts from 0, unless its field `fortran` is set."""
    (number, sizes), *entries = [(at, line) for at, line in enumerate(lines, 1) if line.partition("#")[0].strip()] or [
        (0, "")
    ]
    match [int(word) if word.isdecimal() and len(word) < 30 else None for word in sizes.partition("#")[0].split()]:
        case [int(rows), int(columns), int(half), int(count)]:
            first_index = 1
        case [int(rows), int(columns), int(count), int(half), int(first_index), *_]:
            pass
        case _:
            raise MatrixError(f"Line {number} is {sizes.strip()[:60]!r}, which is not FreeFEM's line of sizes.")
    is_complex = bool(entries) and "(" in entries[0][1]
    triangle = (Triangle.BOTH, Triangle.ONE, Triangle.ONE_CONJUGATED)[min(half, 2)]
    spelling = {"#": "%", **(_COMPLEX_AS_A_PAIR if is_complex else {})}
    n = check_shape((rows, columns))
    return Header(n, count, 1 + is_complex, triangle, number, first_index=min(first_index, 1), spelling=spelling)


def _petsc(lines: list[str]) -> Header:
    """Its MATLAB text fills an array `zzz` with the entries, or else holds a dense matrix."""
    start = "".join(lines)
    size, array = _PETSC.search(start), _PETSC_ARRAY.search(start)
    opening = next((number for number, line in enumerate(lines, 1) if line.rstrip().endswith("[")), None)
    if not (size and array and opening):
        raise MatrixError("The file ends before the '[' that opens its entries. Write it again.")
    n, count, fields = check_shape((int(size[1]), int(size[2]))), int(array[2]), int(array[3])
    if array[1].lower() != "zzz":
        return Header(n, n, n, Triangle.BOTH, opening, layout="rows", end="]")
    return Header(n, count, fields - 2, Triangle.BOTH, opening, end="]")


def read_header(text: Any) -> Header:
    """Leaves the text at the line after it."""
    lines = [text.readline(tables.LONGEST_LINE) for _ in range(_MOST_LINES)]
    header = _freefem(lines) if _FREEFEM.match("".join(lines)) else _petsc(lines)
    tables.skip_to(text, header.lines)
    return header
