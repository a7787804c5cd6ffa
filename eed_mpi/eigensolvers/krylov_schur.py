"""SLEPc's Krylov-Schur on the deflated operator, with our own judge of when to stop and what to take.

SLEPc counts a pair as converged only if all lower ones are, so one emerging copy of a repeated
eigenvalue would hold back all the rest. The judge sees every Ritz pair and may take any.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from eed_mpi.eigensolvers.gram_schmidt import GramSchmidt
from eed_mpi.eigensolvers.shell import HeldError, mat_shell
from eed_mpi.errors import OptionError
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.planning.outcomes import Ending
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.job import PREFIX

_GO_ON, _STOP = SLEPc.EPS.ConvergedReason.CONVERGED_ITERATING, SLEPc.EPS.ConvergedReason.CONVERGED_USER
_HEARTBEAT_STEPS, _HEARTBEAT_PRODUCTS = 32, 256
_STEPS_PER_PAIR, _LEAST_STEPS, _GROWTH = 1.3, 4, 0.2  # of a short extension; a restart costs about 4 steps
_MOST_KEPT = 0.9  # of the Ritz pairs that are not locked
_LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
# SLEPc's options for another extraction, another stopping test, a region, or a problem of another kind.
_OTHER_METHOD = re.compile(
    r"eps_(harmonic|refined|two_sided|stop_|threshold_|which_user|bse|hamiltonian|lrep|gen_indef).*|rg_.*"
)
_SWITCHED_OFF = ("0", "false", "no", "off")
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class RitzPairs:
    """The Ritz pairs at a restart: the locked ones, then the rest, the most wanted first."""

    values: Floats
    residuals: Floats
    kept: int  # how many of them the restart will keep
    full: bool  # no room is left to go on


@dataclass(frozen=True)
class Stop:
    ending: Ending
    take: Indices  # Ritz pairs to stage as candidates
    carry: Indices  # Ritz pairs whose sum starts the next run


@dataclass(frozen=True)
class RestartPolicy:
    length: int  # of the basis at a restart, locked pairs aside
    tol: float  # at which SLEPc locks a pair
    threshold: float = -np.inf  # restarts keep up to `goal` Ritz pairs below it
    goal: int = 0
    orthogonalize_once: bool = False  # whether most steps may do without a second pass
    overlap: float = 0.0  # allowed between Lanczos vectors, where that spares reading them
    # The judge sees −low·|θ| for a negative Ritz value θ and −high·θ for a positive one, so that lower is always
    # better. With one of them 0, only the other end is wanted, and the judge sees θ or −θ.
    low: float = 1.0
    high: float = 0.0
    first_look: int | None = None  # steps before the first restart, if the next ones should add only what is needed
    stride: float = 1.0  # the share of those steps to take before the next look

    @property
    def which(self) -> Any:
        if self.low and self.high:
            return SLEPc.EPS.Which.LARGEST_MAGNITUDE
        return SLEPc.EPS.Which.SMALLEST_REAL if self.low else SLEPc.EPS.Which.LARGEST_REAL

    def folded(self, values: Floats) -> Floats:
        if self.low and self.high:
            return np.minimum(self.low * values, -self.high * values)
        return values if self.low else -values


@dataclass(frozen=True)
class Callbacks:
    judge: Callable[[RitzPairs], Stop | None]  # at each restart
    stage: Callable[[int], Floats]  # gives room for so many of the vectors that the judge takes
    heartbeat: Callable[[], None]  # every few dozen steps, since restarts may lie minutes apart


def _users_options() -> dict[str, Any]:
    options = PETSc.Options().getAll().items()
    return {name.removeprefix(PREFIX).lower(): value for name, value in options if name.startswith(PREFIX)}


@contextmanager
def _blaming_options() -> Iterator[None]:
    """SLEPc finds some options unusable only once it runs."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:  # slepc4py 3.26 wraps the first in the second
        if not (names := _users_options()):
            raise
        detail, given = str(error.__cause__ or error).strip().splitlines()[-1], " ".join(f"-{name}" for name in names)
        raise OptionError(f"SLEPc refused one of its options ({given}): {detail}. Fix or drop it.") from None


class KrylovSchur:
    def __init__(self, problem: Problem, product: Callable[[Floats, Floats], None]) -> None:
        """For the operator that has this product, and is symmetric in the problem's inner product. Collective."""
        self._problem, self._product, self._held, self.basis = problem, product, HeldError(problem.job.team), 0
        self._shell = mat_shell(problem.rows, self._step, self._held)
        self._metric = problem.space.metric and mat_shell(problem.rows, self._weigh, self._held)
        self._start = self._shell.createVecRight()
        self._eps = eps = SLEPc.EPS().create(problem.rows.comm)
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(self._shell, self._metric)
        eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        self._vectors, self._dense = eps.getBV(), eps.getDS()
        self._vectors.setType("mat")  # before SLEPc 3.20, the default overflows once n·(ncv + 1) passes 2³¹
        self._dense.setParallel(SLEPc.DS.ParallelType.SYNCHRONIZED)
        eps.setStoppingTest(self._at_restart)
        self.gram_schmidt = GramSchmidt(self._vectors, problem)
        self.restarts = self.probe_products = self._earlier_restarts = 0
        self.largest_basis = _LARGEST_INDEX // int(problem.rows.counts.max()) - 1  # one rank's part must be indexable

    def read_options(self) -> None:
        """Let PETSc's options in, except those that would change the method. Collective."""
        for name, value in _users_options().items():
            if _OTHER_METHOD.fullmatch(name) and str(value).lower() not in _SWITCHED_OFF:
                raise OptionError(f"-{name} would change the method, which is Hermitian Krylov-Schur. Drop it.")
        eps = self._eps
        generalized = self._metric is not None
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP if generalized else SLEPc.EPS.ProblemType.HEP)
        with _blaming_options():
            eps.setFromOptions()
        spectral = eps.getST()
        plain = spectral.getType() in (None, "shift") and not spectral.getShift()
        if generalized:
            self._use_metric_only(spectral)
        spectral.destroy()
        if eps.getType() != "krylovschur" or not plain or not eps.isHermitian() or not eps.getKrylovSchurLocking():
            raise OptionError(
                "The eigensolver is locking Krylov-Schur on a symmetric operator. Drop the -eps or -st option "
                "that changes that, and use --transform."
            )
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)

    def forget(self) -> None:
        """The next run is the same as if it were the first."""
        self.basis, self._earlier_restarts, self._problem.space.direction = 0, self.restarts, 1

    def _use_metric_only(self, spectral: Any) -> None:
        """SLEPc would apply M⁻¹ after the shell. With no solver for that, M is only its inner product."""
        solver = spectral.getKSP()
        solver.setType("preonly")
        preconditioner = solver.getPC()
        preconditioner.setType("none")
        for item in (preconditioner, solver):
            item.destroy()
        self._eps.setPurify(False)
        self._vectors.setDefiniteTolerance(1e300)  # a square below 0 is a breakdown, which SLEPc recovers from

    def run(self, start: Floats, basis: int, policy: RestartPolicy, callbacks: Callbacks) -> tuple[Stop, Floats | None]:
        """Restart until the judge stops the run. Collective.

        Stages the vectors that it takes, and returns the sum of those that it carries.
        """
        # SLEPc takes a basis of one vector only for a matrix of one row.
        eps, least = self._eps, min(2, self._problem.rows.n)
        self.basis = max(least, min(basis, self._problem.dimension, self.largest_basis))
        self._callbacks, self._policy, self._carried, self._kept = callbacks, policy, None, 0
        self._stop = Stop(Ending.STALLED, np.empty(0, int), np.empty(0, int))
        self._start.array[:] = start
        self._steps, self._last_beat = 0, self._problem.work_done
        eps.setDimensions(max(1, self.basis - 1), self.basis, min(policy.first_look or policy.length, self.basis))
        eps.setWhichEigenpairs(policy.which)
        eps.setTolerances(policy.tol, 2**31 - 1)
        eps.setInitialSpace([self._start])
        with _blaming_options():
            eps.setUp()
        with self._basis(self.basis) as memory:
            pass
        with (
            self._held.raised_afterwards(),
            self.gram_schmidt.during_run(memory, once=policy.orthogonalize_once, overlap=policy.overlap),
            _blaming_options(),
        ):
            eps.solve()
        if len(self._stop.take):
            # SLEPc has formed the pairs that it counts as converged; the callback formed the others.
            staged, converged = callbacks.stage(len(self._stop.take)), eps.getConverged()
            with self._basis(max(converged, 1)) as formed:
                for place, column in enumerate(self._stop.take):
                    if column < converged:
                        staged[place] = formed[column]
        return self._stop, self._carried

    def _step(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._steps += 1
        if self._steps % _HEARTBEAT_STEPS == 0 or self._problem.work_done > self._last_beat + _HEARTBEAT_PRODUCTS:
            self._last_beat = self._problem.work_done
            self._callbacks.heartbeat()
            self._problem.monitor.refuse_overtime()
        self.gram_schmidt.before_step(vector := x.array_r)
        self._product(vector, product := y.array)
        self.gram_schmidt.after_step(vector, product)

    def _weigh(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._problem.space.metric is not None
        np.copyto(y.array, self._problem.space.metric(x.array_r))
        self.gram_schmidt.note_metric_product(y)

    @contextmanager
    def _basis(self, columns: int) -> Iterator[Floats]:
        active = self._vectors.getActiveColumns()
        self._vectors.setActiveColumns(0, columns)
        matrix = self._vectors.getMat()
        yield matrix.getDenseArray().T if self._problem.rows.size else np.empty((columns, 0))
        self._vectors.restoreMat(matrix)
        self._vectors.setActiveColumns(*active)

    def _projected(self, which: Any) -> Floats:
        matrix = self._dense.getMat(which)
        array = matrix.getDenseArray().copy()
        self._dense.restoreMat(which, matrix)
        return array

    def _at_restart(self, _eps: Any, _restarts: int, _most: int, converged: int, _wanted: int) -> Any:
        try:
            return _STOP if self._held.error is not None or self._consult(converged) else _GO_ON
        except BaseException as error:
            self._held.hold(error)
            return _STOP

    def _share_to_keep(self, values: Floats, converged: int) -> float:
        """The wanted Ritz pairs and a varying part of the rest; a fixed part is three times slower on clusters."""
        wanted = max(0, min(int((values <= self._policy.threshold).sum()), self._policy.goal) - converged)
        rest = (0.3 + 0.5 * ((self.restarts - self._earlier_restarts) * _GOLDEN_RATIO % 1)) * (
            len(values) - converged - wanted
        )
        return min(_MOST_KEPT, max(0.1, (wanted + rest) / max(1, len(values) - converged)))

    def _steps_to_add(self, values: Floats, residuals: Floats) -> int:
        """About what the pairs in sight still need. The steps so far show how slowly they come."""
        policy, inside = self._policy, values <= self._policy.threshold
        wanted, ready = min(int(inside.sum()), policy.goal), int((inside & (residuals <= policy.tol)).sum())
        likely = _STEPS_PER_PAIR * max(1, wanted - ready) + _GROWTH * max(0, self._steps - wanted)
        return _LEAST_STEPS + int(policy.stride * likely)

    def _plan_restart(self, values: Floats, residuals: Floats, converged: int) -> None:
        """While the basis has room, keep nearly all and look again soon. Then restart in earnest."""
        unlocked, share, length = len(values) - converged, self._share_to_keep(values, converged), self._policy.length
        if self._policy.first_look is not None:
            added = self._steps_to_add(values, residuals)
            fitting = min(_MOST_KEPT, (self.basis - converged - added) / max(1, unlocked))
            if fitting >= share:
                share, length = fitting, max(1, int(unlocked * fitting)) + added
            length = max(length, int(unlocked * share) + _LEAST_STEPS)
            self._eps.setDimensions(max(1, self.basis - 1), self.basis, min(length, self.basis))
        self._eps.setKrylovSchurRestart(share)
        self._kept = converged + max(1, int(unlocked * share))

    def _consult(self, converged: int) -> bool:
        size, locked, _, _ = self._dense.getDimensions()
        self.restarts += 1
        # In this compact form, the diagonal holds the Ritz values and the extra row their residuals.
        values, residuals = self._projected(SLEPc.DS.MatType.T)[:size, :2].T
        values = self._policy.folded(values)
        self._plan_restart(values, residuals := np.abs(residuals), converged)
        self.gram_schmidt.restart(self._kept)
        stop = self._callbacks.judge(RitzPairs(values, residuals, self._kept, converged >= self.basis - 2))
        if stop is None:
            return False
        self._stop = stop
        rotation = self._projected(SLEPc.DS.MatType.Q)[:size, :size]
        rotation[:locked], rotation[:, :locked] = 0, np.eye(size, locked)
        late = stop.take >= converged
        with self._basis(size) as basis:
            staged = self._callbacks.stage(len(stop.take))
            np.matmul(rotation[locked:, stop.take[late]].T, basis[locked:], out=staged[len(late) - late.sum() :])
            if len(stop.carry):
                self._carried = rotation[:, stop.carry].sum(axis=1) @ basis
        return True

    def close(self) -> None:
        """Collective."""
        if not self._eps:
            return
        self._eps.setStoppingTest(None)
        vars(self).pop("_callbacks", None)  # they refer to our owner, and the cycle would hold V̂
        self._held.error = None
        for item in (self._vectors, self._dense, self._eps, self._start, self._shell, self._metric):
            if item is not None:
                item.destroy()
