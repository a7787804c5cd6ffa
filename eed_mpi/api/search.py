"""Runs the deflation loop until the request is met, and steers it when estimates or transforms fail."""

import math
from collections.abc import Generator, Iterable, Iterator
from functools import partial

import numpy as np

from eed_mpi.api.memory import check_solve_fits, solve_bytes
from eed_mpi.certificate import inertia
from eed_mpi.certificate.probe import Probe
from eed_mpi.deflation.coordinator import Coordinator, Step, Target
from eed_mpi.deflation.eigensolver import Eigensolver
from eed_mpi.deflation.factor import Factor
from eed_mpi.deflation.krylov_schur import KrylovSchur
from eed_mpi.deflation.loop import deflate
from eed_mpi.deflation.pairs import Ending
from eed_mpi.deflation.refinement import measure
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.errors import OptionError
from eed_mpi.matrices.limits import rank_memory
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options
from eed_mpi.planning import costs
from eed_mpi.planning.choice import USUAL_TOL, Planner
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor, Progress

Steps = Generator[Step, None, Ending]

_SETTLED = (Ending.COUNTED, Ending.CLEAR)
_LIMIT_MOVES = 3
_LARGEST_LEAK = 0.5
_WIDEST_BASIS = 512


class Search:
    def __init__(self, job: Job, matrix: Matrix | MatrixFree, options: Options, monitor: Monitor) -> None:
        """Estimates the spectrum. Collective."""
        self._job, self._matrix, self._options, self._monitor = job, matrix, options, monitor
        if options.count is not None and options.count > matrix.rows.n:
            raise OptionError(f"--count is {options.count}, but the matrix has {matrix.rows.n} rows. Ask for fewer.")
        if options.completeness == "inertia":
            inertia.require_counter(matrix)
        self.planner = Planner(job, matrix, options)
        # Before any factorization is paid for; with half the estimate, since that is rough.
        if self.planner.spectrum.resolved or options.count:
            check_solve_fits(matrix, options.count or self.planner.count / 2, options.ncv or 0, "distributed")
        self.planner.choose()
        self.counter, self.no_count_reason = inertia.choose_counter(matrix, self.planner, options.completeness)
        self.ending: Ending | None = None
        self.warnings: list[str] = []
        self.steps = 0
        self._counts: dict[float, tuple[float, int] | None] = {}
        self._assemble()

    def _assemble(self) -> None:
        job, rows, options, planner = self._job, self._matrix.rows, self._options, self.planner
        spectrum = planner.spectrum
        self.coordinator = Coordinator(
            spectrum.scale, planner.tol, spectrum.rounding, options.mu, partial(on_root, job.comm)
        )
        counted = None if options.upper is None else self._count(self._capped(planner.limit + self._margin))
        count = options.count or (counted[1] if counted else planner.count)
        basis = options.ncv or costs.basis(count if counted else 1.1 * count + 10, planner.transform.growth)
        room = check_solve_fits(self._matrix, count, basis, options.factor)
        self.factor = Factor(rows, options.factor, count, room)
        self.operator = job.own(DeflatedOperator(job.team, rows, self.factor, planner.transform))
        self.krylov = job.own(KrylovSchur(self.operator, basis, self.report))
        self.krylov.read_options()
        self.eigsol = Eigensolver(planner.operator, self.krylov, self.coordinator, options, Probe, self._at_restart)
        job.cleanup.callback(delattr, self, "eigsol")  # it refers back to us, and the cycle would hold V̂

    @property
    def complete(self) -> bool:
        return self.ending in _SETTLED

    @property
    def proven(self) -> bool:
        return self.ending is Ending.COUNTED and self.counter is not None

    @property
    def radii(self) -> Floats:
        return self.coordinator.ledger.residuals + self.coordinator.rounding

    @property
    def _margin(self) -> float:
        """How far past an end to look, so that eigenvalues on the end itself lie clearly inside."""
        coordinator = self.coordinator
        return min(8 * coordinator.tol * coordinator.anorm, 1e-3 * self.planner.detail) + 16 * coordinator.rounding

    def report(self, message: str = "") -> None:
        """Collective."""
        found, counted = self.coordinator.found, self._options.count or self.coordinator.target.expected
        expected = max(found, round(self.planner.count)) if counted is None else counted
        matvecs = self.planner.products
        self._monitor.report(
            Progress(min(found, expected), expected, counted is not None, self.steps, matvecs, 0, message)
        )

    def _at_restart(self) -> bool:
        self.report()
        return self._monitor.must_stop()

    def adopt(self, blocks: Iterable[Floats]) -> Iterator[tuple[Step, int]]:
        """Put stored vectors to the acceptance test, as if just converged. Failures become starts. Collective."""
        self.coordinator.aim(Target(self.planner.limit))
        for block in blocks:
            staged = self.factor.stage(len(block))
            staged[:] = np.where(np.abs(block) <= 2, block, 0)  # a damaged file may hold anything
            pairs = measure(self.planner.operator, self.operator, len(block))
            step = self.coordinator.take_in(pairs)
            if len(rejected := np.setdiff1d(np.flatnonzero(np.diag(pairs.gram, -self.factor.count)), step.accepted)):
                self.eigsol.hints.append(staged[rejected].sum(axis=0))
            self.operator.shift_away(step.accepted, step.values, step.mu)
            yield step, len(block)
        self.planner.respect(self.coordinator.ledger.residuals)
        self.planner.limit_filter_ratio()

    def run(self) -> Iterator[Step]:
        """Yield each step, and leave in `ending` why the search ended. Collective."""
        self.report(f"Transform: {self.planner.transform.name} ({self.planner.reason}).")
        count = self._options.count
        self.ending = yield from (self._settle(self.planner.limit) if count is None else self._lowest(count))

    def _capped(self, limit: float) -> float:
        """Under a forced μ, deflated pairs must stay above the limit."""
        mu, upper = self._options.mu, self._options.upper
        if mu is None:
            return limit
        return min(limit, mu - 1e-3 * abs(mu - self.planner.spectrum.bottom) if upper is None else (upper + mu) / 2)

    def _count(self, limit: float) -> tuple[float, int] | None:
        if self.counter is not None and limit not in self._counts:
            self._counts[limit] = inertia.count_below(self.counter, limit, 4 * self.coordinator.rounding)
            if self._counts[limit] is None:
                self._give_up_counting("the factorization failed")
        return self._counts[limit] if self.counter is not None else None

    def _give_up_counting(self, reason: str) -> None:
        self.counter, self.no_count_reason = None, reason
        self.warnings.append(f"Completeness rests on a probe and is not proven: {reason}.")

    def _exhaust(self, target: Target) -> Steps:
        """Deflate up to the target's limit, changing course as needed. Collective."""
        planner, coordinator = self.planner, self.coordinator
        if target.limit > planner.transform.reach:
            planner.respect(coordinator.ledger.residuals)
            planner.extend_to(target.limit)
        while True:
            coordinator.aim(target)
            self.operator.use(planner.transform, coordinator.mu)
            self.eigsol.estimate = planner.spectrum.count_below(target.limit)
            spacing = planner.detail / max(1, target.expected or self.eigsol.estimate)
            self.eigsol.coarsest = max(0.7 * spacing, USUAL_TOL * coordinator.anorm)
            self.eigsol.budget = planner.budget
            for step in deflate(self.operator, self.eigsol, coordinator):
                self.steps += bool(len(step.accepted))
                yield step
                self.report()
            assert coordinator.ending is not None
            if not self._recover(coordinator.ending):
                return coordinator.ending

    def _recover(self, ending: Ending) -> bool:
        planner, coordinator = self.planner, self.coordinator
        if ending not in (Ending.MISFIT, Ending.STALLED):
            return False
        planner.respect(coordinator.ledger.residuals)
        if planner.correct(coordinator.last_values) if ending is Ending.MISFIT else planner.change_course():
            self.report(f"Changing course. Transform: {planner.transform.name} ({planner.reason}).")
            return True
        if self._options.tol is None and coordinator.tol < USUAL_TOL and len(coordinator.last_values):
            coordinator.tol = float(f"{10 * coordinator.tol:.0e}")
            self.report(f"Rounding keeps the residuals above the chosen tolerance; going on at {coordinator.tol:g}.")
            return True
        return ending is Ending.STALLED and self._widen_basis()

    def _widen_basis(self) -> bool:
        """A cluster larger than the basis converges very slowly. Collective."""
        wider = min(2 * self.krylov.basis, self._matrix.rows.n, _WIDEST_BASIS)
        needed = solve_bytes(self._matrix, self.planner.count, wider, self.factor.layout)
        if self._options.ncv or wider <= self.krylov.basis or needed > rank_memory(self._job.comm):
            return False
        self.krylov.basis = wider
        self.report(f"Widening the basis to {wider} vectors.")
        return True

    def _settle(self, end: float, direction: int = 1, enough: float = math.inf) -> Steps:
        """Find everything below a limit just past `end`, moving that limit until no pair straddles it. Collective."""
        limit = end + direction * self._margin
        for _ in range(_LIMIT_MOVES):
            limit, expected = self._count(self._capped(limit)) or (self._capped(limit), None)
            ending = yield from self._exhaust(Target(limit, expected, enough))
            if ending not in _SETTLED:
                return ending
            values, radii = self.coordinator.ledger.values, self.radii
            if on_root(self._job.comm, partial(inertia.leak, values, radii, limit)) <= _LARGEST_LEAK:
                return ending if expected in (None, self.coordinator.found) else Ending.MISMATCH
            limit += direction * 5 * math.hypot(*radii)
        if self.counter is not None:
            self._give_up_counting("at this --tol the eigenvalues near the end cannot be told apart")
            return (yield from self._exhaust(Target(self.coordinator.target.limit, None, enough)))
        return ending

    def _lowest(self, count: int) -> Steps:
        """Widen a guessed interval until it holds `count` pairs, then settle at the last of them. Collective."""
        planner, coordinator = self.planner, self.coordinator
        limit, guess = self._capped(planner.limit + self._margin), float(count)
        while (ending := (yield from self._exhaust(Target(limit, None, count)))) is Ending.CLEAR:
            guess *= 1.5
            wider = max(planner.spectrum.limit_for(guess), limit + (limit - planner.spectrum.bottom) / 4 + self._margin)
            wider = self._capped(min(wider, planner.above_all))
            if wider <= limit and self._options.mu is not None:
                raise OptionError(f"--mu must lie above all {count} eigenvalues asked for. Raise it, or drop it.")
            if wider <= limit:
                return Ending.MISMATCH
            limit = wider
        last = math.inf
        while ending is Ending.ENOUGH:
            previous, last = last, float(np.sort(coordinator.ledger.values)[count - 1])
            if last > previous - self._margin:  # a huge cluster: its other copies are not needed
                return (yield from self._settle(last, -1))
            ending = yield from self._settle(last, 1, 2 * len(coordinator.ledger) + 64)
        return ending
