"""Reading a matrix once for several solves, and writing one in another format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from eed_mpi.errors import FolderError, MatrixError, OptionError
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.formats import matrix_market, petsc_binary
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.sources import communicator, obtain
from eed_mpi.results.storage import write_file
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.turns import taking_turns

_SUFFIXES = {".mtx": "mtx", ".mm": "mtx", ".petsc": "petsc", ".bin": "petsc", ".dat": "petsc"}


def read_matrix(
    A: Any, *, laplacian: bool = False, normalized: bool = False, symmetrize: bool = False, comm: Any = None
) -> Matrix:
    """Read, check and distribute a stored matrix. `solve` takes the result as it is. Collective."""
    ranks = communicator(A, comm)
    with start_job(ranks) as job:
        matrix = obtain(A, job.comm, laplacian, symmetrize, normalized)
    if not isinstance(matrix, Matrix):
        raise MatrixError("This matrix is an operator, so there are no entries to read. Pass it to solve.")
    return replace(matrix, rows=matrix.rows.on(ranks))


def _check_target(path: Path, overwrite: bool) -> None:
    if not path.parent.is_dir() or path.is_dir() or not os.access(path.parent, os.W_OK):
        raise FolderError(f"Cannot write {path}. Name a file in a folder that exists and is writable.")
    if path.exists() and not overwrite:
        raise FolderError(f"{path} exists. Add --overwrite to replace it, or choose another name.")


@taking_turns()
def convert(
    A: Any,
    target: str | os.PathLike[str],
    *,
    to: str | None = None,
    overwrite: bool = False,
    comm: Any = None,
    **reading: bool,
) -> Matrix:
    """Write A as Matrix Market ("mtx") or PETSc binary ("petsc"); by default, as the name suggests. Collective."""
    path, ranks = Path(target), communicator(A, comm)
    to = to or _SUFFIXES.get(path.suffix.lower())
    if to not in ("mtx", "petsc"):
        raise OptionError(f"Cannot tell which format {path.name!r} should have. End it in .mtx or .petsc, or add --to.")
    on_root(ranks, lambda: _check_target(path, overwrite))
    matrix = read_matrix(A, comm=ranks, **reading)
    entries = Entries.of_block(matrix.block, matrix.rows.start)
    pieces = matrix_market.encode(entries, ranks) if to == "mtx" else petsc_binary.encode(entries, matrix.rows)
    write_file(path, ranks, [pieces])
    return matrix
