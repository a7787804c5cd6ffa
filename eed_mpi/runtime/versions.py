"""The versions that a result records."""

import platform

import mpi4py
import numpy
import scipy
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

__version__ = "0.1.0"


def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        "eed_mpi": __version__,
        "python": platform.python_version(),
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
        "mpi4py": mpi4py.__version__,
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
    }
