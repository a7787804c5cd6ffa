"""Loose (row, column, value) entries, and their journey to the ranks that own them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import chain, pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from mpi4py import MPI

from eed_mpi.matrices import rows as layouts
from eed_mpi.matrices.numbering import Numbering
from eed_mpi.matrices.precision import DOUBLE, Precision, of_dtype
from eed_mpi.matrices.rows import Indices, Rows
from eed_mpi.runtime.threads import by_stretches

T = TypeVar("T")

_BINS_PER_RANK = 4096
_CACHED_ENTRIES = 1 << 15
_EXCHANGE_TAG = 1  # the kernel's halo has 0


class Triangle(Enum):
    """Whether the entries stand for their mirror images too."""

    BOTH = auto()
    ONE = auto()
    ONE_CONJUGATED = auto()
    IF_ONE_SIDED = auto()  # one, if they all lie on one side of the diagonal
    USUALLY_ONE = auto()  # the same, for a program that always writes one, so that it needs no notice
    IF_UNMIRRORED = auto()  # one, if no entry's mirror image is there; for rows in an order of our own


@dataclass
class Entries:
    """One rank's arbitrary share of a matrix, as a reader found it. Indices start at 0."""

    n: int
    rows: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    columns: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    values: Any = field(default_factory=lambda: np.empty(0))
    triangle: Triangle = Triangle.BOTH
    notices: list[str] = field(default_factory=list)
    precision: Precision | None = DOUBLE  # None for text, whose digits tell
    numbering: Numbering = field(default_factory=Numbering)
    one_sided: list[int] = field(default_factory=list)  # as in `Matrix`; the check of symmetry fills it
    whole: Any = None  # on rank 0, in place of the entries: compressed rows of doubles, which travel far more cheaply

    @classmethod
    def of_block(cls, block: Any, first_row: int = 0) -> "Entries":
        """The entries of consecutive rows, given as a SciPy sparse matrix or an array."""
        precision = of_dtype(block.dtype)
        dtype = complex if block.dtype.kind == "c" else float
        loose = scipy.sparse.coo_matrix(block if scipy.sparse.issparse(block) else np.asarray(block, dtype=dtype))
        rows = np.add(loose.row, first_row, dtype=np.int64)
        return cls(loose.shape[1], rows, loose.col, np.asarray(loose.data, dtype=dtype), precision=precision)

    def transposed(self) -> "Entries":
        return Entries(self.n, self.columns, self.rows, self.values)


def with_values(block: Any, values: Any) -> Any:
    """Compressed rows that share this block's pattern."""
    return type(block)((values, block.indices, block.indptr), block.shape)


def by_cached_rows(block: Any, work: Callable[[slice, slice], T]) -> list[T]:
    """On all threads, for a few rows and their entries at a time, so that what is made of those stays in the cache."""
    firsts = np.unique(np.r_[np.searchsorted(block.indptr, np.arange(0, block.nnz, _CACHED_ENTRIES)), block.shape[0]])
    parts = [(slice(*ends), slice(*block.indptr[list(ends)])) for ends in pairwise(firsts.tolist())]
    return [*chain(*by_stretches(len(parts), 3.0 * block.nnz, lambda own: [work(*part) for part in parts[own]]))]


def _exchange_in_pieces(comm: MPI.Comm, outboxes: list[Any], inboxes: list[Any]) -> None:
    requests = [
        start(piece, rank, _EXCHANGE_TAG)
        for start, boxes in ((comm.Irecv, inboxes), (comm.Isend, outboxes))
        for rank, box in enumerate(boxes)
        for piece in layouts.pieces(box)
    ]
    MPI.Request.Waitall(requests)


def _swapped(comm: MPI.Comm, sent: Indices, *arrays: Any, order: Indices | None = None) -> list[Any]:
    """Send so many elements of each array to each rank, taking them in this `order`. Collective."""
    received = np.array(comm.alltoall(sent.tolist()))
    arrived = [np.empty(received.sum(), array.dtype) for array in arrays]
    too_long = comm.allreduce(int(max(sent.sum(), received.sum())), MPI.MAX) > layouts.LARGEST_COUNT
    for array, inbox in zip(arrays, arrived, strict=True):
        outbox = np.ascontiguousarray(array[: sent.sum()]) if order is None else array[order]
        if too_long:
            _exchange_in_pieces(comm, np.split(outbox, np.cumsum(sent)[:-1]), np.split(inbox, np.cumsum(received)[:-1]))
        else:
            comm.Alltoallv([outbox, sent], [inbox, received])
    return arrived


def exchange(comm: MPI.Comm, destinations: Indices, *arrays: Any) -> list[Any]:
    """Send element i of each array to rank `destinations[i]`. Collective."""
    if comm.size == 1:
        return [array.copy() for array in arrays]
    order = np.argsort(destinations.astype(np.min_scalar_type(comm.size)), kind="stable")
    return _swapped(comm, np.bincount(destinations, minlength=comm.size), *arrays, order=order)


def balance(comm: MPI.Comm, entries: Entries) -> Rows:
    """A layout with equal shares of the entries. Collective."""
    width = max(1, entries.n // (_BINS_PER_RANK * comm.size))
    bins = -(-entries.n // width)
    counts = np.bincount(entries.rows // width, minlength=bins)
    if entries.triangle is not Triangle.BOTH:
        counts += np.bincount(entries.columns[entries.columns != entries.rows] // width, minlength=bins)
    comm.Allreduce(MPI.IN_PLACE, counts)
    return Rows.balanced(comm, entries.n, counts, width)


def deliver(entries: Entries, layout: Rows) -> scipy.sparse.csr_matrix:
    """This rank's rows, with duplicates summed. Collective."""
    rows, columns, values = entries.rows, entries.columns, entries.values
    if layout.comm.size > 1:
        index = np.int32 if layout.n < 2**31 else np.int64
        rows, columns, values = exchange(
            layout.comm, layout.owners(rows), rows.astype(index), columns.astype(index), values
        )
    shape = (layout.size, layout.n)
    block = scipy.sparse.csr_matrix((values, (rows - layout.start, columns)), shape)
    if block.nnz < len(values):
        # Sum duplicates in a fixed order, so that the last bit depends on neither file nor rank count.
        order = np.lexsort((values, columns, rows))
        firsts = np.flatnonzero(np.r_[True, (np.diff(rows[order]) != 0) | (np.diff(columns[order]) != 0)])
        block.data = np.add.reduceat(values[order], firsts)
    block.eliminate_zeros()
    return block


def exchange_rows(comm: MPI.Comm, block: Any, sent: Indices) -> Any:
    """Send so many consecutive compressed rows to each rank, which is far cheaper than loose entries. Collective."""
    if comm.size == 1:
        return block
    lengths = _swapped(comm, sent, np.diff(block.indptr).astype(np.int64))[0]
    columns = block.indices.astype(np.int32 if block.shape[1] < 2**31 else np.int64, copy=False)
    entries = _swapped(comm, np.diff(block.indptr[np.r_[0, np.cumsum(sent)]]), block.data, columns)
    return scipy.sparse.csr_matrix((*entries, np.r_[0, np.cumsum(lengths)]), (len(lengths), block.shape[1]))


def on_layout(block: Any, old: Rows, new: Rows) -> Any:
    """This rank's compressed rows, once the cuts between the ranks have moved. Collective."""
    return exchange_rows(old.comm, block.tocsr(), np.diff(np.clip(new.offsets, old.start, old.stop)))


def on_rank_0(block: Any, rows: Rows) -> Any:
    """All rows there, and none elsewhere. Collective."""
    return on_layout(block, rows, Rows(rows.comm, [0] + [rows.n] * rows.comm.size))


def scatter_rows(whole: Any, n: int, comm: MPI.Comm) -> tuple[Rows, Any]:
    """A balanced layout for rank 0's compressed rows, and this rank's share of them. Collective."""
    if comm.size == 1:
        return Rows.even(comm, n), whole
    layout = Rows.balanced(comm, n, comm.bcast(None if comm.rank else np.diff(whole.indptr).astype(np.int64)))
    own = scipy.sparse.csr_matrix((0, n)) if comm.rank else whole
    return layout, on_layout(own, Rows(comm, [0] + [n] * comm.size), layout)
