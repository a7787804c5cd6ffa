"""Declares the C kernel; everything else is in pyproject.toml."""

from setuptools import Extension, setup

KERNEL = "eed_mpi/operators/kernel"

setup(
    ext_modules=[
        Extension(
            "eed_mpi.operators.kernel._native",
            sources=[f"{KERNEL}/{name}.c" for name in ("module", "pack", "substitute", "sweep")],
            depends=[f"{KERNEL}/{name}.h" for name in ("layout", "substitute", "sweep_body")],
            extra_compile_args=["-O3"],
        )
    ]
)
