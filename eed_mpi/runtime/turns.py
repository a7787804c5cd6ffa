"""Makes threads take turns, since PETSc and MUMPS must not be entered by two at once.

Turns nest like calls. While a job waits in its caller's Python code, another may start, in that thread
or in any other, and the first goes on only once the second has ended. So a product may hand a solve
to a thread pool and wait for it, which a plain lock would turn into a deadlock.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")


@dataclass(eq=False)
class _Turn:
    thread: int
    lent: bool = False


_changed = threading.Condition()
_turns: list[_Turn] = []


@contextmanager
def taking_turns() -> Iterator[None]:
    turn = _Turn(threading.get_ident())
    with _changed:
        _changed.wait_for(lambda: not _turns or _turns[-1].lent or _turns[-1].thread == turn.thread)
        _turns.append(turn)
    try:
        yield
    finally:
        with _changed:
            _turns.remove(turn)
            _changed.notify_all()


@contextmanager
def lending_turn() -> Iterator[None]:
    """For a job on one rank. On several, the ranks could lend to different threads and wait for each other."""
    with _changed:
        turn = _turns[-1]
        turn.lent = True
        _changed.notify_all()
    try:
        yield
    finally:
        with _changed:
            _changed.wait_for(lambda: _turns[-1] is turn)
            turn.lent = False


class cached_property(Generic[T]):
    """Like functools's, which before Python 3.12 locks all instances, and so would block a job that was lent a turn."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
