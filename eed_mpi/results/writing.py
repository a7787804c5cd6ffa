"""Writes a result's files."""

import io
import json
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eed_mpi.certificate.bounds import Stability
from eed_mpi.matrices.rows import Floats
from eed_mpi.results import shapes, storage, tables
from eed_mpi.results.folder import EIGENVALUES, EIGENVECTORS, HISTORY, ROWS, SHAPES, SUMMARY, Folder
from eed_mpi.results.labels import labels_text
from eed_mpi.runtime.agreement import on_root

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


def write(result: "Result", folder: Folder) -> None:
    """Collective."""
    rows, header = result._rows, io.BytesIO()
    shape = {
        "descr": storage.stored_type(np.iscomplexobj(result._vectors)).str,
        "fortran_order": True,
        "shape": (rows.n, result.count),
    }
    np.lib.format.write_array_header_1_0(header, shape)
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
