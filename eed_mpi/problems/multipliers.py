"""Lagrange multipliers, whose scale is arbitrary and must change nothing.

Code_Aster gives each constraint Bu = 0 two of them, with the block α·[−1 1; 1 −1] between the two. That makes them
equal whatever α is, so α may be changed too.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.matrices.checks import row_maxima
from eed_mpi.matrices.entries import Entries, with_values
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.problems.sizes import quantiles

_SAME = 1e-13  # of two numbers that were equal until they were scaled and written
_WELL_SCALED = 1e3  # the factor by which a size may be off, and stay
_DEEPEST = 4  # steps from a row that has mass or stiffness to a multiplier


def _of_columns(matrix: Matrix, *vectors: Any) -> list[Any]:
    """For each of this rank's entries, what these vectors hold at its column. Collective."""
    ghosts = Ghosts(matrix.rows, matrix.block)
    return [ghosts.at_columns(vector) for vector in vectors]


def doubled(stiffness: Matrix, is_massless: Mask) -> Mask:
    """The rows that are one of two multipliers of the same constraint. Collective."""
    rows, diagonal = stiffness.rows, stiffness.diagonal()
    if rows.first(may_be := is_massless & (diagonal < 0)) is None:
        return may_be
    loose, roots = Entries.of_block(stiffness.block), np.sqrt(np.where(may_be, -diagonal, np.inf))
    may_be_too, other_roots, noise = _of_columns(stiffness, may_be, roots, rows.random(0, 0, 0, 13))
    terms = loose.values * noise * ~may_be_too / roots[loose.rows]
    # Their constraints are compared by a random combination of the entries.
    marks, sizes = (np.ravel(with_values(stiffness.block, part).sum(axis=1)) for part in (terms, np.abs(terms)))
    is_link = may_be[loose.rows] & may_be_too & (loose.columns != rows.start + loose.rows)
    links, own = loose.values / roots[loose.rows] / other_roots, marks[loose.rows]
    is_copy = np.abs(own - links * _of_columns(stiffness, marks)[0]) < _SAME * sizes[loose.rows]
    has_one_link = np.bincount(loose.rows[is_link], minlength=rows.size) == 1
    is_pair = is_link & is_copy & (np.abs(np.abs(links) - 1) <= _SAME) & _of_columns(stiffness, has_one_link)[0]
    return has_one_link & (np.bincount(loose.rows[is_pair], minlength=rows.size) == 1)


def _induced_sizes(stiffness: Matrix, sizes: Floats) -> Floats:
    """max Kᵢⱼ²/wⱼ over the rows j whose size wⱼ is known: about the pivot that row i gets from them. Collective."""
    (others,) = _of_columns(stiffness, np.where(sizes > 0, sizes, np.inf))
    return row_maxima(with_values(stiffness.block, (np.abs(stiffness.block.data) / np.sqrt(others)) ** 2))


def balanced(stiffness: Matrix, mass: Matrix) -> tuple[Matrix, Floats | None]:
    """K with a fitting α, and a scaling that makes its multipliers as large as its other rows. Collective."""
    rows, diagonal, masses = stiffness.rows, stiffness.diagonal(), mass.diagonal()
    if rows.first(masses == 0) is None:
        return stiffness, None
    typical = quantiles(rows, np.abs(diagonal) / np.where(masses > 0, masses, np.inf))[2] or 1.0
    sizes = np.where(masses > 0, np.maximum(np.abs(diagonal), typical * masses), np.maximum(diagonal, 0))
    wanted, is_double = quantiles(rows, np.where(masses > 0, sizes, 0.0))[2], doubled(stiffness, masses == 0)
    induced = _induced_sizes(stiffness, sizes)
    is_multiplier = (masses == 0) & (diagonal <= induced / _WELL_SCALED)
    change = np.where(is_double & (induced > 0), induced, 1) / np.where(is_double & (induced > 0), -diagonal, 1)
    if rows.first(np.abs(np.log(change)) > np.log(_WELL_SCALED)) is not None:
        own = np.repeat(change, np.diff(stiffness.block.indptr))
        others, is_double_too = _of_columns(stiffness, change, is_double)
        factors = np.where(
            is_double_too & np.repeat(is_double, np.diff(stiffness.block.indptr)), np.sqrt(own * others), 1
        )
        stiffness = replace(stiffness, block=with_values(stiffness.block, stiffness.block.data * factors))
    sizes = np.where(is_multiplier, np.maximum(induced, np.abs(stiffness.diagonal())), sizes)
    for _ in range(_DEEPEST):  # as for the multiplier that fixes a mean pressure
        if rows.first(sizes == 0) is not None:
            sizes = np.where(sizes > 0, sizes, _induced_sizes(stiffness, sizes))
    off = np.where(is_multiplier & (sizes > 0), wanted / np.where(sizes > 0, sizes, 1), 1.0)
    if rows.first(np.abs(np.log(off)) > np.log(_WELL_SCALED)) is None:
        return stiffness, None
    return stiffness, np.ldexp(1.0, np.frexp(off)[1] // 2)  # powers of two, which round nothing
