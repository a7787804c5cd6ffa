"""Makes an LDLᵀ factor, and solves with one, on the kernel (see supernodes.h)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eed_mpi.kernels import _native
from eed_mpi.matrices.rows import Floats, Indices

_PANEL, _TILE = 8, 4  # as in supernodes.h
_NEIGHBOURHOOD = 4096  # rows that a solve finishes before it moves on, so that they stay in the cache


def _narrow(indices: Indices) -> Indices:
    return indices.astype(np.int32)


def _compressed(block: Any) -> tuple[Any, ...]:
    if block is None:
        return b"", b"", b""
    return *(np.ascontiguousarray(part, np.int32) for part in (block.indptr, block.indices)), np.ascontiguousarray(
        block.data
    )


def _interleaved(*parts: Indices) -> Indices:
    return np.array(parts).ravel("F")


def _starts(lengths: Indices) -> Indices:
    return np.cumsum(lengths) - lengths


def runs(starts: Indices, lengths: Indices) -> Indices:
    """The indices of these runs, one after another."""
    indices = np.repeat(starts - _starts(lengths), lengths)
    indices += np.arange(len(indices))
    return indices


def _depths(parents: Indices) -> Indices:
    """In a forest whose roots are their own parents, by pointer jumping."""
    depths, ancestors = (parents != np.arange(len(parents))).astype(np.int64), parents
    while (further := depths[ancestors]).any():
        depths, ancestors = depths + further, ancestors[ancestors]
    return depths


def _solving_order(widths: Indices, tail_lengths: Indices, tails: Indices) -> Indices:
    """Supernodes at one depth of the tree do not depend on each other, so those of one shape can go together."""
    parents, children = np.arange(len(widths)), tail_lengths > 0
    parents[children] = np.repeat(parents, widths)[tails[_starts(tail_lengths)[children]]]
    shapes = np.minimum(widths, 15) * 256 + np.minimum(tail_lengths, 255)
    levels = (_starts(widths) // _NEIGHBOURHOOD + 1) * len(widths) - _depths(parents)
    return np.argsort(levels * 4096 + shapes, kind="stable")


class Supernodes:
    def __init__(self, widths: Indices, tail_lengths: Indices, tails: Indices, order: Indices) -> None:
        """The factor's row k is row `order[k]` of the matrix."""
        n, widths = len(order), widths.astype(np.int64)
        nodes = _solving_order(widths, tail_lengths, tails)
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
        self._pattern = (_narrow(widths), _narrow(tail_lengths), _narrow(tails), _narrow(order), starts)
        factor_rows = np.empty(n, np.int32)
        factor_rows[order] = np.arange(n)
        self._schedule = (_narrow(_interleaved(firsts, rows, lengths)), columns, factor_rows)
        self._entries, self._work = int(sizes.sum()), np.empty(n)

    @classmethod
    def of_rows(cls, pointers: Indices, columns: Indices, order: Indices) -> "Supernodes":
        """From a factor's compressed rows, each with its diagonal last."""
        lengths = np.diff(pointers)
        continued = (lengths[:-1] == lengths[1:] + 1) & (columns[pointers[:-2]] == np.arange(1, len(order)))
        lasts = np.flatnonzero(np.r_[~continued, True])
        tails = lengths[lasts] - 1
        return cls(np.diff(lasts, prepend=-1), tails, columns[runs(pointers[lasts], tails)], order)

    def factor(self, stiffness: Any, mass: Any, shift: float) -> tuple[int, Floats] | None:
        """Of K − shift·M, where M may be None: the negative pivots and the values. None if a pivot is null."""
        values = np.empty(self._entries)
        negative = _native.eliminate(*self._pattern, *_compressed(stiffness), *_compressed(mass), shift, values)
        return None if negative < 0 else (negative, values)

    def stored(self, rows: Floats) -> Floats:
        """The values of a factor that PETSc has made."""
        _native.store(*self._pattern, rows, values := np.empty(self._entries))
        return values

    def solver(self, values: Floats) -> Callable[[Floats, Floats], None]:
        """It writes the solution for its first argument into the second."""
        return lambda x, out: _native.substitute(*self._schedule, values, x, out, self._work)
