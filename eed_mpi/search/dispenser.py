"""Hands out numbered tasks to groups of ranks as they come free.

Rank 0 answers between its own steps. A one-sided counter would need no answer, but some MPI builds have none over TCP.
"""

from collections.abc import Iterator

from mpi4py import MPI

from eed_mpi.runtime.agreement import on_root

_TAG = 4  # the others are the halos', `exchange`'s and `redistribute`'s


class Dispenser:
    """Each group begins with the task of its own number."""

    def __init__(self, world: MPI.Comm, own: MPI.Comm, number: int, groups: int, tasks: int) -> None:
        self._world, self._own, self._first, self._tasks = world, own, number, tasks
        self._left, self._working = iter(range(groups, tasks)), groups - 1  # the other groups

    def _answer(self) -> None:
        if (asker := self._world.recv(tag=_TAG)) is None:
            self._working -= 1
        else:
            self._world.send(next(self._left, None), asker, _TAG)

    def serve(self) -> None:
        while self._world.rank == 0 and self._working and self._world.Iprobe(tag=_TAG):
            self._answer()

    def _next(self) -> int | None:
        if self._world.rank == 0:
            self.serve()
            return next(self._left, None)
        self._world.send(self._world.rank, 0, _TAG)
        return self._world.recv(source=0, tag=_TAG)

    def __iter__(self) -> Iterator[int]:
        """Collective over the group."""
        number = self._first if self._first < self._tasks else None
        while number is not None:
            yield number
            number = on_root(self._own, self._next)

    def close(self) -> None:
        """Collective over all groups."""
        if self._world.rank and not self._own.rank:
            self._world.send(None, 0, _TAG)
        while self._world.rank == 0 and self._working:
            self._answer()
