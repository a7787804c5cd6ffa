"""Every eigenpair in an interval of a large sparse symmetric matrix, with a certificate.

Importing the package starts MPI, PETSc and SLEPc, so every process must import it.
"""

from eed_mpi.runtime import startup  # noqa: F401  (before anything that loads NumPy, MPI or PETSc)

# isort: split
from eed_mpi.api.convert import convert, read_matrix
from eed_mpi.api.count import Count, count
from eed_mpi.api.density import Density, density
from eed_mpi.api.solve import solve
from eed_mpi.api.verify import Verification, verify
from eed_mpi.certificate.bounds import Certificate
from eed_mpi.errors import (
    CallbackError,
    DamagedResultError,
    EedError,
    FolderError,
    IncompleteError,
    IncompleteWarning,
    InputError,
    MatrixError,
    OptionError,
    SetupError,
    StorageError,
)
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.results.reading import load
from eed_mpi.results.result import Result
from eed_mpi.runtime.monitor import Progress
from eed_mpi.runtime.versions import __version__

__all__ = [
    "CallbackError",
    "Certificate",
    "Count",
    "DamagedResultError",
    "Density",
    "EedError",
    "FolderError",
    "IncompleteError",
    "IncompleteWarning",
    "InputError",
    "Matrix",
    "MatrixError",
    "OptionError",
    "Progress",
    "Result",
    "SetupError",
    "StorageError",
    "Verification",
    "__version__",
    "convert",
    "count",
    "density",
    "load",
    "read_matrix",
    "solve",
    "verify",
]
