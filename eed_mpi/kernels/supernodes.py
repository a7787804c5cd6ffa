"""Makes an LDLᵀ factor, and solves with one, on the kernel (see supernodes.h)."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg import cython_blas

from eed_mpi.kernels import _native
from eed_mpi.matrices.rows import Floats, Indices, runs

BLOCK, _PANEL, _TILE = 8, 8, 4  # as in supernodes.h
_BLAS = tuple(cython_blas.__pyx_capi__[name] for name in ("dsyrk", "dgemm"))
_NEIGHBOURHOOD = 4096  # rows that a solve finishes before it moves on, so that they stay in the cache


def _narrow(indices: Indices) -> Indices:
    return np.ascontiguousarray(indices, np.int32)


def _compressed(block: Any) -> tuple[Any, ...]:
    if block is None:
        return b"", b"", b""
    return *(np.ascontiguousarray(part, np.int32) for part in (block.indptr, block.indices)), np.ascontiguousarray(
        block.data
    )


def _interleaved(*parts: Indices) -> Indices:
    return np.array(parts).ravel("F")


def _starts(lengths: Indices) -> Indices:
    return lengths.cumsum() - lengths


def _depths(parents: Indices) -> Indices:
    """In a forest whose roots are their own parents, by pointer jumping."""
    depths, ancestors = (parents != np.arange(len(parents))).astype(np.int64), parents
    while (further := depths[ancestors]).any():
        depths, ancestors = depths + further, ancestors[ancestors]
    return depths


def parents_of(widths: Indices, tail_lengths: Indices, tails: Indices) -> Indices:
    """A root is its own parent."""
    parents, children = np.arange(len(widths)), np.flatnonzero(tail_lengths)
    firsts = tails[_starts(tail_lengths)[children]]
    is_within = firsts < widths.sum()
    parents[children[is_within]] = np.repeat(parents, widths)[firsts[is_within]]
    return parents


def _solving_order(widths: Indices, tail_lengths: Indices, parents: Indices) -> Indices:
    """Supernodes at one depth of the tree do not depend on each other, so those of one shape can go together."""
    shapes = np.minimum(widths, 15) * 256 + np.minimum(tail_lengths, 255)
    levels = (_starts(widths) // _NEIGHBOURHOOD + 1) * len(widths) - _depths(parents)
    return np.argsort(levels * 4096 + shapes, kind="stable")


def triangles(lengths: Indices) -> Indices:
    return lengths.astype(np.int64) * (lengths + 1) // 2


class Matrices(NamedTuple):
    """The rows of K and M that some supernodes eliminate."""

    stiffness: Any
    mass: Any  # None for the identity
    rows: Indices  # of those two, for each row that is eliminated
    places: Indices  # the factor's row for each of their columns; its size for those that it does not have


class Supernodes:
    def __init__(self, widths: Indices, tail_lengths: Indices, tails: Indices, n: int) -> None:
        """Of a factor with n rows. The last of those may be left for other supernodes to eliminate."""
        self.n, widths = n, widths.astype(np.int64)
        parents = parents_of(widths, tail_lengths, tails)
        nodes = _solving_order(widths, tail_lengths, parents)
        panels = -(-widths[nodes] // _PANEL)
        node = np.repeat(nodes, panels)
        ends = np.cumsum(widths)[node]
        firsts = ends - widths[node] + _PANEL * runs(np.zeros_like(panels), panels)
        rows = np.minimum(ends - firsts, _PANEL)
        within, beyond = ends - firsts - rows, tail_lengths[node]
        lengths = within + beyond
        sizes = rows * (rows + 1) // 2 + rows * np.where(rows == 1, lengths, -(-lengths // _TILE) * _TILE)
        starts = np.empty_like(widths)
        starts[nodes] = _starts(sizes)[_starts(panels)]
        places = runs(_interleaved(firsts + rows, n + _starts(tail_lengths)[node]), _interleaved(within, beyond))
        columns = np.zeros(len(places) + _TILE, np.int32)
        np.append(np.arange(n, dtype=np.int32), _narrow(tails)).take(places, out=columns[:-_TILE], mode="clip")
        self._pattern = (_narrow(widths), _narrow(tail_lengths), _narrow(tails), starts)
        self._schedule = (_narrow(_interleaved(firsts, rows, lengths)), columns)
        is_root = parents == np.arange(len(widths))
        self._entries, self.exported = int(sizes.sum()), int(triangles(tail_lengths[is_root]).sum())

    @classmethod
    def of_rows(cls, pointers: Indices, columns: Indices) -> "Supernodes":
        """From a factor's compressed rows, each with its diagonal last."""
        lengths = np.diff(pointers)
        continued = (lengths[:-1] == lengths[1:] + 1) & (columns[pointers[:-2]] == np.arange(1, len(lengths)))
        lasts = np.flatnonzero(np.r_[~continued, True])
        tails = lengths[lasts] - 1
        return cls(np.diff(lasts, prepend=-1), tails, columns[runs(pointers[lasts], tails)], len(lengths))

    def new_values(self) -> Floats:
        return np.empty(self._entries)

    def factor(
        self,
        matrices: Matrices,
        shift: float,
        values: Floats,
        exports: Floats,
        imports: tuple[Any, ...] = (b"",) * 5,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> int | None:
        """Fill the `values` for K − shift·M, and return its negative pivots; None if one is null.

        Collective over the ranks that share these supernodes. Only the first needs `matrices` and `values`.
        """
        pattern = (*self._pattern, _narrow(matrices.rows), _narrow(matrices.places))
        parts = (*_compressed(matrices.stiffness), *_compressed(matrices.mass))
        team = (comm.rank, comm.size, lambda numbers: comm.Allreduce(MPI.IN_PLACE, np.frombuffer(numbers)))
        negative = _native.eliminate(pattern, self.n, parts, shift, imports, _BLAS, team, (values, exports))
        return None if negative < 0 else negative

    def stored(self, rows: Floats) -> Floats:
        """The values of a factor that PETSc has made."""
        _native.store((*self._pattern, b"", b""), (rows, values := self.new_values()))
        return values

    def substitute(self, values: Floats, x: Floats, *, forwards: bool) -> None:
        """One half of a solve, in place and in the factor's order. `x` is a vector, or a block of `BLOCK` columns."""
        assert x.shape in ((self.n,), (self.n, BLOCK))
        _native.substitute((*self._schedule, values, x), forwards, x.ndim > 1)
