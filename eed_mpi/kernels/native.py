"""Hands arrays to the C code, which runs without the GIL. A struct holds bare pointers, so its arrays must be kept."""

import os
from functools import cache
from inspect import getfile
from types import ModuleType
from typing import Any

import numpy as np

from eed_mpi.errors import SetupError
from eed_mpi.kernels._native import ffi, lib

_NAMES = {np.float64: "double", np.float32: "float", np.int32: "int32_t", np.int64: "int64_t"}
_ARRAYS = {np.dtype(kind): ffi.typeof(f"{name}[]") for kind, name in _NAMES.items()}


def pointer(array: Any) -> Any:
    """To a contiguous array. It has the array's type, so a function refuses any other."""
    return ffi.NULL if array is None else ffi.from_buffer(_ARRAYS[array.dtype], array)


def block(array: Any) -> tuple[Any, ...]:
    """The fields of a `Block`, whose rows may lie apart."""
    if array is None:
        return ()
    (apart, step), item = array.strides, array.itemsize
    assert apart >= 0 and (step == item or array.shape[1] < 2 or not array.size)
    return ffi.cast("void *", array.ctypes.data), *array.shape, apart // item, item


@cache
def address(module: ModuleType, name: str) -> Any:
    """Of a function in any library that this compiled module has loaded. NULL if there is none."""
    return lib.dlsym(lib.dlopen(os.fsencode(getfile(module)), lib.RTLD_LAZY), name.encode())


def function(module: ModuleType, name: str) -> Any:
    """One of those in foreign.h."""
    return ffi.cast(f"{name} *", address(module, name))


@cache
def instruction_sets() -> list[str]:
    """Those that this processor runs, fastest first."""
    return [name for name in ("avx512", "avx2", "portable") if lib.sweep_named(name.encode())]


def chosen_instruction_set() -> str:
    available = instruction_sets()
    name = os.environ.get("EED_MPI_KERNEL") or available[0]
    if name not in available:
        raise SetupError(f"EED_MPI_KERNEL is {name!r}. Unset it, or use one of: {', '.join(available)}.")
    return name


def widest(name: str) -> Any:
    """A function that is also built for AVX-512."""
    return getattr(lib, f"wide_{name}" if chosen_instruction_set() == "avx512" else name)


held_errors: list[BaseException] = []  # of callbacks, since none can pass through C


def hold_error(_kind: object, error: BaseException, _trace: object) -> None:
    held_errors.append(error)


def raise_held_error() -> None:
    if first := held_errors[:1]:
        held_errors.clear()
        raise first[0]
