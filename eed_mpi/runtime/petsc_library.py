"""The way to C functions that petsc4py does not wrap."""

import ctypes
from functools import cache
from typing import Any

from petsc4py import PETSc


@cache
def petsc_library() -> Any:
    """PETSc and all that it links, for what petsc4py lacks, such as an analysis alone and a factor's values."""
    return ctypes.CDLL(PETSc.__file__)
