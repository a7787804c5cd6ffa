"""What the readers that lean on SciPy, NumPy and h5py have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.sparse

from eed_mpi.errors import EedError, MatrixError
from eed_mpi.matrices.checks import check_numbers
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.limits import check_fits, check_shape
from eed_mpi.matrices.streams import damaged
from eed_mpi.runtime.memory import describe_bytes


@contextmanager
def library_reader() -> Iterator[None]:
    """These libraries raise nearly any type of exception on a damaged file."""
    try:
        yield
    except (EedError, MemoryError):
        raise
    except Exception as error:
        raise damaged(f"{type(error).__name__}: {error}") from None


def check_unpacked_size(size: int, memory: int) -> None:
    if 3 * size > memory:
        raise MatrixError(
            f"The file unpacks to {describe_bytes(size)}, too much for the memory of the one rank that reads this "
            "format. Check its size, or store it as PETSc binary or Matrix Market, which all ranks share."
        )


def entries_of(array: Any, memory: int) -> Entries:
    check_numbers(array.dtype)
    sparse = scipy.sparse.issparse(array)
    check_fits(check_shape(array.shape), array.nnz if sparse else 0, memory)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)  # SciPy's conversions trust the indices
    if (
        sparse
        and array.format == "csr"
        and (array.dtype, array.indices.dtype) == (float, "i4")
        and array.has_canonical_format
    ):
        return Entries(array.shape[0], whole=scipy.sparse.csr_matrix(array))
    return Entries.of_block(array)
