"""Print the folders that give this Python a usable petsc4py and slepc4py, or exit non-zero."""

import runpy
import sys
from pathlib import Path

# Loaded by path: importing the package would need the dependencies that are still to be installed.
stack = runpy.run_path(str(Path(__file__).parents[1] / "eed_mpi" / "runtime" / "stack.py"))
stack["expose_distribution_packages"]()

import mpi4py  # noqa: E402
import numpy  # noqa: E402
import petsc4py  # noqa: E402
import slepc4py  # noqa: E402

# The libraries load without starting MPI, which some login nodes forbid.
PETSc = __import__("petsc4py.lib", fromlist=["ImportPETSc"]).ImportPETSc()
__import__("slepc4py.lib", fromlist=["ImportSLEPc"]).ImportSLEPc()
if sys.version_info < (3, 10) or stack["unsupported"](PETSc):
    sys.exit(1)
modules = (petsc4py, slepc4py, mpi4py, numpy)
print(*dict.fromkeys(Path(module.__file__).parents[1] for module in modules), sep="\n")
