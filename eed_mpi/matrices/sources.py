"""Makes a `Matrix` or a `MatrixFree` of whatever the caller has, and never changes the original."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices import generators, graphs
from eed_mpi.matrices.checks import check_numbers, make_symmetric, symmetric_rows
from eed_mpi.matrices.entries import Entries, balance, scatter_rows
from eed_mpi.matrices.files import read_entries
from eed_mpi.matrices.limits import check_fits, check_shape
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.matrix_free import of_linear_operator, of_petsc_shell
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.numbering import NODE, Numbering
from eed_mpi.matrices.precision import Precision, of_dtype
from eed_mpi.matrices.rows import Rows
from eed_mpi.matrices.setup import checksum
from eed_mpi.matrices.supports import refuse_one_sided
from eed_mpi.options import check_normalized
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.job import as_mpi_comm
from eed_mpi.runtime.memory import rank_memory
from eed_mpi.runtime.turns import taking_turns


@taking_turns()
def communicator(source: Any, comm: Any) -> MPI.Comm:
    """The ranks that solve: those that a distributed matrix lives on, else `comm`, else all."""
    if isinstance(source, PETSc.Mat) and not source:
        raise MatrixError("The PETSc matrix was never created, or has been destroyed.")
    if not isinstance(source, Matrix | PETSc.Mat):
        return as_mpi_comm(comm)
    own = source.rows.comm if isinstance(source, Matrix) else source.getComm().tompi4py()
    if comm is not None and MPI.Comm.Compare(own, as_mpi_comm(comm)) not in (MPI.IDENT, MPI.CONGRUENT):
        raise OptionError("comm is not the communicator that the matrix lives on. Leave comm out.")
    return own


def _compressed(source: Any) -> Any:
    """SciPy takes as long over a full array as fifty products do."""
    if scipy.sparse.issparse(source) or source.size >= 2**31 or not source.all():
        return scipy.sparse.csr_matrix(source)
    columns = np.arange(n := len(source), dtype=np.int32)
    return scipy.sparse.csr_matrix(
        (np.ravel(source), np.tile(columns, n), np.append(n * columns, np.int32(n * n))), (n, n)
    )


def _whole(source: Any, comm: MPI.Comm) -> tuple[Any, Precision]:
    """An array that every rank holds whole, in compressed rows that may be the caller's own. Collective."""
    memory = rank_memory(comm)
    with together(comm):
        if not scipy.sparse.issparse(source):
            if not isinstance(source, np.ndarray | list | tuple):
                raise MatrixError(
                    f"Cannot take a matrix from {type(source).__name__}. Give every rank a PETSc.Mat, a SciPy "
                    "sparse matrix or LinearOperator, an ndarray, a NetworkX graph, a path or a generator string."
                )
            try:
                source = np.asarray(source)
            except ValueError as error:
                raise MatrixError("The rows differ in length. Give a square array.") from error
        check_numbers(source.dtype)
        n = check_shape(source.shape)
        check_fits(n, source.nnz if scipy.sparse.issparse(source) else 0, memory, comm.size)
        whole = _compressed(source.astype(complex if source.dtype.kind == "c" else float, copy=False))
    if comm.size > 1:
        mark = (n, checksum(whole.data), checksum(whole.indices))
        if len(set(comm.allgather(mark))) > 1:
            raise MatrixError("The ranks hold different matrices. Pass the same on each, or comm=MPI.COMM_SELF.")
    return whole, of_dtype(source.dtype)


def _copy_of_rows(whole: Any, layout: Rows) -> Any:
    pointers = whole.indptr[layout.start : layout.stop + 1]
    values, columns = (part[pointers[0] : pointers[-1]].copy() for part in (whole.data, whole.indices))
    return scipy.sparse.csr_matrix((values, columns, pointers - pointers[0]), (layout.size, layout.n))


def _of_array(source: Any, comm: MPI.Comm, name: str, symmetrize: bool) -> Matrix:
    """Collective."""
    whole, precision = _whole(source, comm)
    layout = Rows.balanced(comm, whole.shape[0], np.diff(whole.indptr).astype(np.int64))
    if make_symmetric(block := _copy_of_rows(whole, layout), layout):
        return Matrix(layout, block, 0, name, symmetrized=symmetrize)
    share = Rows.even(comm, whole.shape[0])
    entries = replace(Entries.of_block(whole[share.start : share.stop], share.start), precision=precision)
    return _of_entries(entries, balance(comm, entries), name, symmetrize)


def _of_entries(entries: Entries, layout: Rows, name: str, symmetrize: bool) -> Matrix:
    """Collective."""
    block = symmetric_rows(entries, layout, symmetrize)
    matrix = Matrix(layout, block, 0, name, entries.notices, symmetrized=symmetrize, numbering=entries.numbering)
    return replace(matrix, one_sided=tuple(entries.one_sided))


def _of_own_rows(layout: Rows, block: Any, name: str, symmetrize: bool) -> Matrix:
    """Which may be changed. Collective."""
    if make_symmetric(block, layout):
        return Matrix(layout, block, 0, name, symmetrized=symmetrize)
    return _of_entries(Entries.of_block(block, layout.start), layout, name, symmetrize)


def _of_petsc(source: PETSc.Mat, layout: Rows, symmetrize: bool) -> Matrix:
    """Collective."""
    plain = source if source.getType() in ("seqaij", "mpiaij") else source.convert("aij", PETSc.Mat())
    block = scipy.sparse.csr_matrix(plain.getValuesCSR()[::-1], (layout.size, layout.n))
    if plain is not source:
        plain.destroy()
    return _of_own_rows(layout, block, "PETSc matrix", symmetrize)


def _petsc_layout(source: PETSc.Mat, comm: MPI.Comm) -> Rows:
    """The caller's own layout, so that local eigenvectors fit the caller's vectors."""
    check_shape(source.getSize())
    if not source.isAssembled() and _has_entries(source):
        raise MatrixError("The PETSc matrix is not assembled. Call its assemble() first.")
    return Rows(comm, np.r_[0, np.cumsum(comm.allgather(source.getLocalSize()[0]))])


def _petsc_nodes(source: PETSc.Mat, layout: Rows) -> Nodes:
    """Its block size and its near-null space, where the caller has set them."""
    space, size = source.getNearNullSpace(), source.getBlockSize()
    if not space:
        return Nodes(size if size > 1 else None)
    handles = space.getVecs()
    vectors = [np.ones(layout.size)] if space.hasConstant() else []
    vectors += [handle.array_r.copy() for handle in handles]
    for item in (*handles, space):
        item.destroy()
    return Nodes(size if size > 1 else None, near_null=(layout, np.array(vectors)) if vectors else None)


def _has_entries(source: PETSc.Mat) -> bool:
    return any(kind in source.getType() for kind in ("aij", "dense", "sell"))


def _stored(source: Any, comm: MPI.Comm, is_graph: bool, symmetrize: bool) -> Matrix:
    if isinstance(source, str) and generators.is_generator(source) and not os.path.lexists(source):
        return replace(generators.generate(source, comm), symmetrized=symmetrize)
    if isinstance(source, PETSc.Mat):
        layout = _petsc_layout(source, comm)
        return replace(_of_petsc(source, layout, symmetrize), nodes=_petsc_nodes(source, layout))
    if isinstance(source, str | os.PathLike):
        entries = read_entries(name := os.fsdecode(source), comm, is_graph)
        if comm.bcast(entries.whole is not None):
            return _of_own_rows(*scatter_rows(entries.whole, entries.n, comm), name, symmetrize)
        return _of_entries(entries, balance(comm, entries), name, symmetrize)
    if graphs.is_networkx(source):
        with together(comm):
            weights = graphs.weights_of_networkx(source)
        matrix = _of_array(weights, comm, "NetworkX graph", symmetrize)
        return replace(matrix, numbering=Numbering(list(source).copy, NODE))
    return _of_array(source, comm, type(source).__name__, symmetrize)


def obtain(
    source: Any,
    comm: MPI.Comm,
    laplacian: bool = False,
    symmetrize: bool = False,
    normalized: bool = False,
    *,
    may_have_supports: bool = False,
    tol: float | None = None,
) -> Matrix | MatrixFree:
    """A caller whose matrix `may_have_supports` must judge its one-sided rows. Collective."""
    check_normalized(laplacian, normalized)
    shell = isinstance(source, PETSc.Mat) and not _has_entries(source)
    if shell or (hasattr(source, "matvec") and hasattr(source, "shape")):
        if laplacian or symmetrize:
            raise OptionError(
                "laplacian and symmetrize need the entries, and this matrix is an operator, which has only a product."
            )
        return (
            of_petsc_shell(source, _petsc_layout(source, comm), tol) if shell else of_linear_operator(source, comm, tol)
        )
    if isinstance(source, Matrix):
        matrix = replace(source, rows=source.rows.on(comm), notices=list(source.notices))
    else:
        matrix = _stored(source, comm, laplacian, symmetrize)
    if laplacian or not may_have_supports:
        refuse_one_sided(matrix, is_graph=laplacian)
    if normalized and matrix.laplacian and not matrix.normalized:
        raise OptionError("This matrix was read as a plain Laplacian. Read it again with normalized=True.")
    if laplacian and not matrix.laplacian:
        matrix = graphs.laplacian(matrix, normalized)
    return matrix.with_block(matrix.block)
