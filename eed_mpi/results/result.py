"""What a solve returns."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from html import escape
from typing import Any

from petsc4py import PETSc

from eed_mpi.certificate.bounds import Certificate
from eed_mpi.errors import OptionError
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.numbering import Numbering
from eed_mpi.matrices.rows import Floats, Indices, Mask, Rows
from eed_mpi.matrices.setup import Setup
from eed_mpi.options import frequencies
from eed_mpi.results import tables, words
from eed_mpi.results.folder import Folder
from eed_mpi.results.matching import Weighed, continuations, overlaps_of
from eed_mpi.results.vectors import Vectors
from eed_mpi.results.writing import write
from eed_mpi.runtime.turns import taking_turns

FINISHED = ("complete", "unchecked")
_NOTEBOOK_ROWS = 15


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Eigenpairs in ascending order. Everything but `local_eigenvectors` is the same on every rank."""

    summary: dict[str, Any]  # what `--json` prints; docs/results.md describes the keys
    eigenvalues: Floats
    residuals: Floats
    error_radii: Floats
    at_end: Mask
    found_order: Indices
    history: list[dict[str, Any]]
    _rows: Rows
    _vectors: Vectors | None  # or only some of their rows
    _numbering: Numbering = field(default_factory=Numbering)
    _nodes: Nodes = field(default_factory=Nodes)
    _setup: Setup | None = None
    _weighed: Weighed | None = None
    _before: Any = None  # the vectors that these were started from

    def __repr__(self) -> str:
        lowest, highest = (
            float(tables.right_digits(self.eigenvalues[end], self.error_radii[end])) if self.count else 0
            for end in (0, -1)
        )
        ends = f", from {lowest:.6g} to {highest:.6g}" if self.count else ""
        return f"<eed_mpi.Result: {self.count} eigenpairs of order {self.summary['n']}{ends}, {self.status}>"

    def _repr_html_(self) -> str:
        """For a notebook."""
        table, hidden = tables.eigenvalue_table(self.summary, "html", _NOTEBOOK_ROWS)
        rest = [f"{hidden} rows are left out; print(result.table()) shows all."] if hidden else []
        sentences = [*words.verdict(self.summary), words.effort(self.summary), *rest, *self.warnings]
        return f"{table if self.count else ''}<p>{'<br>'.join(map(escape, sentences))}</p>"

    def _on(self, comm: Any) -> "Result":
        """The same on a duplicate of its communicator."""
        rows = self._rows.on(comm)
        return replace(self, _rows=rows, _vectors=None if self._vectors is None else replace(self._vectors, rows=rows))

    def table(self) -> str:
        """Each distinct eigenvalue, to the digits that are right, with its multiplicity and error radius."""
        return tables.eigenvalue_table(self.summary, "simple")[0]

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def complete(self) -> bool:
        return self.status == "complete"

    @property
    def is_finished(self) -> bool:
        """Whether its search has ended, with a check or without one."""
        return self.status in FINISHED

    @property
    def proven(self) -> bool:
        """Whether an inertia count proves that none is missing."""
        return self.summary["completeness"]["proven"]

    @property
    def count(self) -> int:
        return len(self.eigenvalues)

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def labels(self) -> list[Any] | None:
        """What the matrix's file calls each row, if it has names for them."""
        return self._numbering.labels

    @property
    def frequencies(self) -> Floats:
        """In hertz, for eigenvalues that are squares of angular frequencies."""
        return frequencies(self.eigenvalues)

    @property
    def certificate(self) -> Certificate:
        return Certificate(**{item.name: self.summary[item.name] for item in fields(Certificate)})

    @property
    def row_range(self) -> tuple[int, int]:
        """This rank's first row, and one past its last."""
        return self._rows.start, self._rows.stop

    @property
    def _kept(self) -> Vectors:
        if self._vectors is None:
            raise OptionError("This result was solved with --no-vectors, so it has none. Solve again without that.")
        return self._vectors

    @property
    def _whole_vectors(self) -> Vectors | None:
        return None if self.summary.get("rows") else self._vectors

    @property
    def local_eigenvectors(self) -> Floats:
        """The rows of `row_range`, a column for each eigenvalue."""
        return self._kept.own.T

    def eigenvectors(self) -> Floats:
        """A new n × count array on every rank. Collective."""
        return self._kept.whole(slice(None)).T

    def blocks(self, *, local: bool = False) -> Iterator[tuple[Floats, Floats]]:
        """Some eigenvalues at a time in ascending order, with their vectors, or their `local` rows. Collective."""
        read = self._kept.read if local else self._kept.whole
        return ((self.eigenvalues[part], read(part).T) for part in self._kept.parts())

    @taking_turns()
    def petsc_vectors(self, like: Any = None) -> list[Any]:
        """A new PETSc.Vec for each pair, with the rows of the matrix that was solved. Collective.

        `like` is a PETSc.Mat or Vec whose layout they should take instead, as a loaded result needs.
        """
        if self._kept.dtype.kind == "c":
            raise OptionError("These vectors are complex, and PETSc is real. Use local_eigenvectors.")
        if like is None:
            size, rows = self._nodes.size or 1, self._rows
            size = 1 if (rows.offsets % size).any() else size
            model = PETSc.Vec().createMPI((rows.size, rows.n), size, rows.comm)
        else:
            model = like.createVecRight() if isinstance(like, PETSc.Mat) else like.duplicate()
            rows = Rows(model.getComm().tompi4py(), model.getOwnershipRanges())
        if rows.n != self._rows.n:
            raise OptionError(f"like has {rows.n:,} rows, and the eigenvectors {self._rows.n:,}.")
        vectors = [model.duplicate() for _ in range(self.count)]
        model.destroy()
        for vector, own in zip(vectors, self._kept.own if like is None else self._kept.on_rows(rows.own), strict=True):
            vector.array[:] = own
        return vectors

    @taking_turns()
    def match(self, earlier: "Result", *, mass: Any = None) -> tuple[Indices, Floats]:
        """For each pair, the index of the `earlier` one that it continues, and their overlap from 0 to 1. Collective.

        A pair that overlaps none by 0.5 gets −1 and 0. A result that was loaded from a folder needs its `mass`.
        """
        if not isinstance(earlier, Result):
            raise OptionError(f"match needs an earlier Result with the same {self._rows.n:,} rows.")
        overlaps = overlaps_of(self, earlier, mass)
        ends = ((each.eigenvalues, each.error_radii) for each in (self, earlier))
        return self._rows.agreed(continuations(overlaps, *ends))

    @taking_turns()
    def save(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that `--out` writes. Collective."""
        folder = Folder(directory, self._rows.comm, may_hold_result=overwrite)
        try:
            write(self, folder)
            folder.remove_checkpoint()
        finally:
            folder.close()
