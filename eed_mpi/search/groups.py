"""Gives windows to groups of ranks, each with its own copy of the matrix, and brings their pairs back together."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from eed_mpi.certificate.inertia import Counter
from eed_mpi.deflation.factor import Factor
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.operators.problem import Problem
from eed_mpi.operators.routes import on_group
from eed_mpi.planning.plan import Ending, Plan, Window
from eed_mpi.planning.revision import revise
from eed_mpi.planning.splitting import must_split
from eed_mpi.planning.windows import shares
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import OutOfTime
from eed_mpi.runtime.nodes import split_into
from eed_mpi.search.workshop import counted

_MESSAGE_BYTES = 4 << 20  # of vectors that a rank sends at once
_WINDOW_OVERHEAD = 15  # pairs: what a window costs whatever it holds


class Group:
    def __init__(self, whole: Problem, groups: int, known: Counter) -> None:
        """Collective over all ranks."""
        self._world = whole.rows.comm
        self.number, comm = split_into(self._world, groups)
        whole.job.cleanup.callback(comm.Free)
        job = whole.job.cleanup.enter_context(start_job(comm))
        self.problem = on_group(whole, job)
        self.counter = Counter(self.problem)
        self.counter.known |= known.known
        self._sizes = self.from_each(comm.size)

    def from_each(self, value: Any) -> list[Any]:
        """Each group's value. Collective over all ranks."""
        leads = self.problem.rows.comm.rank == 0
        return [sent[0] for sent in self._world.allgather((value,) if leads else ()) if sent]

    def _count_cuts(self, plan: Plan) -> bool:
        """Each group counts at its share of the cuts, and tells the others. False if time ran out."""
        cuts = {end: window for window in plan.pending for end in (window.upper, window.lower) if window.counted}
        unknown = sorted(cuts.keys() - self.counter.known.keys())
        in_time = True
        with together(self._world), self.problem.job.team.guard():
            try:
                for cut in unknown[self.number :: len(self._sizes)]:
                    self.counter.below(cut, plan.nudge_for(cuts[cut]), plan.serial_factor)
            except OutOfTime:
                in_time = False
        for known in self.from_each(self.counter.known):
            self.counter.known |= known
        return all(self.from_each(in_time))

    def share_of(self, plan: Plan) -> Plan:
        """This group's windows, after splitting the crowded ones and weighing all by their counts. Collective."""
        while self._count_cuts(plan):
            windows: list[Window] = []
            for window in plan.pending:
                ends_known = all(self.counter.known.get(end, [None])[0] == end for end in (window.lower, window.upper))
                outcome = counted(self.counter, plan, window) if window.counted and ends_known else None
                if outcome and must_split(plan, window, outcome.expected):
                    windows += revise(replace(plan, pending=(window,)), replace(outcome, ending=Ending.CROWDED)).pending
                else:
                    windows.append(replace(window, estimate=outcome.expected or 0) if outcome else window)
            plan, split = replace(plan, pending=tuple(windows)), len(windows) > len(plan.pending)
            if not split:
                break
        loads = [(window.estimate + _WINDOW_OVERHEAD) * (window.probed is None) for window in plan.pending]
        return replace(shares(plan, loads, self._sizes)[self.number], total=None)

    def hand_in(self, own: Factor, records: Sequence[Any], factor: Factor, whole: Problem) -> None:
        """Append every group's pairs, in the groups' order, to an empty factor on all ranks. Collective.

        Each has a partition of its own, so the vectors travel in the user's order.
        """
        firsts, part = np.cumsum([0, *map(len, records)]), self.problem
        staged = factor.stage(firsts[-1])
        vectors, arrived = own.in_users_layout(own.total), factor.in_users_layout(len(staged))
        part.to_users_order(own.all_vectors, vectors)
        _redistribute(vectors, part.users_rows, arrived, whole.users_rows, int(firsts[self.number]))
        whole.from_users_order(arrived, staged)
        factor.append(np.concatenate(records))


def _redistribute(vectors: Floats, own: Rows, target: Floats, rows: Rows, first: int) -> None:
    """Move each group's `vectors` into `target` from its row `first` on. Collective over the target's ranks."""
    comm = rows.comm
    senders = comm.allgather((own.start, own.stop, first, len(vectors)))
    chunk = max(1, _MESSAGE_BYTES // (vectors.itemsize * max(stop - start for start, stop, _, _ in senders)))
    cuts = np.clip(rows.offsets, own.start, own.stop) - own.start
    for done in range(0, max(count for *_, count in senders), chunk):
        parts = [vectors[done : done + chunk, left:right] for left, right in pairwise(cuts)]
        places = [
            target[at + done : at + min(count, done + chunk), max(0, start - rows.start) : max(0, stop - rows.start)]
            for start, stop, at, count in senders
        ]
        places[comm.rank][:] = parts[comm.rank]
        parts[comm.rank], places[comm.rank] = vectors[:0], target[:0]
        sizes = [place.size for place in places]
        inbox = np.empty(sum(sizes), vectors.dtype)
        outbox = np.concatenate([part.ravel() for part in parts])
        comm.Alltoallv([outbox, [part.size for part in parts]], [inbox, sizes])
        for place, arrived in zip(places, np.split(inbox, np.cumsum(sizes)[:-1]), strict=True):
            place[:] = arrived.reshape(place.shape)
