"""The groups that the ranks form, each with its own copy of the matrix. All ranks in one group are no special case."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from eed_mpi.certificate.inertia import Counter
from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.memory import room_beside_the_factor
from eed_mpi.matrices.redistribution import redistribute
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Ending, Failure, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.routes import on_group
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.memory import rank_memory, split_into
from eed_mpi.runtime.monitor import OutOfTime
from eed_mpi.search.dispenser import Dispenser
from eed_mpi.surveys.prices import prices_of

T = TypeVar("T")


def attempt(work: Callable[[], T]) -> T | Failure:
    try:
        return work()
    except OutOfTime:
        return Failure(Ending.INTERRUPTED)
    except Failure as failure:
        return failure.with_traceback(None)  # which would hold every frame, and the vectors in them


class RankGroup:
    """This rank's group. Unless a method says otherwise, it is collective over the ranks of all groups."""

    def __init__(self, whole: Problem, groups: int, counts: Counts) -> None:
        self.whole, self.problem, self.number, self._world = whole, whole, 0, whole.rows.comm
        if groups > 1:
            if "factorization" in vars(whole):
                whole.factorization.close()
            self.number, comm = split_into(self._world, groups, rank_memory(self._world))
            whole.job.cleanup.callback(comm.Free)
            self.problem = on_group(whole, whole.job.cleanup.enter_context(start_job(comm)))
        self.counts, self._counter = counts, Counter(self.problem, counts)
        self.sizes: list[int] = self.from_each(self.problem.rows.comm.size)

    def from_each(self, value: Any) -> list[Any]:
        if self.problem is self.whole:
            return [value]
        leads = self.problem.rows.comm.rank == 0
        return [sent[0] for sent in self._world.allgather((value,) if leads else ()) if sent]

    def own(self, plan: Plan) -> Plan:
        """With prices that this group can ask for alone."""
        if self.problem is self.whole:
            return plan
        allowed = plan.survey.prices
        prices = replace(prices_of(self.problem), may_use_blocks=allowed.may_use_blocks, may_sweep=allowed.may_sweep)
        return replace(plan, survey=replace(plan.survey, prices=prices, room=room_beside_the_factor(self.problem)))

    def dispenser(self, tasks: int) -> Dispenser:
        return Dispenser(self._world, self.problem.rows.comm, self.number, len(self.sizes), tasks)

    def apart(self, work: Callable[[], T], then: Callable[[], None] = lambda: None) -> T | Failure:
        """Let each group do work of its own, `then` tidy up however that ends, and share its counts."""
        with together(self._world), ExitStack() as ending:
            ending.callback(then)
            with self.problem.job.team.guard():
                result = attempt(work)
        for counts in self.from_each(self.counts):
            self.counts |= counts
        return result

    def can_factorize(self) -> bool:
        """Whether every group can."""
        return all(self.from_each(self.apart(lambda: self.problem.factorization.prices(None))))

    def count_alone(self, plan: Plan, points: Sequence[tuple[float, float]]) -> list[tuple[float, int]]:
        """Below each point, with its nudge. Collective over this group only."""
        counted = []
        for point, nudge in points:
            if (found := self._counter.below(point, nudge, plan.method.without_pivoting)) is None:
                raise Failure(Ending.UNCOUNTABLE, self.problem.factorization.failure)
            if abs(found[0] - point) > 0.1 * abs(point) and plan.spectrum.may_coarsen:
                raise Failure(Ending.UNCOUNTABLE, "an end lies in rounding noise")
            counted.append(found)
        return counted

    def recounted(self, plan: Plan, window: Window, ends: list[tuple[float, float]]) -> Window:
        """The window with other ends. Collective over this group only."""
        if window.below is None:
            return replace(window, lower=ends[0][0], upper=ends[1][0], count=None)
        (lower, below), (upper, up_to) = self.count_alone(plan, ends)
        return replace(window, lower=lower, upper=max(lower, upper), count=max(0, up_to - below), below=below)

    def count_below(self, plan: Plan, points: Sequence[tuple[float, float]]) -> list[tuple[float, int]]:
        """The same, with the points shared out among the groups."""
        counted: list[Any] = list(points)
        mine = self.apart(lambda: self.count_alone(plan, points[self.number :: len(self.sizes)]))
        for number, share in enumerate(self.from_each(mine)):
            if isinstance(share, Failure):
                raise share
            counted[number :: len(self.sizes)] = share
        return counted

    def hand_in(self, own: DeflationBasis, records: Sequence[Any], basis: DeflationBasis) -> None:
        """Append every group's pairs, in the groups' order, to an empty basis on all ranks.

        Each has a partition of its own, so the vectors travel in the user's order.
        """
        firsts, part, whole = np.cumsum([0, *map(len, records)]), self.problem.users, self.whole.users
        staged = basis.stage(firsts[-1])
        vectors, arrived = own.in_users_layout(own.total), basis.in_users_layout(len(staged))
        part.to_users_order(own.all_vectors, vectors)
        redistribute(vectors, part.rows, arrived, whole.rows, int(firsts[self.number]))
        whole.from_users_order(arrived, staged)
        basis.append(np.concatenate(records))
        basis.release(np.argsort(basis.all_records["task"], kind="stable"))  # whichever group has taken each
        own.clear()

    def from_each_as_many(self, vectors: Floats) -> Floats:
        """Every group's vectors, on all ranks."""
        if self.problem is self.whole:
            return vectors
        part, whole = self.problem.users, self.whole.users
        arrived = np.empty((len(self.sizes) * len(vectors), whole.rows.size))
        redistribute(part.to_users_order(vectors), part.rows, arrived, whole.rows, self.number * len(vectors))
        return whole.from_users_order(arrived)
