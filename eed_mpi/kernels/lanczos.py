"""The kernel's part in partial reorthogonalization (see lanczos.h)."""

from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from eed_mpi.kernels import native
from eed_mpi.kernels._native import ffi, lib
from eed_mpi.matrices.rows import Floats

_DOT = 3  # its place in PETSc's table of vector operations, which `can_skip_dots` checks
_NO_VECTORS = np.empty((0, 0))


def _vectors(array: Floats) -> tuple[Any, ...]:
    return native.block(array)[:-1]


def pair_products(block: Floats, pair: Floats) -> Floats:
    """block @ pair.T, for one vector or two."""
    products = np.empty((lib.pair_parts(vectors := _vectors(block)), len(block), len(pair)))
    lib.pair_products(vectors, _vectors(pair), native.pointer(products))
    return products.sum(axis=0)


def pair_subtract(block: Floats, pair: Floats, products: Floats) -> None:
    """pair −= products.T @ block."""
    lib.pair_subtract(_vectors(block), _vectors(pair), native.pointer(products))


def declare_orthogonal(vectors: Floats = _NO_VECTORS) -> None:
    """The next dot products with these vectors, in their order, are zero. Ends any earlier declaration."""
    functions = [native.address(PETSc, name) for name in ("VecGetArrayRead", "VecRestoreArrayRead", "VecTDot")]
    lib.declare_orthogonal(functions, _vectors(vectors))


def obey_declarations(vector: PETSc.Vec) -> None:
    """Its dot products are as before, but for those that are declared zero."""
    native.function(PETSc, "VecSetOperation")(vector.handle, _DOT, ffi.addressof(lib, "dot_unless_orthogonal"))


@cache
def can_skip_dots() -> bool:
    """Whether this PETSc takes the kernel's dot product in place of its own."""
    entries = np.ones((1, 2))
    vector = PETSc.Vec().createWithArray(entries[0], comm=PETSc.COMM_SELF)
    obey_declarations(vector)
    declare_orthogonal(entries)
    products = [vector.dot(vector), vector.dot(vector)]
    declare_orthogonal()
    vector.destroy()
    return products == [0, 2]
