"""Runs a library routine whose recursion would overflow an ordinary stack."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

_ORDINARY_BYTES = 2 << 20  # that any thread can spare
_PAGES = 1 << 20  # a stack is a whole number of them, on any system


def with_stack_of(size: int, function: Callable[[], None]) -> None:
    """On a thread of its own, while this one waits. Pages that the recursion never reaches cost nothing."""
    if size <= _ORDINARY_BYTES or MPI.Query_thread() < MPI.THREAD_SERIALIZED:
        function()
        return
    with ThreadPoolExecutor(1) as pool:
        usual = threading.stack_size((size + 4 * _ORDINARY_BYTES) // _PAGES * _PAGES)
        try:
            outcome = pool.submit(function)
        finally:
            threading.stack_size(usual)
        outcome.result()
