"""A checked symmetric or Hermitian matrix, spread over ranks by rows: stored, or known only by its product."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries, on_layout
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.numbering import Numbering
from eed_mpi.matrices.precision import DOUBLE, Precision
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.runtime.turns import cached_property


@dataclass(frozen=True)
class Matrix:
    """What `read_matrix` returns, for solving one matrix several times."""

    rows: Rows
    block: Any  # this rank's rows as a SciPy CSR matrix with all n columns
    nnz: int
    name: str
    notices: list[str] = field(default_factory=list)
    laplacian: bool = False
    symmetrized: bool = False
    numbering: Numbering = field(default_factory=Numbering)
    normalized: bool = False
    nodes: Nodes = field(default_factory=Nodes)
    one_sided: tuple[int, ...] = ()  # rows whose columns were not their mirror images, and have been emptied like them
    fixed_rows: int = 0  # that a solve leaves out as supports

    @property
    def is_complex(self) -> bool:
        return self.block.dtype.kind == "c"

    @property
    def labels(self) -> list[Any] | None:
        """What the file calls each row, if it has names for them."""
        return self.numbering.labels

    @property
    def n(self) -> int:
        return self.rows.n

    @cached_property
    def _diagonal(self) -> Floats:
        return self.block.diagonal(self.rows.start).real if self.rows.size else np.empty(0)

    def diagonal(self) -> Floats:
        """This rank's part."""
        return self._diagonal.copy()

    def gershgorin(self) -> tuple[float, float]:
        """Bounds on the whole spectrum. Collective."""
        lowest, highest = np.inf, -np.inf
        if self.rows.size:
            diagonal = self.diagonal()
            radii, filled = -np.abs(diagonal), np.diff(self.block.indptr) > 0
            radii[filled] += np.add.reduceat(np.abs(self.block.data[: self.block.nnz]), self.block.indptr[:-1][filled])
            lowest, highest = (diagonal - radii).min(), (diagonal + radii).max()
        comm = self.rows.comm
        return float(comm.allreduce(lowest, MPI.MIN)), float(comm.allreduce(highest, MPI.MAX))

    def to_petsc(self) -> PETSc.Mat:
        """A new AIJ matrix with its whole diagonal stored, as factorizations need. Collective."""
        if self.is_complex:
            raise MatrixError("This PETSc is real, so it cannot hold a complex matrix. Use the matrix's block.")
        loose, own = Entries.of_block(self.block), np.arange(self.rows.size)
        places = np.r_[loose.rows, own], np.r_[loose.columns, own + self.rows.start]
        block = type(self.block)((np.r_[loose.values, np.zeros(len(own))], places), self.block.shape)
        sizes = (self.rows.size, self.n)
        csr = (block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data)
        matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=self.rows.comm)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return matrix

    def with_block(self, block: Any) -> "Matrix":
        """Collective."""
        block.sort_indices()
        return replace(self, block=block, nnz=self.rows.comm.allreduce(block.nnz))

    def copy_to_groups(self, group: MPI.Comm) -> "Matrix":
        """A whole copy on each group of a split of the communicator into consecutive ranks. Collective."""
        comm = self.rows.comm
        ends = sorted(set(comm.allgather((comm.rank - group.rank, group.size))))
        for first, size in ends:
            # Cut where the present, balanced layout would be cut if it had `size` parts.
            cuts = np.interp(np.linspace(0, comm.size, size + 1), range(comm.size + 1), self.rows.offsets).round()
            block = on_layout(
                self.block, self.rows, Rows(comm, np.pad(cuts, (first, comm.size - first - size), "edge"))
            )
            if first <= comm.rank < first + size:
                copy = replace(self, rows=Rows(group, cuts), block=block)
        return copy


@dataclass(frozen=True)
class MatrixFree:
    rows: Rows
    multiply: Callable[[Floats, Floats], None]  # collective; writes A x into its second argument
    name: str
    notices: list[str] = field(default_factory=list)
    nnz: None = None
    laplacian: bool = False
    symmetrized: bool = False
    precision: Precision = DOUBLE  # of the product
    numbering: Numbering = field(default_factory=Numbering)
    normalized: bool = False
    is_complex: bool = False  # whether the vectors of its product are
    on_rows: Callable[[Rows], "MatrixFree"] | None = None  # the same product on another layout, if it can move
    nodes: Nodes = field(default_factory=Nodes)
    takes_blocks: bool = False  # whether `multiply` also takes a vector in each row, and is the faster for it

    def copy_to_groups(self, group: MPI.Comm) -> "MatrixFree":
        assert self.on_rows is not None
        return replace(self.on_rows(Rows.even(group, self.rows.n)), precision=self.precision)
