"""Opens what the user gives as a start, and refuses what cannot be one. It is only ever read."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.deflation.start import Start
from eed_mpi.errors import InputError, OptionError
from eed_mpi.matrices.rows import Rows
from eed_mpi.results.reading import open_result
from eed_mpi.results.result import Result
from eed_mpi.results.vectors import VectorFile
from eed_mpi.runtime.agreement import together

_EXPECTED = "Give a result, its folder, or an array or .npy file with a column for each vector."


def _opened(source: Any, comm: MPI.Comm) -> Any:
    """A result, or an array with a vector in each column."""
    if isinstance(source, Result):
        return source
    try:
        if not isinstance(source, str | os.PathLike):
            return np.asarray(source)
        if Path(source).is_dir():
            return open_result(Path(source), comm, labelled=False)
        return np.lib.format.open_memmap(source, "r")
    except FileNotFoundError:
        raise OptionError(f"The start {os.fspath(source)!r} does not exist. {_EXPECTED}") from None
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise OptionError(f"The start cannot be read ({error}). {_EXPECTED}") from None


def check_apart(start: Any, out: Any) -> None:
    """A start's folder is never written to."""
    place = getattr(getattr(start._vectors, "stored", None), "path", None) if isinstance(start, Result) else start
    if out is not None and isinstance(place, str | os.PathLike):
        path = Path(place).resolve()
        if Path(out).resolve() == (path if path.is_dir() else path.parent):
            raise OptionError(f"The start lies in {out}, where the result would be written. Choose another --out.")


def vectors_of(source: Any, rows: Rows) -> tuple[Any, Rows | None]:
    """A vector in each row, and their layout unless every rank has them whole. Collective."""
    comm = rows.comm
    with together(comm):
        given = _opened(source, comm)
        if isinstance(given, Result):
            if (kept := given._whole_vectors) is None:
                raise OptionError("The start kept no whole vectors. Solve it without --no-vectors and --rows FILE.")
            own, is_filed = kept.rows.comm, isinstance(kept.stored, VectorFile)
            if not is_filed and own.size > 1 and MPI.Comm.Compare(own, comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise OptionError("The earlier result lives on other ranks. Save it, and give its folder.")
            given = kept.stored.mapped.T if isinstance(kept.stored, VectorFile) else kept.own.T
        if given.dtype.kind not in "iufc" or given.ndim not in (1, 2):
            raise OptionError(f"The start holds {given.dtype}, in {given.ndim} dimensions. {_EXPECTED}")
    vectors = given[None] if given.ndim == 1 else given.T
    counts, lengths = zip(*comm.allgather(vectors.shape), strict=True)
    is_whole = set(lengths) == {rows.n}
    if len(set(counts)) > 1 or not (is_whole or sum(lengths) == rows.n):
        length = lengths[0] if len(set(lengths)) == 1 and not isinstance(source, Result) else sum(lengths)
        fix = "Transpose it." if counts[0] == rows.n else "It must come from a problem of the same size."
        raise OptionError(f"The earlier vectors have {length:,} rows, but the matrix has {rows.n:,}. {fix}")
    return vectors, None if is_whole and comm.size > 1 else Rows(comm, np.r_[0, np.cumsum(lengths)])


def fits_in_place(source: Any, rows: Rows, is_complex: bool) -> bool:
    """Whether it is a result whose own rows of the vectors are this problem's."""
    held = source._kept.held if isinstance(source, Result) else None
    is_alike = held is not None and np.iscomplexobj(held) == is_complex
    return is_alike and np.array_equal(source._rows.offsets, rows.offsets)


def open_start(source: Any, rows: Rows, is_complex: bool) -> tuple[Start, int]:
    """And how many vectors it gave. Collective."""
    if source is None:
        return Start(), 0
    with together(rows.comm):
        source = _opened(source, rows.comm)
    vectors, layout = vectors_of(source, rows)
    count, own = len(vectors), slice(None) if layout else slice(rows.start, rows.stop)
    with together(rows.comm):
        if spoilt := next((place for place, vector in enumerate(vectors, 1) if not np.isfinite(vector[own]).all()), 0):
            raise OptionError(f"Vector {spoilt} of the start holds NaN or infinity. Leave it out.")
    if vectors.dtype.kind == "c" and not is_complex:  # as where a path of wave vectors reaches a real point
        vectors, layout = np.stack([vectors[:, own].real, vectors[:, own].imag], 1), layout or rows
        vectors = vectors.reshape(2 * count, layout.size)
    before = source._before if fits_in_place(source, rows, is_complex) else None
    start = Start(
        vectors, layout, before, source.eigenvalues if isinstance(source, Result) and len(vectors) == count else ()
    )
    start.move_to(rows)
    return start, count
