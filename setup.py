"""Declares the C kernel and the dependencies; everything else is in pyproject.toml."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

from cffi import FFI
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNEL = "eed_mpi/kernels"
# petsc4py and slepc4py are an extra: pip cannot see a distribution's or a cluster's copies, and would spend a
# quarter of an hour building its own.
DEPENDENCIES = [
    "cffi>=1.15",
    "h5py>=3.7",
    "jinja2>=3.1",
    "matplotlib>=3.6",
    "meshio>=5.3.5",
    "mpi4py>=3.1",
    "psutil>=5.9",
    "scipy>=1.10",
    "tabulate>=0.9",
    "threadpoolctl>=3.1",
    "tomli>=2; python_version < '3.11'",
    "tqdm>=4.64",
]
# Flags that tie the code to one processor, and flags that let the compiler assume that no pivot is ever NaN.
UNSAFE_FLAG = re.compile(
    r"-m(arch=|cpu=|avx|amx|sse[34]|ssse3|fma|f16c|bmi|lzcnt|popcnt|movbe|daz-ftz).*|-a?x[A-Z].*|-x(host|core-.*)|-tp=.*"
    r"|-Ofast|-fast|-f(fast-math|unsafe-math-optimizations|finite-math-only|associative-math|reciprocal-math)"
    r"|-fno-(honor-nans|honor-infinities|signed-zeros)|-f?fp-model=fast.*"
)
HEADERS = [
    "foreign",
    "threads",
    "layout",
    "block_product",
    "tall",
    "conjugate_residuals",
    "lanczos",
    "mirror",
    "symbolic",
    "supernodes",
]
NOT_FOR_CFFI = re.compile(r"^(#|INLINE|_Static_assert).*", re.MULTILINE)
FROM_THE_SYSTEM = """
enum { RTLD_LAZY, ... };
void *dlopen(const char *, int), *dlsym(void *, const char *);
struct sigaction { ...; };
int sigaction(int, const struct sigaction *, struct sigaction *);
void *PyCapsule_GetPointer(void *, const char *);
const char *PyCapsule_GetName(void *);
extern "Python" void call_part(void *, size_t, size_t);
extern "Python" void sum_over_team(void *, double *, size_t);
"""
NUMPY_BESIDE_PETSC = """
import runpy, sys
runpy.run_path(sys.argv[1])["expose_distribution_packages"]()
import numpy, petsc4py
print(numpy.__version__)
"""


def numpy_requirement() -> str:
    """A petsc4py that was compiled against NumPy 1 cannot load under NumPy 2, which pip would bring with SciPy."""
    # pip hides the installed packages from a build through these variables.
    settings = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYTHONNOUSERSITE")}
    stack = Path(__file__).parent / "eed_mpi" / "runtime" / "stack.py"
    for python in (sys.executable, "/usr/bin/python3"):
        if Path(python).exists():
            asked = subprocess.run([python, "-c", NUMPY_BESIDE_PETSC, stack], env=settings, capture_output=True)
            if version := asked.stdout.decode().strip():
                major, minor = version.split(".")[:2]
                return f"numpy=={major}.{minor}.*" if major == "1" and int(minor) >= 24 else "numpy>=1.24"
    return "numpy>=1.24"


class PortableBuild(build_ext):
    """The kernel chooses its instructions at run time, so a build on a login node must run on every other."""

    def build_extensions(self) -> None:
        # These come last, since a site's compiler wrapper may add flags of its own.
        overrides = ["-fopenmp", "-fno-fast-math", *["-march=x86-64"] * (platform.machine() == "x86_64")]
        for name in ("compiler_so", "linker_so"):
            kept = [word for word in getattr(self.compiler, name) if not UNSAFE_FLAG.fullmatch(word)]
            accepted = [flag for flag in overrides if compiles_with([*kept, flag])]
            setattr(self.compiler, name, [*kept, *accepted])
        super().build_extensions()


def kernel_files(pattern: str) -> list[str]:
    return sorted(f"{KERNEL}/{path.name}" for path in (Path(__file__).parent / KERNEL).glob(pattern))


def kernel() -> Extension:
    """cffi reads the kernel's own headers, and writes the module that Python imports."""
    ffi = FFI()
    for name in HEADERS:
        ffi.cdef(NOT_FOR_CFFI.sub("", Path(KERNEL, f"{name}.h").read_text("utf-8")))
    ffi.cdef(FROM_THE_SYSTEM)
    includes = "".join(f"#include <{name}.h>\n" for name in ("dlfcn", "signal", *HEADERS))
    files = {"sources": kernel_files("*.c"), "depends": kernel_files("*.h"), "include_dirs": [KERNEL]}
    ffi.set_source("eed_mpi.kernels._native", includes, libraries=["dl"], extra_compile_args=["-O3"], **files)
    return ffi.distutils_extension(verbose=False)


def compiles_with(command: list[str]) -> bool:
    source = b"#ifdef _OPENMP\n#include <omp.h>\n#endif\n"
    return subprocess.run([*command, "-E", "-x", "c", "-"], input=source, capture_output=True).returncode == 0


setup(
    cmdclass={"build_ext": PortableBuild},
    install_requires=[*DEPENDENCIES, numpy_requirement()],
    ext_modules=[kernel()],
)
