"""Runs a library routine whose recursion would overflow an ordinary stack."""

import ctypes
import mmap
import platform
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

_ORDINARY_BYTES = 2 << 20  # that any thread can spare
_PAGES = 1 << 20  # a stack is a whole number of them, on any system
_MAP_NORESERVE = 0x4000


class _Context(ctypes.Structure):
    """The leading fields of glibc's ucontext_t, and room for the rest."""

    _fields_ = (
        ("flags", ctypes.c_ulong),
        ("link", ctypes.c_void_p),
        ("stack", ctypes.c_void_p),
        ("stack_flags", ctypes.c_int),
        ("stack_size", ctypes.c_size_t),
        ("rest", ctypes.c_longdouble * 1024),
    )


def _on_this_thread(size: int, function: Callable[[], None]) -> None:
    """Switch to a new stack and back, which MPI allows at every level of thread support."""
    library, caller, callee, failures = ctypes.CDLL(None), _Context(), _Context(), []

    def guarded() -> None:
        try:
            function()
        except BaseException as error:
            failures.append(error)

    entry = ctypes.CFUNCTYPE(None)(guarded)
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE) as stack:
        library.getcontext(ctypes.byref(callee))
        callee.link, callee.stack_size = ctypes.addressof(caller), size
        callee.stack = ctypes.addressof(ctypes.c_char.from_buffer(stack))
        library.makecontext(ctypes.byref(callee), entry, 0)
        library.swapcontext(ctypes.byref(caller), ctypes.byref(callee))
    if failures:
        raise failures.pop()


def _on_another_thread(size: int, function: Callable[[], None]) -> None:
    with ThreadPoolExecutor(1) as pool:
        usual = threading.stack_size(size)
        try:
            outcome = pool.submit(function)
        finally:
            threading.stack_size(usual)
        outcome.result()


def with_stack_of(size: int, function: Callable[[], None]) -> None:
    """Pages that the recursion never reaches cost nothing."""
    if size <= _ORDINARY_BYTES:
        return function()
    may_switch = MPI.Query_thread() < MPI.THREAD_SERIALIZED and platform.libc_ver()[0] == "glibc"
    run = _on_this_thread if may_switch else _on_another_thread
    return run((size + 4 * _ORDINARY_BYTES) // _PAGES * _PAGES, function)
