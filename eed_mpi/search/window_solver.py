"""Runs the paper's loop in one window after another, on one group of ranks."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from eed_mpi.deflation.admission import admit
from eed_mpi.deflation.coordinator import Coordinator, Target
from eed_mpi.deflation.eigensolver import Eigensolver
from eed_mpi.deflation.loop import deflate
from eed_mpi.deflation.measurement import accepted_pairs_of
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.planning.methods import budget_for
from eed_mpi.planning.outcomes import Ending, Outcome, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.windows import neighbourhood
from eed_mpi.results.journal import Journal
from eed_mpi.results.saved import Block
from eed_mpi.runtime.agreement import on_root
from eed_mpi.search.reporter import Reporter
from eed_mpi.search.sealing import Sealer
from eed_mpi.search.sources import SOURCES, first_run
from eed_mpi.search.task import Equipment, Halted, Task

_SAME_PAIR = 1e-4  # of ω², far more than converged vectors of different eigenvalues add


class WindowSolver:
    """Holds the pairs that are in memory. Collective throughout."""

    def __init__(self, equipment: Equipment, journal: Journal, sealer: Sealer) -> None:
        self.equipment, self.journal, self.sealer = equipment, journal, sealer
        self.problem, self.basis = equipment.operator.problem, equipment.operator.basis
        self.reporter = Reporter(self.problem, journal)
        self.deflated = AcceptedPairs()  # the basis's active ones
        self.has_set_aside = False  # then some pairs were found without deflating others, and may overlap them
        self.to_seal: Outcome | None = None  # the last window, once the next shows that its pairs can go
        self._span: Window | None = None  # that the transform was built for
        self._unseen = range(0)  # the tasks whose pairs are not deflated

    def begin_task(self, seed: int, number: int, unseen: range) -> None:
        """Forget what the group has done before, so that the outcome is the same whichever group takes the task."""
        equipment = self.equipment
        equipment.reseed(seed, number)
        equipment.krylov.forget()
        self.basis.stamp[["task", "order_found", "step"]] = (number, 0, 0)
        self._span, self._unseen = None, range(0) if equipment.saved.digest or equipment.start.digest else unseen

    def _names(self) -> list[tuple[int, int]]:
        return self.basis.records[["task", "order_found"]].tolist()

    def _activate(self, chosen: Mask, names: list[tuple[int, int]]) -> None:
        """Deflate these of all the pairs. They are measured again unless all are among the `names` of `deflated`."""
        basis, places = self.basis, {name: place for place, name in enumerate(names)}
        basis.activate(chosen)
        kept = np.array([places.get(name, -1) for name in self._names()], int)
        is_known = (kept >= 0).all()
        self.deflated = (
            self.deflated.subset(kept) if is_known else accepted_pairs_of(self.problem, basis.vectors, basis.records)
        )
        self.has_set_aside = True

    def _near(self, plan: Plan, window: Window) -> Mask:
        (lower, upper), records = neighbourhood(plan, window), self.basis.all_records
        near = (records["value"] + records["radius"] >= lower) & (records["value"] - records["radius"] <= upper)
        return near & ~np.isin(records["task"], self._unseen)

    def _open(self, plan: Plan, window: Window) -> Window:
        """Seal the last window, deflate the pairs in and beside this one, and return its span.

        When a window at the low end narrows, its span stays, since the pairs found under a transform suit it best.
        """
        basis, last, names = self.basis, self._span, self._names()
        settled, self.to_seal = self.to_seal, None
        is_within = last and last.lower == window.lower and window.upper <= last.upper
        has_transform = self.equipment.built_for is plan.method or plan.method.preconditioner
        if last and is_within and has_transform and (math.isinf(last.lower) or window.upper == last.upper):
            return last
        if settled and self.sealer.seal(plan, settled, window, basis):
            basis.drop(self.sealer.holds(basis.all_records["value"]) & ~self._near(plan, window))
        near = self._near(plan, window)
        while self._names() != names or near.sum() != basis.count or not near[basis.total - basis.count :].all():
            self._activate(near, names)
            # Two windows can both find a pair beyond their ends. It must be deflated, and counted, once.
            repeated, names = self.problem.rows.agreed(self.deflated.overlaps() > _SAME_PAIR), self._names()
            near = np.append(np.zeros(basis.total - basis.count, bool), ~repeated)
        basis.stamp[["lower", "upper"]] = (window.lower, window.upper)
        self._span, self.equipment.built_for = window, None
        return window

    def _add_step(self, task: Task, accepted: Indices, saved: Block | None = None, are_changed: bool = False) -> None:
        records, vectors = self.basis.records[-len(accepted) :], self.basis.vectors[-len(accepted) :]
        if saved and saved.keys is not None and not are_changed:
            records["key"] = saved.keys[accepted]
        self.journal.add_step(records, vectors, saved.row if saved else None)
        task.tick()

    def _deflate(self, task: Task) -> None:
        """Candidates first, and then Krylov-Schur."""
        equipment, operator, coordinator, basis = self.equipment, task.operator, task.coordinator, self.basis
        for source in SOURCES:
            before, left = basis.count, admit(operator, coordinator, source(task), partial(self._add_step, task))
            are_spent = basis.count > before and source is not first_run  # whose own hint is the rest of its pairs
            equipment.hints = left if left or are_spent else equipment.hints
            if coordinator.done:
                return
            has_worked = operator.applications or self.journal.found  # every job must get somewhere
            if has_worked and self.problem.monitor.must_stop():
                raise Halted(Ending.INTERRUPTED)
        equipment.spare_blocks.clear()
        rate, found = task.use_transform().rate, (coordinator.found, basis.total)
        budget = budget_for(task.plan, task.window, rate, equipment.krylov.basis, found)
        hints = task.last_hint() or equipment.hints
        eigsol = Eigensolver(equipment.krylov, coordinator, budget, hints, equipment.draws, task.tick)
        for step in deflate(operator, eigsol, coordinator):
            if len(step.accepted):
                self._add_step(task, step.accepted)

    def known_values(self) -> Floats:
        """Ascending, of the pairs that have been found, and of saved ones that are yet to be taken."""
        records = self.basis.all_records
        values = np.r_[records["value"][~np.isin(records["task"], self._unseen)], self.equipment.saved.waiting()]
        sealed = (each.records["value"] for each in self.sealer.slices if each.task not in self._unseen)
        return np.sort(np.concatenate([values[~self.sealer.holds(values)], *sealed]))

    def solve(self, plan: Plan, window: Window) -> Outcome:
        """By the plan's method."""
        equipment, span = self.equipment, self._open(plan, window)
        known = int(np.sum((self.deflated.values > window.lower) & (self.deflated.values <= window.upper)))
        self.reporter.announce(plan.method, equipment.saved.count + self.sealer.resumed, known)
        enough = max(window.enough, known + 1)  # so that no search ends without news
        accuracy = plan.accuracy_in(span.lower, span.upper)
        target = Target(window.lower, window.upper, accuracy, window.count, enough, plan.request.mu)
        radii, decide = self.basis.records["radius"].copy(), partial(on_root, self.problem.rows.comm)
        coordinator = Coordinator(target, self.deflated, radii, decide)
        try:
            self._deflate(
                Task(plan, window, span, coordinator, equipment, lambda: self.reporter.report(coordinator.found))
            )
            ending = coordinator.ending or Ending.STALLED
        except Halted as halted:
            ending = halted.ending
        finally:
            self.deflated, equipment.lanczos, equipment.hints = coordinator.deflated, None, []
        if ending is Ending.MISMATCH and not coordinator.done:
            return self.solve(plan, replace(window, count=None))
        if ending not in (Ending.COUNTED, Ending.CLEAR, Ending.ENOUGH):
            equipment.built_for = None
        pairs = (self.deflated.values, coordinator.radii, coordinator.rejected)
        how = (plan.method.transform, equipment.operator.transform.degree, equipment.krylov.basis)
        return Outcome(window, ending, *pairs, *how, coordinator.mu if math.isfinite(coordinator.mu) else -math.inf)

    @property
    def work(self) -> dict[str, int]:
        operator, krylov = self.equipment.operator, self.equipment.krylov
        return {
            "matvecs": self.problem.work_done,
            "factorizations": self.problem.monitor.factorizations,
            "resumed": self.journal.resumed,
            "applications": operator.applications,
            "block_steps": self.problem.block_steps,
            "probe_matvecs": krylov.probe_products,
            "restarts": krylov.restarts,
            "factor_vectors_read": operator.vectors_read,
            "basis_vectors_read": krylov.gram_schmidt.vectors_read,
        }
