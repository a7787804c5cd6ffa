"""Opens a stored result, of any format version."""

import csv
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.errors import DamagedResultError, FolderError
from eed_mpi.matrices.numbering import Numbering
from eed_mpi.matrices.rows import Rows
from eed_mpi.results import shapes, storage
from eed_mpi.results.folder import EIGENVALUES, EIGENVECTORS, HISTORY, ROWS, SHAPES, SUMMARY
from eed_mpi.results.labels import read_labels
from eed_mpi.results.result import Result
from eed_mpi.results.vectors import VectorFile, Vectors
from eed_mpi.results.writing import PAIR_COLUMNS
from eed_mpi.runtime.job import as_mpi_comm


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
        values, residuals, radii, at_end, order = (np.array([row[c] for row in table], float) for c in PAIR_COLUMNS)
        n = len(summary["rows"]) if summary.get("rows") else summary["n"]
        file = VectorFile.of_npy(path / EIGENVECTORS) if summary.get("vectors", True) else None
        numbering = read_labels(path / ROWS, n) if labelled else Numbering()
        if (shape := file.shape if file else (n, len(table))) != (n, len(table)) or summary["count"] != len(table):
            raise ValueError(f"{summary['count']} pairs declared, {len(table)} values, vectors of {shape}")
    except FolderError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedResultError(f"The result in {path} is damaged ({error}). Solve again with --overwrite.") from None
    rows = Rows.even(comm, n)
    vectors = Vectors(rows, np.arange(len(table)), stored=file) if file else None
    arrays = values, residuals, radii, at_end > 0, order.astype(int)
    nodes = shapes.stored_nodes(path / SHAPES, rows.n, summary.get("axes"))
    return Result(summary, *arrays, history, rows, vectors, numbering, nodes)
