"""Makes an LDLᵀ factor, and solves with one, on the kernel (see supernodes.h)."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg import cython_blas

from eed_mpi.kernels import _native
from eed_mpi.matrices.rows import Floats, Indices, runs

BLOCK, _PANEL, _TILE, _BLAS_PIVOTS = 8, 8, 4, 120  # as in supernodes.h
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
    levels = (_starts(widths.astype(np.int64)) // _NEIGHBOURHOOD + 1) * len(widths) - _depths(parents)
    return np.argsort(levels * 4096 + shapes, kind="stable")


def triangles(lengths: Indices) -> Indices:
    return lengths.astype(np.int64) * (lengths + 1) // 2


class Matrices(NamedTuple):
    """The rows of K and M that some supernodes eliminate."""

    stiffness: Any
    mass: Any  # None for the identity
    rows: Indices  # of those two, for each row that is eliminated
    places: Indices  # the factor's row for each of their columns; its size for those that it does not have


class Schedule:
    """Where the values of some supernodes are stored, and how a solve walks through them."""

    def __init__(self, widths: Indices, tail_lengths: Indices, tails: Indices, n: int, nodes: Indices) -> None:
        """`nodes` is the order of a forward solve."""
        widths = widths.astype(np.int64)
        panels = -(-widths[nodes] // _PANEL)
        node = np.repeat(nodes, panels)
        ends = np.cumsum(widths)[node]
        firsts = ends - widths[node] + _PANEL * runs(np.zeros_like(panels), panels)
        rows = np.minimum(ends - firsts, _PANEL)
        within, beyond = ends - firsts - rows, tail_lengths[node]
        lengths = within + beyond
        sizes = rows * (rows + 1) // 2 + rows * np.where(rows == 1, lengths, -(-lengths // _TILE) * _TILE)
        self.starts, self.entries = np.empty_like(widths), int(sizes.sum())
        self.starts[nodes] = _starts(sizes)[_starts(panels)]
        places = runs(_interleaved(firsts + rows, n + _starts(tail_lengths)[node]), _interleaved(within, beyond))
        self.columns = np.zeros(len(places) + _TILE, np.int32)
        np.append(np.arange(n, dtype=np.int32), _narrow(tails)).take(places, out=self.columns[:-_TILE], mode="clip")
        self.panels = _narrow(_interleaved(firsts, rows, lengths)).reshape(-1, 3)


class Supernodes:
    """That one rank eliminates and stores."""

    def __init__(self, widths: Indices, tail_lengths: Indices, tails: Indices, n: int) -> None:
        """Of a factor with n rows. The last of those may be left for other supernodes to eliminate."""
        self.n, self._comm, parents = n, MPI.COMM_SELF, parents_of(widths, tail_lengths, tails)
        self._schedule = Schedule(widths, tail_lengths, tails, n, _solving_order(widths, tail_lengths, parents))
        self._pattern = (_narrow(widths), _narrow(tail_lengths), _narrow(tails), self._schedule.starts)
        self.exported = int(triangles(tail_lengths[parents == np.arange(len(widths))]).sum())

    @classmethod
    def of_rows(cls, pointers: Indices, columns: Indices) -> "Supernodes":
        """From a factor's compressed rows, each with its diagonal last."""
        lengths = np.diff(pointers)
        continued = (lengths[:-1] == lengths[1:] + 1) & (columns[pointers[:-2]] == np.arange(1, len(lengths)))
        lasts = np.flatnonzero(np.r_[~continued, True])
        tails = lengths[lasts] - 1
        return cls(np.diff(lasts, prepend=-1), tails, columns[runs(pointers[lasts], tails)], len(lengths))

    def new_values(self) -> Floats:
        return np.empty(self._schedule.entries)

    def workspace_size(self, matrices: Matrices) -> int:
        return _native.workspace_size((*self._pattern, _narrow(matrices.rows), b""))

    def factor(
        self,
        matrices: Matrices,
        shift: float,
        values: Floats,
        workspace: Floats,
        exports: Floats,
        imports: tuple[Any, ...] = (b"",) * 5,
    ) -> int | None:
        """Fill the `values` for K − shift·M, and return its negative pivots; None if one is null."""
        pattern, comm = (*self._pattern, _narrow(matrices.rows), _narrow(matrices.places)), self._comm
        parts = (*_compressed(matrices.stiffness), *_compressed(matrices.mass))
        team = (comm.rank, comm.size, lambda numbers: comm.Allreduce(MPI.IN_PLACE, np.frombuffer(numbers)))
        negative = _native.eliminate(pattern, self.n, parts, shift, imports, _BLAS, team, (values, exports, workspace))
        return None if negative < 0 else negative

    def stored(self, rows: Floats) -> Floats:
        """The values of a factor that PETSc has made."""
        _native.store((*self._pattern, b"", b""), (rows, values := self.new_values()))
        return values

    def substitute(self, values: Floats, x: Floats, *, forwards: bool) -> None:
        """One half of a solve, in place and in the factor's order. `x` is a vector, or a block of `BLOCK` columns."""
        assert x.shape in ((self.n,), (self.n, BLOCK))
        _native.substitute((self._schedule.panels, self._schedule.columns, values, x), forwards, x.ndim > 1)


class SharedSupernodes(Supernodes):
    """That some ranks eliminate together, as a `Team` of supernodes.h. Only the first needs the matrices.

    Each step of pivots is stored as a supernode of its own, of whose tail each rank has a share. `factor` and
    `substitute` are collective.
    """

    def __init__(self, widths: Indices, tail_lengths: Indices, tails: Indices, comm: MPI.Comm) -> None:
        self.n, self._comm, self.exported = int(widths.sum()), comm, 0
        steps, shares = list[slice](), list[Indices]()
        for end, width, tail in zip(widths.cumsum(), widths, np.split(tails, tail_lengths.cumsum()), strict=False):
            for first in range(end - width, end, _BLAS_PIVOTS):
                steps.append(slice(first, min(first + _BLAS_PIVOTS, end)))
                later = np.append(np.arange(steps[-1].stop, end), tail)
                shares.append(later[len(later) * comm.rank // comm.size : len(later) * (comm.rank + 1) // comm.size])
        firsts, lengths = np.array([[step.start, len(share)] for step, share in zip(steps, shares, strict=True)]).T
        self._schedule = schedule = Schedule(
            np.diff(firsts, append=self.n), lengths, np.concatenate(shares), self.n, np.arange(len(steps))
        )
        starts = schedule.starts[np.searchsorted(firsts, _starts(widths))]
        self._pattern = (_narrow(widths), _narrow(tail_lengths), _narrow(tails), starts)
        panels = np.searchsorted(schedule.panels[:, 0], np.append(firsts, self.n))
        columns = np.r_[0, schedule.panels[:, 2].cumsum()][panels]
        values = np.append(schedule.starts, schedule.entries)
        self._steps = [
            (
                rows,
                schedule.panels[panels[step] : panels[step + 1]],
                schedule.columns[columns[step] : columns[step + 1] + _TILE],
                slice(values[step], values[step + 1]),
            )
            for step, rows in enumerate(steps)
        ]

    def substitute(self, values: Floats, x: Floats, *, forwards: bool) -> None:
        """The right-hand side is the sum of the ranks' x. After both halves, each of those is the solution."""
        assert x.shape in ((self.n,), (self.n, BLOCK))
        if self._comm.rank and not forwards:  # so that the sums below hold the forward half's result only once
            x.fill(0.0)
        for rows, panels, columns, own in self._steps[:: 1 if forwards else -1]:
            if forwards:
                self._comm.Allreduce(MPI.IN_PLACE, x[rows])
            _native.substitute((panels, columns, values[own], x), forwards, x.ndim > 1)
            if not forwards:
                self._comm.Allreduce(MPI.IN_PLACE, x[rows])
