"""Reads the coordinates of a mesh's nodes, and checks them against the matrix."""

import os
import re
import zlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.formats import fortran
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.nodes import MOST_ROWS_IN_A_NODE, Nodes, size_from_pattern, tile_fill
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.streams import DAMAGE, decoded, head, open_content
from eed_mpi.runtime.agreement import on_root, together

_EXPECTED = "Give one row of x, y or of x, y, z for each node, in the order of the matrix's rows."
_COMMENT = re.compile(r"[#%!].*")
_LONGEST_LINE = 1000
_LEAST_FILL = 0.7  # of the tiles of the nodes that are given, beside those of the nodes that the pattern shows


def _refusal(fault: str) -> OptionError:
    return OptionError(f"The coordinates {fault}. {_EXPECTED}")


def _fields(line: str) -> list[str]:
    """A comma is a decimal one if something else parts the numbers."""
    line = _COMMENT.sub("", line).replace('"', "").lower().strip().strip(",;")
    has_decimal_commas = ";" in line or (len(line.split()) > 1 and not re.search(r",\s|\s,|\.", line))
    return re.findall(r"[^\s,;]+", line.replace(",", ".") if has_decimal_commas else line)


def _from_text(stream: Any, most: int) -> Floats:
    """The first line may hold titles."""
    rows: list[list[float]] = []
    with decoded(stream) as text:
        lines = enumerate(iter(partial(text.readline, _LONGEST_LINE), ""), 1)
        filled = ((number, fields) for number, line in lines if (fields := _fields(line)) and "sep=" not in fields[0])
        for place, (number, fields) in enumerate(filled):
            try:
                rows.append([fortran.number(field) for field in fields])
            except ValueError:
                if place or not all(field[0].isalpha() or field[0] in "[(" for field in fields):
                    raise _refusal(f"have something that is no number in line {number}") from None
            if rows and len(rows[-1]) != len(rows[0]):
                raise _refusal(f"have {len(rows[-1])} numbers in line {number}, and {len(rows[0])} before")
            if len(rows) > most:
                raise _refusal(f"have more rows than the matrix, which has {most:,}")
    return np.array(rows).reshape(len(rows), -1 if rows else 3)


def _from_file(name: str, most: int) -> Any:
    try:
        with open_content(name) as stream:
            if not head(stream).startswith(b"\x93NUMPY"):
                return _from_text(stream, most)
        return np.load(name, mmap_mode="r")
    except FileNotFoundError:
        raise OptionError(f"There is no file {name!r} with coordinates. Check the path.") from None
    except (*DAMAGE, MatrixError, ValueError) as error:
        if isinstance(error, OptionError):
            raise
        raise _refusal(f"in {name} cannot be read ({error})") from None


def _checked(source: Any) -> Floats:
    try:
        table = np.asarray(source)
    except ValueError:
        raise _refusal("have rows of different lengths") from None
    if table.dtype.kind not in "iuf":
        raise _refusal(f"hold {table.dtype}, not real numbers")
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise _refusal(f"have the shape {' × '.join(map(str, table.shape)) or 'of one number'}")
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise _refusal(f"have NaN or infinity in row {np.argmin(finite) + 1}")
    return np.array(table, float)


def _whole(source: Any, comm: MPI.Comm, most: int) -> Floats:
    """Each rank of a program may give all the nodes, or only its own. Collective."""
    if isinstance(source, str | os.PathLike):
        return on_root(comm, lambda: _checked(_from_file(os.fsdecode(source), most)))
    with together(comm):
        table = _checked(source)
    if len(set(marks := comm.allgather((table.shape[1], zlib.crc32(table.tobytes()))))) == 1:
        return table
    if len({axes for axes, _ in marks}) > 1:
        raise _refusal("have 2 columns on one rank, and 3 on another")
    return np.concatenate(comm.allgather(table))


def with_coordinates(matrix: Matrix | MatrixFree, source: Any) -> Nodes:
    """From a file or an array. Collective."""
    rows = matrix.rows
    table = _whole(source, rows.comm, rows.n)
    seen = matrix.nodes.size or (size_from_pattern(matrix.block, rows) if isinstance(matrix, Matrix) else 1)
    if len(table) == rows.n and (table == np.repeat(table[::seen], seen, axis=0)).all():
        table = table[::seen]  # it had a row for each row of the matrix
    size = rows.n // max(1, len(table))
    fits = size * len(table) == rows.n and size <= MOST_ROWS_IN_A_NODE
    is_flat_shell = (seen, size) == (2, 6)  # whose six freedoms are coupled in pairs
    if fits and 1 < size != seen > 1 and not is_flat_shell and isinstance(matrix, Matrix):
        fits = tile_fill(matrix.block, rows, size) > _LEAST_FILL * tile_fill(matrix.block, rows, seen)
    if not fits:
        likely = f"{rows.n // seen:,} nodes of {seen} rows each" if seen > 1 else "the same number for each node"
        raise OptionError(
            f"The coordinates are those of {len(table):,} nodes, but the matrix has {rows.n:,} rows: {likely}. "
            f"{_EXPECTED} Leave out the nodes whose rows were removed."
        )
    return replace(matrix.nodes, size=size, places=table.__getitem__, near_null=None)
