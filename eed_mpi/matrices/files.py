"""Tells a file's format by its content and calls its reader."""

import io
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from eed_mpi.errors import MatrixError
from eed_mpi.matrices import generators
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.formats import (
    dense_text,
    dmig,
    edge_list,
    elsi,
    harwell_boeing,
    matlab,
    matrix_market,
    numpy_files,
    op4,
    petsc_binary,
    printed,
    triplets,
)
from eed_mpi.matrices.streams import DAMAGE, damaged, decoded, head, open_content
from eed_mpi.runtime.agreement import on_root, together
from eed_mpi.runtime.memory import rank_memory, reader_memory

# Rank 0 reads these whole, and then deals the rows out. Each takes the stream and the memory that it may use.
_SERIAL_READERS: dict[str, Callable[[Any, int], Entries]] = {
    "edges": edge_list.read,
    "elsi": elsi.read,
    "harwell-boeing": harwell_boeing.read,
    "npy": numpy_files.read_npy,
    "npz": numpy_files.read_npz,
}
# All ranks parse the table that follows such a header.
_HEADERS = {"matrix-market": matrix_market.read_header, "printed": printed.read_header, "dense": dense_text.read_header}
_ANSYS = re.compile(rb"d\0\0\0\0\0\0[\0\x80][\x01-\x20]\0\0\0")  # a header of 100 words, and the kind of file
_BINARY_MARKS = {
    "matlab": (b"MATLAB", b"\x89HDF"),
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK",),
    "petsc": petsc_binary.MARKS,
}


def _format_of(name: str, is_graph: bool, memory: int) -> str:
    path = Path(name)
    if not path.exists():
        raise MatrixError(f"No such file. Check the path, or name a generator: {generators.USAGE}.")
    if not path.is_file():
        raise MatrixError("This is a folder, pipe or device. Name the matrix file itself.")
    with open_content(name) as stream:
        start = head(stream, 1 << 16)
    for kind, marks in _BINARY_MARKS.items():
        if start.startswith(marks):
            return kind
    if op4.binary_layout(start):
        return "op4"
    if _ANSYS.match(start):
        raise MatrixError(
            "This is one of ANSYS's own binary files, such as a .full file, which cannot be read. Export each matrix "
            "from APDL: *SMAT,K,D,IMPORT,FULL,file.full,STIFF and then *EXPORT,K,MMF,K.mtx. For M, put MASS for STIFF."
        )
    if elsi.header_of(start):
        return "elsi"
    text = decoded(io.BytesIO(start)).read()
    if matrix_market.resembles(text):
        return "matrix-market"
    if printed.resembles(text):
        return "printed"
    if not is_graph and op4.resembles_text(text):
        return "op4"
    if not is_graph and dmig.resembles(text):
        return "dmig"
    if harwell_boeing.resembles(text):
        return "harwell-boeing"
    if not text.strip():
        raise MatrixError("The file is empty. Download or write it again.")
    if is_graph and "\0" not in text:
        with open_content(name) as stream:
            is_matrix = not edge_list.is_bipartite(text) and triplets.has_size_line(decoded(stream), memory)
        return "triplets" if is_matrix else "edges"
    with open_content(name) as stream:
        if "\0" not in text and dense_text.resembles(decoded(stream)):
            return "dense"
    if triplets.read_head(text.splitlines()):
        return "triplets"
    raise MatrixError(
        "The format is unknown. Save the matrix as Matrix Market, Harwell- or Rutherford-Boeing, MATLAB v5 or "
        "v7.3, PETSc binary, Nastran OP4 or DMIG, ELSI CSC, SciPy .npz, NumPy .npy, rows of numbers, or lines of "
        "a row, a column and a value. For a list of edges, add --laplacian."
    )


def file_and_variable(name: str) -> tuple[str, str | None]:
    """`model.mat:K` names the matrix K in a file that holds several, unless a file has that very name."""
    file, _, variable = name.rpartition(":")
    return (file, variable) if not os.path.lexists(name) and Path(file).is_file() else (name, None)


def _read(name: str, comm: MPI.Comm, is_graph: bool) -> Entries:
    name, variable = on_root(comm, lambda: file_and_variable(name))
    total_memory = comm.size * rank_memory(comm)
    kind = on_root(comm, lambda: _format_of(name, is_graph, total_memory))
    by_name: dict[str, Any] = {"dmig": partial(dmig.read, path=Path(name)), "matlab": matlab.read, "op4": op4.read}
    if variable is not None and kind not in by_name:
        raise MatrixError(f"Only MATLAB and Nastran files hold matrices to name. Drop ':{variable}'.")
    with ExitStack() as opened:
        with together(comm):
            stream = opened.enter_context(open_content(name)) if comm.rank == 0 or kind == "petsc" else None
            text = decoded(stream) if stream and kind in ("triplets", *_HEADERS) else None
        if kind == "petsc":
            return petsc_binary.read(stream, comm)
        if kind in _HEADERS:
            return matrix_market.read(text, on_root(comm, lambda: _HEADERS[kind](text)), comm)
        if kind == "triplets":
            return triplets.read(text, name, comm)
        entries, memory = Entries(0), reader_memory(comm)
        with together(comm):
            if comm.rank == 0:
                entries = (
                    by_name[kind](stream, memory, variable)
                    if kind in by_name
                    else _SERIAL_READERS[kind](stream, memory)
                )
    facts = ("n", "triangle", "notices", "precision", "numbering")
    return replace(entries, **comm.bcast({name: getattr(entries, name) for name in facts}))


def read_entries(name: str, comm: MPI.Comm, is_graph: bool) -> Entries:
    """Collective."""
    try:
        return _read(name, comm, is_graph)
    except MatrixError as error:
        raise MatrixError(f"{name}: {error}") from None
    except MemoryError:
        raise MatrixError(f"{name}: The memory ran out while reading it. Check its size, or allow more.") from None
    except PermissionError:
        raise MatrixError(f"{name}: Permission denied. Make the file readable.") from None
    except DAMAGE as error:
        raise MatrixError(f"{name}: {damaged(error)}") from None
