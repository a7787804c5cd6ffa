"""The one command that makes a missing or mismatched PETSc load. Standard library only."""

import os
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

_APT = "apt-get install -y python3-slepc4py-real python3-petsc4py-real python3-mpi4py openmpi-bin libopenblas0-pthread"
_SYSTEM_PYTHON = Path("/usr/bin/python3")
_NUMPY_OF_THE_SYSTEM = f"\"numpy==$({_SYSTEM_PYTHON} -c 'import numpy; print(numpy.__version__)')\""
_ON_NUMPY = "scipy matplotlib h5py"  # named, so that pip moves them to releases that suit that NumPy


def _apt_serves_this_python() -> bool:
    same_release = _SYSTEM_PYTHON.resolve().name == "python{}.{}".format(*sys.version_info)
    return same_release and shutil.which("apt-get") is not None


def _command(installed: bool) -> str:
    pip = f"{shlex.quote(sys.executable)} -m pip install"
    if Path(sys.prefix, "conda-meta").is_dir():
        return f"conda install -c conda-forge -p {shlex.quote(sys.prefix)} slepc4py petsc4py mpi4py 'petsc=*=real*'"
    if _apt_serves_this_python():
        sudo, numpy = "sudo " if os.geteuid() else "", f"{pip} {_NUMPY_OF_THE_SYSTEM} {_ON_NUMPY}"
        return numpy if installed else f"{sudo}apt-get update && {sudo}{_APT} && {numpy}"
    packages = "petsc4py slepc4py" if installed else "petsc slepc petsc4py slepc4py"
    build = f"PETSC_CONFIGURE_OPTIONS='--with-fc=0 --with-debugging=0' {pip} --no-build-isolation --no-cache-dir"
    again = " --force-reinstall --no-deps" if installed else ""
    return f"{pip} setuptools wheel cython patchelf && for p in {packages}; do {build}{again} $p || break; done"


def why_petsc_cannot_load(error: Exception) -> str:
    installed = all(find_spec(name) for name in ("petsc4py", "slepc4py"))
    if not installed:
        cause = f"eed-mpi needs PETSc and SLEPc, and {sys.executable} has no petsc4py or no slepc4py."
        return f"{cause} On a cluster, load their modules. Elsewhere, this command gets them:\n\n  {_command(False)}\n"
    cause = f"eed-mpi cannot load mpi4py, petsc4py and slepc4py into {sys.executable}: {error}."
    if "numpy" in str(error).lower():
        return f"{cause} petsc4py was built with another NumPy. This command fixes that:\n\n  {_command(True)}\n"
    return f"{cause} Load the modules of the MPI and the PETSc that they were built with."
