"""Finds petsc4py and slepc4py, and says whether a build of them will do. Standard library only."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

OLDEST_PETSC = (3, 18)


def expose_distribution_packages() -> None:
    """Debian and Ubuntu keep petsc4py and slepc4py off the import path; add the newest real builds."""
    for name in ("petsc", "slepc"):
        if find_spec(f"{name}4py") is None:
            builds = Path(f"/usr/lib/{name}dir").glob(f"{name}[0-9]*/*-real/lib/python3/dist-packages")
            sys.path.extend(str(folder) for folder in sorted(builds)[-1:])


def unsupported(petsc: Any) -> str | None:
    """What is wrong with this PETSc module, and the fix."""
    version, scalar = petsc.Sys.getVersion(), petsc.ScalarType.__name__
    if version[:2] < OLDEST_PETSC:
        return f"PETSc {version[0]}.{version[1]} is too old. Load or install PETSc 3.18 or later."
    if scalar != "float64":
        return (
            f"This PETSc computes in {scalar}. Load or install a real double-precision build "
            "(on Debian, python3-petsc4py-real and python3-slepc4py-real; with conda, ask for 'petsc=*=real*')."
        )
    return None
