"""Writes a result's files."""

import itertools
import json
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eed_mpi.certificate.bounds import Stability
from eed_mpi.matrices.nodes import Nodes
from eed_mpi.matrices.rows import Floats
from eed_mpi.results import shapes, storage, tables
from eed_mpi.results.folder import EIGENVALUES, EIGENVECTORS, HISTORY, ROWS, SHAPES, SUMMARY, Folder
from eed_mpi.results.labels import labels_text
from eed_mpi.results.vectors import Vectors, column_pieces, npy_header
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.memory import rank_memory

if TYPE_CHECKING:
    from eed_mpi.results.result import Result

PAIR_COLUMNS = ("value", "residual", "error_radius", "at_end", "found_order")
_OF_A_STEP = ("step", "pairs", "count", "eigenvalue", "matvecs", "seconds", "mu")
HISTORY_COLUMNS = (*_OF_A_STEP, *(figure.name for figure in fields(Stability)))


def _mass_columns(result: "Result") -> dict[str, Floats]:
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


def _write_vectors(path: Path, vectors: Vectors) -> None:
    """Collective."""
    rows, columns = vectors.rows, range(len(vectors))
    header = npy_header(rows.n, len(vectors), storage.stored_type(vectors.dtype.kind == "c"))
    blocks = (column_pieces(rows, columns[part], vectors.read(part)) for part in vectors.parts())
    storage.write_file(path, rows.comm, itertools.chain([[] if rows.comm.rank else [(0, header)]], blocks))


def _write_shapes(path: Path, nodes: Nodes, vectors: Vectors) -> None:
    """Collective."""
    comm, n = vectors.rows.comm, vectors.rows.n
    shown = range(shapes.modes_that_fit(len(vectors), n, rank_memory(comm)))
    gathered = (comm.gather(vectors.read([number])[0]) for number in shown)
    fields = [shapes.fields_of(np.concatenate(parts), nodes) for parts in gathered if parts]
    on_root(comm, lambda: shapes.write_shapes(path, nodes, n, fields))


def write(result: "Result", folder: Folder, bring_vectors: Callable[[], None] | None = None) -> None:
    """The vectors are copied, unless their file can be brought into place. Collective."""
    pairs = (result.eigenvalues, result.residuals, result.error_radii, result.at_end.astype(int), result.found_order)

    columns = dict(zip(PAIR_COLUMNS, pairs, strict=True))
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

    with folder.staging(bring_vectors) as staging:
        if result._vectors is not None and not bring_vectors:
            _write_vectors(staging / EIGENVECTORS, result._vectors)
        if result._vectors is not None and result._nodes.places is not None:
            _write_shapes(staging / SHAPES, result._nodes, result._vectors)
        on_root(folder.comm, lambda: write_tables(staging))
