"""Rows that a finite-element program has fixed but left in: they are coupled to no other row."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.rows import Mask, Rows


def _is_uncoupled(matrix: Matrix) -> Mask:
    block = matrix.block
    short = np.flatnonzero(np.diff(block.indptr) <= 1)
    uncoupled = np.zeros(matrix.rows.size, bool)
    if len(short):
        uncoupled[short] = np.ravel(abs(block[short]).sum(axis=1)) == np.abs(matrix.diagonal()[short])
    return uncoupled


def fixed_rows(stiffness: Matrix, mass: Matrix | None) -> Mask:
    """For each of this rank's rows, whether it has nothing beside its diagonal in either matrix."""
    uncoupled = _is_uncoupled(stiffness)
    return uncoupled & _is_uncoupled(mass) if mass and uncoupled.any() else uncoupled


def without_rows(matrix: Matrix, kept: Mask) -> Matrix:
    """And without their columns. Collective."""
    rows, size = matrix.rows, matrix.nodes.size
    layout = Rows(rows.comm, np.r_[0, np.cumsum(rows.comm.allgather(int(kept.sum())))])
    numbers, ghosts = np.where(kept, layout.start + np.cumsum(kept) - 1, -1), Ghosts(rows, matrix.block)
    block = ghosts.block[kept]
    columns = ghosts.fetch(numbers).astype(matrix.block.indices.dtype).take(block.indices)
    block = type(block)((block.data * (columns >= 0), np.maximum(columns, 0), block.indptr), (layout.size, layout.n))
    block.eliminate_zeros()
    is_whole = size and not (rows.offsets % size).any() and (kept == np.repeat(kept[::size], size)).all()
    nodes = Nodes(size if rows.comm.allreduce(bool(is_whole), MPI.LAND) else None)
    earlier = matrix.numbering.origin
    numbering = replace(matrix.numbering, origin=lambda row: earlier(rows.first(numbers == row) or 0))
    return replace(matrix, rows=layout, nodes=nodes, numbering=numbering).with_block(block)
