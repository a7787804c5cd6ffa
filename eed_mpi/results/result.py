"""What a solve returns, and its four files."""

import csv
import io
import json
import os
from dataclasses import dataclass, field, fields
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from eed_mpi.certificate.bounds import Certificate, Stability
from eed_mpi.errors import DamagedResultError, FolderError, OptionError
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.numbering import Numbering
from eed_mpi.matrices.rows import Floats, Indices, Mask, Rows
from eed_mpi.matrices.setup import Setup
from eed_mpi.options import frequencies
from eed_mpi.results import shapes, storage, tables, words
from eed_mpi.results.folder import EIGENVALUES, EIGENVECTORS, HISTORY, ROWS, SHAPES, SUMMARY, Folder
from eed_mpi.results.labels import labels_text, read_labels
from eed_mpi.results.matching import Weighed, continuations, products_with, rows_by_label
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.job import as_mpi_comm
from eed_mpi.runtime.turns import taking_turns

HISTORY_COLUMNS = (
    "step",
    "pairs",
    "count",
    "eigenvalue",
    "matvecs",
    "seconds",
    "mu",
    *(f.name for f in fields(Stability)),
)
_NOTEBOOK_ROWS = 15
_PAIR_COLUMNS = ("value", "residual", "error_radius", "at_end", "found_order")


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
    _vectors: Floats
    _stored: Floats | None = field(default=None)  # every row, mapped from the file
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
        ends = f", from {lowest:.6g} to {highest:.6g}" * bool(self.count)
        return f"<eed_mpi.Result: {self.count} eigenpairs of order {self._rows.n}{ends}, {self.status}>"

    def _repr_html_(self) -> str:
        """For a notebook."""
        table, hidden = tables.eigenvalue_table(self.summary, "html", _NOTEBOOK_ROWS)
        rest = [f"{hidden} rows are left out; print(result.table()) shows all."] * bool(hidden)
        sentences = [*words.verdict(self.summary), words.effort(self.summary), *rest, *self.warnings]
        return f"{table if self.count else ''}<p>{'<br>'.join(map(escape, sentences))}</p>"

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
    def local_eigenvectors(self) -> Floats:
        """The rows of `row_range`, a column for each eigenvalue."""
        return self._vectors.T

    def eigenvectors(self) -> Floats:
        """A new n × count array on every rank. Collective."""
        if self._stored is not None:
            return np.array(self._stored).T
        whole = np.empty((self.count, self._rows.n), self._vectors.dtype)
        for vector, row in zip(self._vectors, whole, strict=True):
            self._rows.gather(vector, row)
        return whole.T

    @taking_turns()
    def petsc_vectors(self, like: Any = None) -> list[Any]:
        """A new PETSc.Vec for each pair, with the rows of the matrix that was solved. Collective.

        `like` is a PETSc.Mat or Vec whose layout they should take instead, as a loaded result needs.
        """
        if np.iscomplexobj(self._vectors):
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
        for vector, own in zip(vectors, self._vectors_on(rows), strict=True):
            vector.array[:] = own
        return vectors

    def _vectors_on(self, rows: Rows) -> Any:
        """In another layout. Collective."""
        if self._stored is not None or self._rows.comm.size == 1:
            return (self._vectors if self._stored is None else self._stored)[:, rows.start : rows.stop]
        if np.array_equal(self._rows.offsets, rows.offsets):
            return self._vectors
        parts = [self._rows.gather(vector)[rows.start : rows.stop].copy() for vector in self._vectors]
        return np.reshape(parts, (self.count, rows.size))

    def _vectors_like(self, other: "Result") -> Any:
        """On the other's rows, by label where both have labels. Rows that these lack are 0. Collective."""
        rows, places = other._rows, rows_by_label(other.labels, self.labels)
        if self._rows.n != rows.n if places is None else (places < 0).all():
            raise OptionError(f"match needs an earlier Result with the same {rows.n:,} rows, or with labels in common.")
        if places is None:
            return self._vectors_on(rows)
        own, whole = places[rows.start : rows.stop], self._stored
        parts = [
            vector[own] * (own >= 0) for vector in (map(self._rows.gather, self._vectors) if whole is None else whole)
        ]
        return np.reshape(parts, (self.count, rows.size))

    def _overlaps(self, earlier: "Result", mass: Any) -> Any:
        """With the earlier vectors scaled to unit length in this result's inner product. Collective."""
        rows, others, weighed = self._rows, earlier._vectors_like(self), self._weighed
        if mass is None and self.summary.get("mass") is self.summary.get("buckling") is None:
            weighed = Weighed(self._vectors, 1.0, np.ones(rows.size))
        if mass is not None:
            both = products_with(mass, rows, self.labels, np.concatenate([self._vectors, others]))
            overlaps = rows.inner(both[: self.count].conj(), others)
            lengths = np.sqrt(np.abs(rows.sum(np.einsum("ij,ij->i", others.conj(), both[self.count :]))))
        elif weighed is not None:
            overlaps = rows.sum(weighed.overlaps(others))
            if _metric_mark(self) == _metric_mark(earlier) and self.labels == earlier.labels:
                return overlaps
            lengths = weighed.lengths(rows, self._vectors, others, overlaps)
        else:
            raise OptionError(
                "This result does not hold its mass matrix, as a stored one never does. Pass mass=M, or K for buckling."
            )
        return overlaps / np.where(lengths > 0, lengths, 1.0)

    @taking_turns()
    def match(self, earlier: "Result", *, mass: Any = None) -> tuple[Indices, Floats]:
        """For each pair, the index of the `earlier` one that it continues, and their overlap from 0 to 1. Collective.

        A pair that overlaps none by 0.5 gets −1 and 0. A result that was loaded from a folder needs its `mass`.
        """
        if not isinstance(earlier, Result):
            raise OptionError(f"match needs an earlier Result with the same {self._rows.n:,} rows.")
        overlaps = self._overlaps(earlier, mass)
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


def _metric_mark(result: Result) -> Any:
    """The fingerprint of the matrix in which its vectors have unit length, and None for the identity."""
    marks = result.summary["fingerprint"]
    return (marks["digest"], marks["sketch"]) if marks.get("buckling") else marks.get("mass")


def _mass_columns(result: Result) -> dict[str, Floats]:
    if not (masses := result.summary.get("effective_mass")):
        return {}
    tables_of = {
        "participation": masses["participation"],
        "effective_mass": masses["modes"],
        "mass_share": tables.running_shares(masses),
    }
    return {
        f"{name}_{axis}": column
        for name, table in tables_of.items()
        for axis, column in zip("xyz", np.reshape(table, (-1, 3)).T, strict=True)
    }


def write(result: Result, folder: Folder) -> None:
    """Collective."""
    rows, header = result._rows, io.BytesIO()
    shape = {
        "descr": storage.stored_type(np.iscomplexobj(result._vectors)).str,
        "fortran_order": True,
        "shape": (rows.n, result.count),
    }
    np.lib.format.write_array_header_1_0(header, shape)
    pairs = (result.eigenvalues, result.residuals, result.error_radii, result.at_end.astype(int), result.found_order)

    columns = dict(zip(_PAIR_COLUMNS, pairs, strict=True))
    columns |= {"frequency": result.frequencies} if result.summary.get("hertz") else {}

    columns |= _mass_columns(result)

    def write_tables(staging: Path) -> None:
        table = (
            dict(zip(columns, row, strict=True)) for row in zip(*(a.tolist() for a in columns.values()), strict=True)
        )
        storage.write_synced(staging / EIGENVALUES, storage.csv_text(list(columns), table))
        if result.labels is not None:
            storage.write_synced(staging / ROWS, labels_text(result._numbering))
        storage.write_synced(staging / HISTORY, storage.csv_text(HISTORY_COLUMNS, result.history))
        storage.write_synced(staging / SUMMARY, json.dumps(result.summary, indent=1, allow_nan=False) + "\n")

    with folder.staging() as staging:
        first = [(0, header.getvalue())] if rows.comm.rank == 0 else []
        pieces = [*first, *storage.vector_pieces(rows, result._vectors, header.tell())]
        storage.write_file(staging / EIGENVECTORS, rows.comm, pieces)
        if result._nodes.places is not None:
            shown = result._vectors[: shapes.modes_that_fit(result.count, rows.n)]
            parts = [rows.comm.gather(np.asarray(vector)) for vector in shown]
            write_shapes = partial(shapes.write_shapes, staging / SHAPES, result._nodes, rows.n)
            on_root(rows.comm, lambda: write_shapes([np.concatenate(part) for part in parts]))
        on_root(rows.comm, lambda: write_tables(staging))


def _read_table(path: Path) -> list[dict[str, Any]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [
            {name: json.loads(cell) if cell else None for name, cell in row.items()} for row in csv.DictReader(file)
        ]


def load(directory: str | os.PathLike[str], *, comm: Any = None) -> Result:
    """Open a stored result. The vectors stay on disk until they are used. Any rank may call this alone."""
    return open_result(Path(directory), as_mpi_comm(comm), labelled=True)


def open_result(path: Path, comm: Any, *, labelled: bool) -> Result:
    """A rank that only needs its own rows can leave out the labels, which are those of all rows."""
    if not (path / SUMMARY).is_file():
        raise FolderError(
            f"{path} holds no result: it has no {SUMMARY}. Name a folder that --out wrote, or --resume it."
        )
    try:
        summary = json.loads((path / SUMMARY).read_text(encoding="utf-8-sig"))
        storage.check_version(summary, path)
        table, history = _read_table(path / EIGENVALUES), _read_table(path / HISTORY)
        values, residuals, radii, at_end, order = (np.array([row[c] for row in table], float) for c in _PAIR_COLUMNS)
        vectors = np.load(path / EIGENVECTORS, mmap_mode="r" if table else None, allow_pickle=False).T
        numbering = read_labels(path / ROWS, summary["n"]) if labelled else Numbering()
        if vectors.shape != (len(table), summary["n"]) or summary["count"] != len(table):
            raise ValueError(f"{summary['count']} pairs declared, {len(table)} values, vectors of {vectors.T.shape}")
    except FolderError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedResultError(f"The result in {path} is damaged ({error}). Solve again with --overwrite.") from None
    rows = Rows.even(comm, vectors.shape[1])
    local = vectors[:, rows.start : rows.stop]
    arrays, nodes = (
        (values, residuals, radii, at_end > 0, order.astype(int)),
        shapes.stored_nodes(path / SHAPES, rows.n, summary.get("axes")),
    )
    return Result(summary, *arrays, history, rows, local, vectors, numbering, nodes)
