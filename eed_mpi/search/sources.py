"""Where a window's candidates come from, before Krylov-Schur finds the rest.

A source yields blocks of vectors, each with the saved block that it is, or None. The coordinator has tested one block
before the source is asked for the next. A source that has nothing for the task yields nothing. Collective throughout.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from eed_mpi.deflation.refinement import smooth, straighten
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.kernels.supernodes import BLOCK
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.blocks import lanczos_budget_for
from eed_mpi.planning.methods import block_budget_for
from eed_mpi.planning.outcomes import Ending
from eed_mpi.planning.windows import neighbourhood
from eed_mpi.results.saved import Block
from eed_mpi.search.block_search import BlockSearch
from eed_mpi.search.lanczos_search import lanczos_candidates, slice_candidates
from eed_mpi.search.start_in_window import StartInWindow
from eed_mpi.search.task import Halted, Task
from eed_mpi.surveys.preconditioned import new_block_solver
from eed_mpi.transforms.invert import Invert

Offers = Iterator[tuple[Floats, Block | None]]
_NEXT_VECTORS = 4


def _new(task: Task, blocks: Iterable[Floats]) -> Offers:
    for block in blocks:
        if task.coordinator.target.accuracy.graded:
            if task.operator.problem.needs_smoothing(block):
                smooth(task.operator.problem, task.operator.transform.apply_all, block)
            straighten(task.operator, task.operator.problem.factorization.shift, block)
        yield block, None


def saved_pairs(task: Task) -> Offers:
    for block in task.equipment.saved.take(*neighbourhood(task.plan, task.span, for_candidates=True)):
        if task.plan.spectrum.graded:  # which needs the inverse to measure errors
            task.use_transform()
        yield block.read(task.operator.problem), block
    if not task.coordinator.done and task.window.below is None and task.window.count is not None:
        raise Halted(Ending.MISMATCH)  # the pairs of a window that an earlier job probed have not all passed


def first_run(task: Task) -> Offers:
    if (catch := task.equipment.catch) is None:
        return
    task.equipment.catch, known = replace(catch, vectors=catch.vectors[:0].copy()), task.operator.basis.count
    if len(catch.vectors):
        yield catch.vectors, None
    if task.operator.basis.count < known + len(catch.vectors):
        task.equipment.catch = None
    elif task.window.upper <= catch.clear_up_to and not task.coordinator.done:
        task.coordinator.take_as_clear()


def block_solver(task: Task) -> Offers:
    plan, equipment, problem, basis = task.plan, task.equipment, task.operator.problem, task.operator.basis
    if not (plan.method.preconditioner and task.window.lower == -math.inf):
        equipment.block_solver = None  # whose memory Krylov-Schur may need
        return
    solver = equipment.block_solver = equipment.block_solver or new_block_solver(problem, plan.survey, equipment.start)
    if equipment.known_to_the_block != basis.count:
        solver.restart()
    budget = block_budget_for(plan, task.window, task.coordinator.found)
    search = BlockSearch(solver, task.operator, task.coordinator, budget, equipment.normals)
    yield from _new(task, search.candidates(task.tick))
    equipment.krylov.probe_products += search.probe_products
    equipment.known_to_the_block, problem.given.setup.next_vectors = basis.count, solver.lowest(_NEXT_VECTORS)
    if search.ending:
        raise Halted(search.ending)
    if plan.counting and search.stands_at_a_gap():
        equipment.block_solver = None  # the count that follows needs the memory, and will very likely ask for no more


def given_start(task: Task) -> Offers:
    if warm := StartInWindow(task.equipment.start, task.operator, task.plan, task.window):
        if task.plan.spectrum.graded:
            task.use_transform()
        yield from _new(task, warm.candidates(task.operator.problem.monitor.must_stop))
        task.last_hint = lambda: warm.hint() if task.coordinator.found < warm.count else []


def block_lanczos(task: Task) -> Offers:
    """One run after another, while that pays."""
    equipment, coordinator, problem, basis = (
        task.equipment,
        task.coordinator,
        task.operator.problem,
        task.operator.basis,
    )
    inverse, window, known = task.use_transform(), task.window, basis.count
    lanczos, equipment.lanczos = equipment.lanczos, None

    def must_stop() -> bool:
        task.tick()
        return problem.monitor.must_stop(task.operator.applications + (lanczos.steps if lanczos else 0))

    while isinstance(inverse, Invert) and not coordinator.done:
        if (budget := lanczos_budget_for(task.plan, window, coordinator.found, inverse.shift)) is None:
            break
        if (before := basis.count) or lanczos is None or lanczos.shift != inverse.shift:
            start = np.array([next(equipment.draws) for _ in range(BLOCK)])
            lanczos = BlockLanczos(problem, start, basis.vectors, equipment.spare_blocks if window.ahead else None)
        if window.ahead and inverse.shift == window.upper:
            yield from _new(task, slice_candidates(lanczos, inverse, coordinator, budget, window.ahead[1], must_stop))
        else:
            yield from _new(task, lanczos_candidates(lanczos, inverse, coordinator, budget, must_stop))
        window, lanczos = replace(window, ahead=window.ahead and (0, window.upper)), None
        if basis.count < before + BLOCK or math.isinf(coordinator.missing) or problem.monitor.reason:
            break
    if basis.count > known or window.ahead:  # Krylov-Schur needs a shift that does not lie at the upper end
        task.window, task.has_transform = replace(window, ahead=None), False


SOURCES: tuple[Callable[[Task], Offers], ...] = (saved_pairs, first_run, block_solver, given_start, block_lanczos)
