"""Text with an entry on each line and no banner, as Abaqus, CalculiX, FEAST and MATLAB write it.

A line is `i j value`, `i j real imaginary`, or `node, freedom, node, freedom, value`.
A first line `n n entries` may give the size.
"""

import itertools
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, Triangle
from eed_mpi.matrices.formats import tables
from eed_mpi.matrices.formats.tables import LONGEST_LINE, NUMBER, Table
from eed_mpi.matrices.limits import check_fits, check_shape, most_entries
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM, Numbering, PackedLabels
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.streams import decoded
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.memory import rank_memory

_MOST_TITLES = 20
_LABELLED = 5  # fields
_FREEDOMS = 1 << 16  # more than a node has
_LARGEST_INDEX = 2.0**46


@dataclass(frozen=True)
class Head:
    skipped: int  # lines before the entries
    fields: int
    commas: bool
    first: tuple[int, int, int] | None  # a skipped line that may be the size, or the first entry


def _table(fields: int, commas: bool) -> Table:
    labelled = fields == _LABELLED
    return Table(
        fields,
        4 if labelled else 2,
        -_LARGEST_INDEX if labelled else 0,
        _LARGEST_INDEX,
        lambda _: "Nodes and freedoms must be whole numbers."
        if labelled
        else "Indices must be whole numbers, from 0 or 1.",
        f"The other lines hold {fields} numbers. Fix this one, and write decimal points.",
        str.maketrans(tables.loose_spelling(commas)),
    )


def read_head(lines: Any) -> Head | None:
    """None if the text does not begin like a table of entries."""
    titles, data, split = list[str](), list[tuple[int, str]](), _table(0, True).words
    for number, line in enumerate(lines):
        if line.isspace():
            continue
        words = split(line)
        if tables.ERROR_CELL.match(line):
            raise MatrixError(f"Line {number + 1} begins with a spreadsheet's failed formula. Fix that cell.")
        numbers = [bool(NUMBER.fullmatch(word)) for word in words]
        # A first entry with a faulty index must not pass for a title.
        if words and (data or all(numbers[:2]) or (numbers[-1] and 2 * sum(numbers) > len(words))):
            data.append((number, line))
        elif words:
            titles.append(line)
        if len(data) == 2 or len(titles) > _MOST_TITLES:
            break
    if not data:
        return None
    (number, line), commas = data[0], bool(tables.COMMA_FIRST.match(data[-1][1]))
    if titles and titles[-1].startswith((",", ";", "\t")) and len(split(titles[-1])) == len(split(line)) - 1:
        raise MatrixError("The first column has no title, like a table's own row numbers. Save the file without it.")
    words, fields = split(line), len(_table(0, commas).words(data[-1][1]))
    if len(data) == 2 and len(words) == 3 and all(re.fullmatch(r"\+?\d{1,30}", word) for word in words):
        return Head(number + 1, fields, commas, (int(words[0]), int(words[1]), int(words[2])))
    fields = len(_table(0, commas).words(line))
    return Head(number, fields, commas, None) if fields > 1 else None


def has_size_line(text: Any, memory: int) -> bool:
    """Whether a graph's file is a matrix that lost its banner, rather than a list of edges.

    `memory` is that of all ranks. Entries that could not fit in it are not counted.
    """
    try:
        head = read_head(iter(lambda: text.readline(LONGEST_LINE), ""))
    except MatrixError:
        return False
    if head is None or head.first is None or head.first[0] != head.first[1] or head.first[2] > most_entries(memory):
        return False
    text.seek(0)
    entries = filter(_table(0, True).words, filter(str.strip, itertools.islice(text, head.skipped, None)))
    return sum(1 for _ in itertools.islice(entries, head.first[2] + 1)) == head.first[2]


def _checked_head(text: Any) -> Head:
    head = read_head(iter(lambda: text.readline(LONGEST_LINE), ""))
    assert head is not None
    if head.fields == 2 and head.first is None:
        raise MatrixError("Two numbers on each line look like a graph's edges. Add --laplacian, or a value to each.")
    if head.fields not in (2, 3, 4, _LABELLED):
        raise MatrixError(
            f"Line {head.skipped + 1} holds {head.fields} numbers. Write a row, a column and a value, or Abaqus's "
            "five columns, with decimal points."
        )
    tables.skip_to(text, head.skipped)
    return head


def _declared_size(head: Head, count: int, largest: int, repeated: bool = False) -> int | None:
    """None if the first line is an entry. No entry is likely to have the largest indices and the count as its value."""
    assert head.first is not None
    height, width, declared = head.first
    could_be_entry = head.fields == 3 and (height != width or height < largest or height <= 1)
    if could_be_entry and not (declared == count and (repeated or max(height, width) >= largest)):
        return None
    n = check_shape((height, width))
    if declared != count:
        raise MatrixError(
            f"Line {head.skipped} declares {declared} entries, and {count} follow, so the file may be cut short. "
            "Write it again, or fix that line. If the line is an entry, write its value with a decimal point."
        )
    if largest > n:
        raise MatrixError(f"Line {head.skipped} declares {n} rows, and an entry has the index {largest}. Fix either.")
    return n


def _labelled(table: Floats, comm: MPI.Comm, notices: list[str]) -> Entries:
    if not comm.allreduce(bool(((table[:, [1, 3]] >= 0) & (table[:, [1, 3]] < _FREEDOMS)).all()), MPI.LAND):
        raise MatrixError("Five columns mean node, freedom, node, freedom, value, and a freedom here is out of range.")
    keys = table[:, [0, 2]].astype(np.int64) * _FREEDOMS + table[:, [1, 3]].astype(np.int64)
    own, places = np.unique(keys, return_inverse=True)
    shares, labels, numbers = comm.gather(own), None, None
    with together(comm):
        if comm.rank == 0:
            known = np.unique(np.concatenate(shares))
            labels = PackedLabels.of(list(zip(*(part.tolist() for part in np.divmod(known, _FREEDOMS)), strict=True)))
            numbers = [np.searchsorted(known, share) for share in shares]
    labels = comm.bcast(labels)
    rows, columns = comm.scatter(numbers)[places].reshape(-1, 2).T
    numbering = Numbering(labels, NODE_AND_FREEDOM, size_is_declared=False)
    return Entries(labels.count, rows, columns, table[:, 4].copy(), Triangle.IF_UNMIRRORED, notices, None, numbering)


def _unpacked_name(name: str) -> Path:
    return path.with_suffix("") if (path := Path(name)).suffix.lower() in (".gz", ".bz2", ".xz") else path


def _freedoms_beside(name: str) -> PackedLabels | None:
    """CalculiX lists each row's `node.freedom` in a .dof file beside its matrices."""
    path, stem = Path(name), _unpacked_name(name)
    listing = next((file for file in map(stem.with_suffix, (".dof", ".DOF")) if file.is_file() and file != path), None)
    if listing is None:
        return None
    with listing.open("rb") as file:
        words = decoded(file).read().split()
    if (stray := next((word for word in words if not re.fullmatch(r"-?\d{1,30}\.\d{1,30}", word)), None)) is not None:
        raise MatrixError(f"{listing} holds {stray[:30]!r}, not node.freedom. Fix it, or move it away.")
    labels = [(int(node), int(freedom)) for node, _, freedom in (word.partition(".") for word in words)]
    return PackedLabels.of(labels) if labels else None


def _refuse_dense(table: Floats, count: int, comm: MPI.Comm) -> None:
    if count == table.shape[1] and np.array_equal(whole := np.vstack(comm.allgather(table)), whole.T):
        raise MatrixError("This could be a dense matrix or a list of entries. Save it as Matrix Market or NumPy .npy.")


def read(text: Any, name: str, comm: MPI.Comm) -> Entries:
    """`text` is open on rank 0 only. Collective."""
    notices: list[str] = []
    head, memory, parts, count = on_root(comm, lambda: _checked_head(text)), rank_memory(comm), [], 0
    for part, _, count in _table(head.fields, head.commas).read(text, head.skipped + 1, comm, notices):
        check_fits(0, 2 * count, memory, comm.size)
        parts.append(part)
    table, notices = np.concatenate(parts), comm.bcast(notices)
    del parts
    if head.first is None:
        _refuse_dense(table, count, comm)
    if head.fields == _LABELLED:
        if head.first is not None:
            _declared_size(head, count, 0)
        return _labelled(table, comm, notices)
    largest = int(comm.allreduce(table[:, :2].max(initial=0), MPI.MAX))
    repeated = head.first is not None and comm.allreduce(
        bool((table[:, :2] == head.first[:2]).all(axis=1).any()), MPI.LOR
    )
    if (n := head.first and _declared_size(head, count, largest, repeated)) is None and head.first is not None:
        table, largest = table if comm.rank else np.r_[[head.first], table], max(largest, *head.first[:2])
        _refuse_dense(table, count + 1, comm)
    first_index = int(min(1, comm.allreduce(table[:, :2].min(initial=math.inf), MPI.MIN)))
    numbering = Numbering(first_index=first_index, size_is_declared=bool(n))
    notices += ["The file has no banner, so its first line is read as its size."] if n else []
    notices += ["An index is 0, so the rows are counted from 0."] if first_index == 0 else []
    if labels := on_root(comm, lambda: _freedoms_beside(name)):
        n = labels.count
        numbering = replace(numbering, list_labels=labels, columns=NODE_AND_FREEDOM, size_is_declared=True)
    if n and largest - first_index >= n:
        raise MatrixError(
            f"The indices run from {first_index} to {largest}, which is more than the {n} rows that its "
            f"{'.dof file lists' if labels else 'first line declares'}. Write the files again."
        )
    check_fits(n := n or largest + 1 - first_index, 2 * count, memory, comm.size)
    rows, columns = (table[:, :2].T - first_index).astype(np.int64)
    is_from_calculix = _unpacked_name(name).suffix.lower() in (".sti", ".mas")
    if is_from_calculix and not comm.allreduce(bool(((rows == n - 1) & (columns == n - 1)).any()), MPI.LOR):
        raise MatrixError(
            f"CalculiX ends a matrix with its entry ({n}, {n}), so this one is cut short. Export it again."
        )
    triangle = Triangle.USUALLY_ONE if is_from_calculix else Triangle.IF_ONE_SIDED
    numbering = replace(numbering, size_is_declared=numbering.size_is_declared or is_from_calculix)
    return Entries(n, rows, columns, tables.values_of(table[:, 2:]), triangle, notices, None, numbering)
