"""Runs a library routine whose recursion would overflow an ordinary stack."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_ORDINARY_BYTES = 2 << 20  # that any thread can spare
_PAGES = 1 << 20  # a stack is a whole number of them, on any system


def with_stack_of(size: int, function: Callable[[], None]) -> None:
    """On another thread, while this one waits, so MPI still has one caller at a time. Unused pages cost nothing."""
    if size <= _ORDINARY_BYTES:
        return function()
    with ThreadPoolExecutor(1) as pool:
        usual = threading.stack_size((size + 4 * _ORDINARY_BYTES) // _PAGES * _PAGES)
        try:
            outcome = pool.submit(function)
        finally:
            threading.stack_size(usual)
        return outcome.result()
