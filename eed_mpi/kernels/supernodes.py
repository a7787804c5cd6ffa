"""Makes an LDLᵀ factor, and solves with one, on the kernel (see supernodes.h)."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg import cython_blas

from eed_mpi.kernels._native import ffi, lib
from eed_mpi.kernels.native import held_errors, hold_error, pointer, raise_held_error, widest
from eed_mpi.matrices.rows import Floats, Indices, runs

BLOCK, _PANEL, _TILE, _BLAS_PIVOTS = lib.BLOCK, lib.PANEL, lib.TILE, lib.BLAS_PIVOTS
_CAPSULES = [ffi.cast("void *", id(cython_blas.__pyx_capi__[name])) for name in ("dsyrk", "dgemm")]
_BLAS = ffi.new("Blas *", [lib.PyCapsule_GetPointer(capsule, lib.PyCapsule_GetName(capsule)) for capsule in _CAPSULES])
_NEIGHBOURHOOD = 4096  # rows that a solve finishes before it moves on, so that they stay in the cache


def _narrow(indices: Indices) -> Indices:
    return np.ascontiguousarray(indices, np.int32)


def _compressed(block: Any) -> list[Any]:
    parts = () if block is None else (_narrow(block.indptr), _narrow(block.indices), np.ascontiguousarray(block.data))
    return [pointer(part) for part in parts]


def _substitute(panels: Indices, columns: Indices, values: Floats, x: Floats, forwards: bool) -> None:
    schedule = [(len(panels), len(values), ffi.from_buffer("Panel[]", panels), pointer(columns))]
    solve = widest("substitute_block") if x.ndim > 1 else lib.substitute
    solve(schedule, len(columns) - _TILE, pointer(values), forwards, pointer(x))


@ffi.def_extern(onerror=hold_error)
def sum_over_team(comm: Any, numbers: Any, count: int) -> None:
    if not held_errors:
        ffi.from_handle(comm).Allreduce(MPI.IN_PLACE, np.frombuffer(ffi.buffer(numbers, 8 * count)))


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
    """The rows of K and M that some supernodes eliminate. Its indices have 32 bits."""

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

    def _struct(self, matrices: Matrices) -> Any:
        return [(len(self._pattern[0]), self.n, len(matrices.rows), *map(pointer, (*self._pattern, *matrices[2:])))]

    def new_values(self) -> Floats:
        return np.empty(self._schedule.entries)

    def workspace_size(self, matrices: Matrices) -> int:
        return int(lib.workspace_size(self._struct(matrices)))

    def factor(
        self,
        matrices: Matrices,
        shift: float,
        values: Floats,
        workspace: Floats,
        exports: Floats,
        imports: tuple[Any, ...] = (),
    ) -> int | None:
        """Fill the `values` for K − shift·M, and return its negative pivots; None if one is null."""
        shifted = [(_compressed(matrices.stiffness), _compressed(matrices.mass), shift)]
        imported = [(len(imports[0]) if imports else 0, *map(pointer, imports))]
        team = [(self._comm.rank, self._comm.size, lib.sum_over_team, ffi.new_handle(self._comm))]
        room = *map(pointer, (values, exports, workspace)), len(workspace)
        negative = lib.eliminate(self._struct(matrices), shifted, imported, _BLAS, team, *room)
        raise_held_error()
        return None if negative < 0 else negative

    def substitute(self, values: Floats, x: Floats, *, forwards: bool) -> None:
        """One half of a solve, in place and in the factor's order. `x` is a vector, or a block of `BLOCK` columns."""
        assert x.shape in ((self.n,), (self.n, BLOCK))
        _substitute(self._schedule.panels, self._schedule.columns, values, x, forwards)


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
            _substitute(panels, columns, values[own], x, forwards)
            if not forwards:
                self._comm.Allreduce(MPI.IN_PLACE, x[rows])
