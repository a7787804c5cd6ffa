"""The kernel's part in partial reorthogonalization (see lanczos.h)."""

import ctypes
from functools import cache

import numpy as np
from petsc4py import PETSc

from eed_mpi.kernels import _native
from eed_mpi.matrices.rows import Floats
from eed_mpi.runtime.petsc_library import petsc_library

_DOT = 3  # its place in PETSc's table of vector operations, which `can_skip_dots` checks
_NO_VECTORS = np.empty((0, 0))


def pair_products(block: Floats, pair: Floats) -> Floats:
    """block @ pair.T, for two vectors."""
    _native.with_pair(block, pair, products := np.empty((len(block), 2)), False)
    return products


def pair_subtract(block: Floats, pair: Floats, products: Floats) -> None:
    """pair −= products.T @ block."""
    _native.with_pair(block, pair, products, True)


@cache
def _petsc_functions() -> list[int]:
    names = ("VecGetArrayRead", "VecRestoreArrayRead", "VecTDot")
    return [ctypes.cast(getattr(petsc_library(), name), ctypes.c_void_p).value or 0 for name in names]


def declare_orthogonal(vectors: Floats = _NO_VECTORS) -> int:
    """The next dot products with these vectors, in their order, are zero. Ends any earlier declaration."""
    get_array, restore_array, transposed_dot = _petsc_functions()
    return _native.declare_orthogonal(get_array, restore_array, transposed_dot, vectors)


@cache
def _skipping_dot() -> ctypes.c_void_p:
    return ctypes.c_void_p(declare_orthogonal())


def obey_declarations(vector: PETSc.Vec) -> None:
    """Its dot products are as before, but for those that are declared zero."""
    petsc_library().VecSetOperation(ctypes.c_void_p(vector.handle), _DOT, _skipping_dot())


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
