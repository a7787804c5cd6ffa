"""Which rank owns which rows, and the inner products of vectors laid out that way.

A block of vectors is an array with a vector in each row, so that each is contiguous.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from eed_mpi.runtime.threads import by_stretches

Floats = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

LARGEST_COUNT = 2**31 - 1  # before MPI 4, counts and offsets have 32 bits

_WHOLE_NODES = 6  # a cut at a multiple of this parts no node of 2, 3 or 6 rows
_SLIGHT = 0.03  # of a rank's work, that moving a cut there may shift


def pieces(array: Any) -> list[Any]:
    """Views of a flat array, each short enough for one message."""
    return [array[first : first + LARGEST_COUNT] for first in range(0, len(array), LARGEST_COUNT)]


def runs(starts: Indices, lengths: Indices) -> Indices:
    """The indices of these runs, one after another."""
    indices = np.repeat(starts - lengths.cumsum() + lengths, lengths)
    indices += np.arange(len(indices))
    return indices


class Rows:
    def __init__(self, comm: MPI.Comm, offsets: Any) -> None:
        self.comm = comm
        self.offsets: Indices = np.asarray(offsets, dtype=np.int64)
        self.n = int(self.offsets[-1])
        self.start, self.stop = (int(offset) for offset in self.offsets[comm.rank : comm.rank + 2])
        self.size, self.own = self.stop - self.start, slice(self.start, self.stop)
        self.counts: Indices = np.diff(self.offsets)

    @classmethod
    def even(cls, comm: MPI.Comm, n: int) -> "Rows":
        return cls(comm, [n * rank // comm.size for rank in range(comm.size + 1)])

    @classmethod
    def balanced(cls, comm: MPI.Comm, n: int, entries: Any, rows_per_bin: int = 1) -> "Rows":
        """Equal shares of the work, given the entries in each bin of rows. A row itself counts as one."""
        work = np.concatenate([[0], np.cumsum(entries + rows_per_bin)])
        cuts = np.searchsorted(work, work[-1] * np.arange(comm.size + 1) // comm.size)
        is_slight = _WHOLE_NODES * np.diff(work).max(initial=0) / rows_per_bin <= _SLIGHT * work[-1] / comm.size
        step = _WHOLE_NODES if is_slight else 1
        return cls(comm, np.minimum(-(-cuts * rows_per_bin // step) * step, n))

    def on(self, comm: MPI.Comm) -> "Rows":
        """The same layout on a duplicate of the communicator."""
        return Rows(comm, self.offsets)

    def owners(self, rows: Indices) -> Indices:
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def sum(self, partial: Any) -> Any:
        """Add an array up over the ranks, in place. Collective."""
        if self.comm.size > 1:
            for piece in pieces(partial.ravel("K")) if partial.size > LARGEST_COUNT else (partial,):
                self.comm.Allreduce(MPI.IN_PLACE, piece)
        return partial

    def inner(self, block: Floats, other: Floats) -> Floats:
        """Inner products of each vector in `block` with the vector, or each vector in, `other`. Collective."""
        work = block.size * (0.25 + 0.04 * other.size / max(1, other.shape[-1]))
        first, *rest = by_stretches(block.shape[-1], work, lambda part: block[..., part] @ other[..., part].T)
        return self.sum(sum(rest, first))

    def paired_inner(self, block: Floats, other: Floats) -> Floats:
        """The inner product of each vector with its counterpart. Collective."""

        def products(part: slice) -> list[float]:
            return [left @ right for left, right in zip(block[part], other[part], strict=True)]

        return self.sum(np.concatenate(by_stretches(len(block), 0.5 * block.size, products), dtype=float))

    def dot(self, left: Floats, right: Floats) -> float:
        """Collective."""
        own = left.dot(right)
        return float(own if self.comm.size == 1 else self.sum(np.array([own]))[0])

    def agreed(self, value: Any) -> Any:
        """Rank 0's value. Reductions may round differently on each rank, and decisions must not. Collective."""
        return self.comm.bcast(value) if self.comm.size > 1 else value

    def first(self, mask: Mask) -> int | None:
        """The first row at which `mask` holds. Collective."""
        row = self.comm.allreduce(self.start + int(np.argmax(mask)) if mask.any() else self.n, MPI.MIN)
        return row if row < self.n else None

    def maximum(self, local: Floats) -> float:
        """Of nonnegative numbers. Collective."""
        return self.comm.allreduce(float(local.max(initial=0.0)), MPI.MAX)

    def gather(self, local: Any, out: Any = None) -> Any:
        """The whole vector, on every rank. Collective."""
        whole = np.empty(self.n, local.dtype) if out is None else out
        whole[self.start : self.stop] = local
        if self.n > LARGEST_COUNT:
            for rank, share in enumerate(np.split(whole, self.offsets[1:-1])):
                for piece in pieces(share):
                    self.comm.Bcast(piece, rank)
        elif self.comm.size > 1:
            self.comm.Allgatherv(MPI.IN_PLACE, [whole, (self.counts, self.offsets[:-1])])
        return whole

    def picked(self, vectors: Any, wanted: slice | Indices) -> Any:
        """These rows of the whole vectors, wherever they lie. Collective."""
        parts = np.empty((len(vectors), len(np.arange(self.n)[wanted])), vectors.dtype)
        for vector, part in zip(vectors, parts, strict=True):
            part[:] = self.gather(vector)[wanted]
        return parts

    def normal(self, *seed: int) -> Floats:
        """This rank's part of a vector of standard normal numbers that does not depend on the rank count."""
        from scipy.special import ndtri

        uniform = self.random(*seed) / np.sqrt(12 / self.n) + 0.5
        return ndtri(np.clip(uniform, 1e-17, 1 - 1e-16))

    def random(self, *seed: int) -> Floats:
        """This rank's part of a vector of about unit length that does not depend on the rank count."""
        stream = np.random.PCG64(seed)
        stream.advance(self.start)
        return (np.random.Generator(stream).random(self.size) - 0.5) * np.sqrt(12 / self.n)
