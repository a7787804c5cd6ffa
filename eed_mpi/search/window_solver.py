"""Runs the paper's loop in one window after another, on one group of ranks."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from eed_mpi.certificate.probe import Probe
from eed_mpi.deflation.admission import admit
from eed_mpi.deflation.basis import DeflationBasis
from eed_mpi.deflation.coordinator import Coordinator, Target
from eed_mpi.deflation.eigensolver import Eigensolver
from eed_mpi.deflation.loop import deflate
from eed_mpi.deflation.measurement import accepted_pairs_of
from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.deflation.refinement import smooth, straighten
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.deflation.start import Start
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.eigensolvers.krylov_schur import KrylovSchur
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.kernels.supernodes import BLOCK
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.planning.blocks import lanczos_budget_for
from eed_mpi.planning.choice import Method
from eed_mpi.planning.methods import block_budget_for, budget_for, transform_scope
from eed_mpi.planning.outcomes import Ending, Outcome, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.windows import neighbourhood
from eed_mpi.problems.problem import Problem
from eed_mpi.results.journal import Journal
from eed_mpi.results.saved import SavedPairs
from eed_mpi.runtime.agreement import on_root
from eed_mpi.search.block_search import BlockSearch
from eed_mpi.search.lanczos_search import lanczos_candidates, slice_candidates
from eed_mpi.search.reporter import Reporter
from eed_mpi.search.start_in_window import StartInWindow
from eed_mpi.surveys.preconditioned import new_block_solver
from eed_mpi.transforms.building import build_transform
from eed_mpi.transforms.invert import Invert

_SAME_PAIR = 1e-4  # of ω², far more than converged vectors of different eigenvalues add
_NEXT_VECTORS = 4


class WindowSolver:
    """Holds what outlives a window: the pairs found, the deflated operator and SLEPc's solver."""

    def __init__(
        self,
        problem: Problem,
        basis: DeflationBasis,
        saved: SavedPairs,
        start: Start,
        journal: Journal,
        seed: tuple[int, ...],
    ) -> None:
        """Collective."""
        self.problem, self.basis, self.journal, self._saved = problem, basis, journal, saved
        self._start, self.reporter = start, Reporter(problem, journal)
        self.operator = DeflatedOperator(problem, basis)
        self.krylov = problem.job.own(KrylovSchur(problem, self.operator.apply))
        self.krylov.read_options()
        # Saved vectors and a start's depend on the draws of earlier jobs, so a probe must never repeat those.
        digest = saved.digest ^ start.digest
        self._draws = (problem.random(seed[0], draw, digest, *seed[1:]) for draw in itertools.count(1))
        self._normals = (problem.rows.normal(seed[0], draw, digest, 0, 1) for draw in itertools.count(1))
        self.block_solver: Lobpcg | None = None
        self.lanczos: BlockLanczos | None = None  # the survey's, until the first window
        self.spare_blocks: list[Floats] = []  # that one slice of a sweep leaves for the next
        self._known_to_the_block = 0  # the deflated pairs that its vectors are orthogonal to
        self.starts: list[Floats] = []  # vectors from which the next window's first runs begin
        self.spans: list[Window] = []  # that the transforms were built for, as the basis's records number them
        self.deflated = AcceptedPairs()  # the basis's active ones
        self.has_set_aside = False  # then some pairs were found without deflating others, and may overlap them
        self._built_for: Method | None = None  # None if the operator's transform must be built again

    def _activate(self, chosen: Mask) -> None:
        """Deflate these of all the pairs. They are measured again only if some had been set aside. Collective."""
        places = {number: place for place, number in enumerate(self.basis.records["order_found"].tolist())}
        self.basis.activate(chosen)
        kept = np.array([places.get(number, -1) for number in self.basis.records["order_found"].tolist()], int)
        self.deflated = accepted_pairs_of(self.problem, self.basis) if (kept < 0).any() else self.deflated.subset(kept)
        self.has_set_aside = True

    def _open(self, plan: Plan, window: Window) -> Window:
        """Deflate the pairs found so far in and beside the window, and return its span. Collective.

        When a window at the low end narrows, its span stays, since the pairs found under a transform suit it best.
        """
        basis, last = self.basis, self.spans[-1] if self.spans else None
        is_within = last and last.lower == window.lower and window.upper <= last.upper
        if (
            last
            and is_within
            and (self._built_for is plan.method or plan.method.preconditioner)
            and (math.isinf(last.lower) or window.upper == last.upper)
        ):
            return last
        (lower, upper), records = neighbourhood(plan, window), basis.all_records
        near = (records["value"] + records["radius"] >= lower) & (records["value"] - records["radius"] <= upper)
        while near.sum() != basis.count or not near[basis.total - basis.count :].all():
            self._activate(near)
            # Two windows can both find a pair beyond their ends. It must be deflated, and counted, once.
            repeated = self.problem.rows.agreed(self.deflated.overlaps() > _SAME_PAIR)
            near = np.append(np.zeros(basis.total - basis.count, bool), ~repeated)
        basis.window, self._built_for = len(self.spans), None
        self.spans.append(window)
        return window

    def _use_transform(self, plan: Plan, window: Window, coordinator: Coordinator) -> bool:
        """False if its factorization fails. Collective."""
        transform, records = self.operator.transform, self.basis.records
        if self._built_for is not plan.method or not transform.still_serves(window.upper):
            scope = transform_scope(plan, window, self.spans[-1])
            built = build_transform(
                self.problem, plan, scope, records["value"], records["radius"] - records["rounding"]
            )
            if built is None:
                return False
            transform, self._built_for = built, plan.method
        self.operator.use(transform, coordinator.mu)
        return True

    def _add_step(self, tick: Callable[[], None], count: int, _: None = None) -> None:
        self.journal.add_step(self.basis.vectors[-count:])
        tick()

    def _search_in_blocks(
        self, plan: Plan, window: Window, coordinator: Coordinator, tick: Callable[[], None]
    ) -> Ending | None:
        """Collective."""
        solver = self.block_solver = self.block_solver or new_block_solver(self.problem, plan.survey, self._start)
        if self._known_to_the_block != self.basis.count:
            solver.restart()
        budget = block_budget_for(plan, window, coordinator.found)
        search = BlockSearch(solver, self.operator, coordinator, budget, self._normals)
        ending = search.run(partial(self._add_step, tick), tick)
        self.krylov.probe_products += search.probe_products
        self._known_to_the_block = self.basis.count
        self.problem.given.setup.next_vectors = solver.lowest(_NEXT_VECTORS)
        if ending is None and plan.counting and search.stands_at_a_gap():
            self.block_solver = None  # the count that follows needs the memory, and will very likely ask for no more
        return ending

    def _admit(self, candidates: Iterable[Floats], coordinator: Coordinator, tick: Callable[[], None]) -> list[Floats]:
        """New ones, in blocks. Returns starts made of those that fail. Collective."""

        def labelled(block: Floats) -> tuple[Floats, None]:
            if coordinator.target.accuracy.graded:  # measuring through the inverse would hide errors in massless rows
                smooth(self.problem, self.operator.transform.apply_all, block)
                straighten(self.operator, self.problem.factorization.shift, block)
            return block, None

        return admit(self.operator, coordinator, map(labelled, candidates), partial(self._add_step, tick))

    def _invert_in_blocks(self, plan: Plan, window: Window, coordinator: Coordinator, tick: Callable[[], None]) -> bool:
        """One run of block Lanczos, if that pays. Returns whether another may bring more. Collective."""
        problem, operator, inverse, before = self.problem, self.operator, self.operator.transform, self.basis.count
        lanczos, self.lanczos = self.lanczos, None
        if coordinator.done or not isinstance(inverse, Invert):
            return False
        if (budget := lanczos_budget_for(plan, window, coordinator.found, inverse.shift)) is None:
            return False
        if lanczos is None or lanczos.shift != inverse.shift or before:
            start = np.array([next(self._draws) for _ in range(BLOCK)])
            lanczos = BlockLanczos(problem, start, self.basis.vectors, self.spare_blocks if window.ahead else None)

        def must_stop() -> bool:
            tick()
            return problem.monitor.must_stop(operator.applications + lanczos.steps)

        if window.ahead and inverse.shift == window.upper:
            candidates = slice_candidates(lanczos, inverse, coordinator, budget, window.ahead[1], must_stop)
        else:
            candidates = lanczos_candidates(lanczos, inverse, coordinator, budget, must_stop)
        self.starts = self._admit(candidates, coordinator, tick)
        operator.use(inverse, coordinator.mu)
        return self.basis.count >= before + BLOCK and math.isfinite(coordinator.missing)

    def _take_in(self, warm: StartInWindow, coordinator: Coordinator, tick: Callable[[], None]) -> None:
        """Collective."""
        left = self._admit(warm.candidates(self.problem.monitor.must_stop), coordinator, tick)
        self.starts = left or ([] if coordinator.found else self.starts)

    def _deflate(self, plan: Plan, window: Window, coordinator: Coordinator, tick: Callable[[], None]) -> Ending | None:
        """Candidates first, and then Krylov-Schur. Gives the ending, unless the coordinator has it. Collective."""
        problem, operator, basis = self.problem, self.operator, self.basis
        saved = iter(self._saved.take(problem, *neighbourhood(plan, self.spans[-1], for_candidates=True)))
        if (first := next(saved, None)) is not None:
            needs_inverse = plan.spectrum.graded  # to measure their errors
            if needs_inverse and not self._use_transform(plan, window, coordinator):
                return Ending.UNINVERTIBLE
            blocks = itertools.chain([first], saved)
            self.starts = admit(operator, coordinator, blocks, partial(self.journal.add_saved, tick))
        if coordinator.done:
            return None
        if window.below is None and window.count is not None:  # an earlier job's pairs have not all passed
            return Ending.MISMATCH
        if plan.method.preconditioner and window.lower == -math.inf:
            return self._search_in_blocks(plan, window, coordinator, tick)
        self.block_solver = None  # whose memory Krylov-Schur may need
        has_worked = operator.applications or basis.total > self.journal.resumed  # every job must get somewhere
        if has_worked and problem.monitor.must_stop():
            return Ending.INTERRUPTED
        if (warm := StartInWindow(self._start, operator, plan, window)) and not plan.spectrum.graded:
            self._take_in(warm, coordinator, tick)
        if not (coordinator.done or self._use_transform(plan, window, coordinator)):
            return Ending.UNINVERTIBLE
        if warm and plan.spectrum.graded:  # which needs the inverse to measure errors
            self._take_in(warm, coordinator, tick)
            operator.use(operator.transform, coordinator.mu)
        known = basis.count
        while self._invert_in_blocks(plan, window, coordinator, tick) and not problem.monitor.reason:
            window = replace(window, ahead=window.ahead and (0, window.upper))
        if coordinator.done:
            return None
        if basis.count > known and problem.monitor.reason:
            return Ending.INTERRUPTED
        self.spare_blocks.clear()
        needs_a_shift = basis.count > known or window.ahead  # that does not lie at the upper end
        if needs_a_shift and not self._use_transform(plan, replace(window, ahead=None), coordinator):
            return Ending.UNINVERTIBLE
        self.starts = (warm.hint() if warm and coordinator.found < warm.count else []) or self.starts
        budget = budget_for(plan, window, operator.transform.rate, self.krylov.basis, (coordinator.found, basis.total))
        starts, self.starts = self.starts, []
        for step in deflate(
            operator, Eigensolver(self.krylov, coordinator, budget, starts, self._draws, Probe, tick), coordinator
        ):
            if len(step.accepted):
                self._add_step(tick, len(step.accepted))
        return None

    def known_values(self) -> Floats:
        """Ascending, of the pairs that have been found, and of saved ones that are yet to be taken."""
        return np.sort(np.r_[self.basis.all_records["value"], self._saved.waiting()])

    def solve(self, plan: Plan, window: Window) -> Outcome:
        """By the plan's method. Collective."""
        span = self._open(plan, window)
        accuracy = plan.accuracy_in(span.lower, span.upper)
        known = int(np.sum((self.deflated.values > window.lower) & (self.deflated.values <= window.upper)))
        self.reporter.announce(plan.method, self._saved.count, known)
        enough = max(window.enough, known + 1)  # so that no search ends without news
        target = Target(window.lower, window.upper, accuracy, window.count, enough, plan.request.mu)
        radii, decide = self.basis.records["radius"].copy(), partial(on_root, self.problem.rows.comm)
        coordinator = Coordinator(target, self.deflated, radii, decide)
        try:
            ending = self._deflate(plan, window, coordinator, lambda: self.reporter.report(coordinator.found))
        finally:
            self.deflated, self.lanczos = coordinator.deflated, None
        if ending is Ending.MISMATCH:
            return self.solve(plan, replace(window, count=None))
        ending = ending or coordinator.ending or Ending.STALLED
        if ending not in (Ending.COUNTED, Ending.CLEAR, Ending.ENOUGH):
            self._built_for = None
        pairs = (self.deflated.values, coordinator.radii, coordinator.rejected)
        how = (plan.method.transform, self.operator.transform.degree, self.krylov.basis)
        return Outcome(window, ending, *pairs, *how, coordinator.mu if math.isfinite(coordinator.mu) else -math.inf)

    @property
    def work(self) -> dict[str, int]:
        return {
            "matvecs": self.problem.work_done,
            "factorizations": self.problem.monitor.factorizations,
            "resumed": self.journal.resumed,
            "applications": self.operator.applications,
            "block_steps": self.problem.block_steps,
            "probe_matvecs": self.krylov.probe_products,
            "restarts": self.krylov.restarts,
            "factor_vectors_read": self.operator.vectors_read,
            "basis_vectors_read": self.krylov.gram_schmidt.vectors_read,
        }
