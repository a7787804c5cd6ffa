"""Answers a call to `eigsh`: checks SciPy's arguments, sets up the problem that they mean, and runs its solves."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import ArpackNoConvergence, aslinearoperator

from eed_mpi.api.answer import find_pairs
from eed_mpi.api.solve import checked_options, progress_callback
from eed_mpi.api.summary import Summary, as_result
from eed_mpi.api.which import MODES, WHICH, Pair, Ranking, choose, takes_all
from eed_mpi.deflation.refinement import ritz_vectors
from eed_mpi.errors import IncompleteError, MatrixError, OptionError
from eed_mpi.matrices.matrix import MatrixFree
from eed_mpi.matrices.pencils import communicator_of_both, obtain_both, on_one_layout
from eed_mpi.matrices.rows import Rows
from eed_mpi.matrices.scaling import combined, product_of
from eed_mpi.matrices.sources import obtain
from eed_mpi.options import EPSILON, Options
from eed_mpi.planning.accuracy import USUAL_TOL
from eed_mpi.planning.costs import LARGEST_BASIS
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.given import Form
from eed_mpi.problems.mass import IndefiniteMass
from eed_mpi.problems.pencil import Pencil
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.routes import problem_for, problem_of
from eed_mpi.problems.transformed import Transformed
from eed_mpi.results.result import Result
from eed_mpi.results.saved import Block, SavedPairs, blocks_of
from eed_mpi.results.slices import SliceStore
from eed_mpi.results.vectors import Vectors
from eed_mpi.runtime.job import Job, start_job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.surveys.first_run import farthest_first
from eed_mpi.surveys.plain import estimate

_FULL_PRECISION = 1e-11  # as the loosest automatic tolerance: residuals end far below it, and values are exact
_WITH_MASS_OPERATOR = 1e-13  # M⁻¹ is then a polynomial, and residuals end just below the tolerance
_ROUGHEST_INVERSE = 1e-6  # the tolerance that the errors of OPinv may force, as those of a direct solver can
_PURE = 1e-13  # a drift with which K still leaves small residuals
_LEAST_BASIS = 24  # ARPACK gets by with fewer, but does not look for the copies of a cluster
_SAYING_WHAT_TO_FIND = (
    "upper",
    "lower",
    "count",
    "near",
    "largest",
    "mass",
    "buckling",
    "start",
    "hertz",
    "out",
    "resume",
    "overwrite",
    "vectors",
    "rows",
)


class NoConvergence(IncompleteError, ArpackNoConvergence):
    """Holds `eigenvalues` and `eigenvectors` as SciPy's does, and the `result` of the solve that fell short."""


def no_convergence(count: int, result: Result, values: Any, vectors: Any) -> NoConvergence:
    error = NoConvergence(
        f"No convergence: the {count} eigenpairs were not all found. {result.warnings[0]}", values, vectors
    )
    error.result = result
    return error


class _FellShort(Exception):
    """Carries an incomplete result out of the choice of pairs."""


@dataclass(frozen=True)
class Call:
    A: Any
    k: Any
    M: Any
    sigma: Any
    which: str
    v0: Any
    ncv: Any
    maxiter: Any
    tol: Any
    Minv: Any
    OPinv: Any
    mode: str
    rng: Any
    options: dict[str, Any]

    def __post_init__(self) -> None:
        def is_count(value: Any, least: float) -> bool:
            return isinstance(value, numbers.Real) and float(value) >= least and float(value).is_integer()

        shifted = self.sigma is not None
        for holds, fault in (
            (is_count(self.k, 1), f"k is {self.k!r}, but it must be a whole number above 0."),
            (self.which in WHICH, f"which is {self.which!r}, but it must be one of {', '.join(WHICH)}."),
            (self.mode in MODES or not shifted, f"mode is {self.mode!r}, but it must be one of {', '.join(MODES)}."),
            (
                not shifted or (np.ndim(self.sigma) == 0 and np.isreal(self.sigma) and np.isfinite(self.sigma)),
                "sigma must be a finite real number.",
            ),
            (
                self.maxiter is None or is_count(self.maxiter, 1),
                f"maxiter is {self.maxiter!r}, but it must be positive.",
            ),
            (self.Minv is None or (self.M is not None and not shifted), "Minv goes with M and without sigma. Drop it."),
            (self.OPinv is None or shifted, "OPinv is the inverse of A − sigma·M, so it needs sigma."),
            (
                not self.options.keys() & set(_SAYING_WHAT_TO_FIND),
                "eigsh says what to find by k, which and sigma, and stores nothing. Use solve.",
            ),
        ):
            if not holds:
                raise OptionError(fault)
        if (
            self.ncv is not None
            and not is_count(self.ncv, self.k + 1)
            and self.k < getattr(self.A, "shape", [math.inf])[0]
        ):
            raise OptionError(f"ncv is {self.ncv!r}, but it must be a whole number above k, which is {self.k}.")

    @property
    def is_single(self) -> bool:
        return getattr(self.A, "dtype", None) in (np.float32, np.complex64)

    @property
    def most_steps(self) -> float:
        """One of ARPACK's iterations is at most a basis of Lanczos steps."""
        return (self.maxiter or math.inf) * (self.ncv or max(2 * self.k + 1, 20))

    @property
    def rough_tol(self) -> float | None:
        """By which an operator's symmetry is judged."""
        return min(float(self.tol), 0.1) if self.tol > USUAL_TOL else None

    def loosest_tol(self, full_precision: float) -> float:
        if self.tol > 0:
            return min(USUAL_TOL, max(self.tol / 10, _FULL_PRECISION / 100))
        return USUAL_TOL if self.is_single else full_precision


def _has_one_scale(summary: Summary) -> bool:
    """Otherwise rounding beside the largest value would spoil the small ones."""
    anorm = summary.anorm
    return anorm is not None and summary.scale >= anorm and summary.radii.min() >= EPSILON * anorm


def _diagonalized(problem: Problem, summary: Summary) -> Summary:
    """Rayleigh-Ritz on a whole set of eigenvectors leaves only rounding in their residuals. Collective."""
    vectors = ritz_vectors(problem, problem.users.from_the_user(summary.held))
    values = problem.rows.agreed(problem.fill_residuals(vectors, np.empty_like(vectors)))
    return summary.with_pairs(value=values).with_vectors(problem, vectors)


class _Finder:
    def __init__(self, problem: Problem, options: Options, call: Call) -> None:
        self._problem, self._options, self._call, self.dimension = problem, options, call, problem.dimension
        self._hints: list[Block] = []
        if call.v0 is not None:
            rows, start = problem.given.matrix.rows, np.ravel(call.v0)
            if len(start) != (n := rows.n):
                raise OptionError(f"v0 has {len(start)} entries, but the matrix has {n} rows.")
            start = start if problem.is_complex else start.real
            self._hints = blocks_of(Vectors.in_memory(Rows.even(MPI.COMM_SELF, n), start[None]))

    def glance(self, centre: float, count: int) -> Spectrum:
        """Collective."""
        problem, options = self._problem, self._options
        return farthest_first(problem, options, centre, count) or estimate(problem, Request(), options.seed)[0]

    def find(self, request: Request) -> list[Pair]:
        """Collective."""
        problem, is_whole = self._problem, request == Request()
        by_products = isinstance(problem, Pencil) and not problem.stored
        tol = self._call.loosest_tol(_WITH_MASS_OPERATOR if by_products and not is_whole else _FULL_PRECISION)
        request = replace(request, loosest_tol=tol, relative_tol=0.0 if problem.stored else float(self._call.tol))
        result = find_pairs(problem, self._options, request, SliceStore(SavedPairs(self._hints)))
        if isinstance(problem, Transformed) and result.count:
            vectors = problem.users.from_the_user(result.held)
            if not problem.drift(vectors, result.values) <= max(self._call.tol, _PURE):
                result = result.with_vectors(problem, problem.purified(vectors))
        if result.count == problem.dimension and problem.space.metric is not None and _has_one_scale(result):
            result = _diagonalized(problem, result)
        pairs = [Pair(value, result, column) for column, value in enumerate(result.values.tolist())]
        if not result.complete:
            raise _FellShort(as_result(result, problem, self._options), pairs)
        return pairs


def _generator(rng: Any) -> np.random.Generator:
    return np.random.default_rng(rng.randint(2**31) if isinstance(rng, np.random.RandomState) else rng)


@contextmanager
def _job(call: Call) -> Iterator[tuple[Job, Options, Monitor]]:
    given = dict(call.options)
    progress = given.pop("progress", None)
    with start_job(communicator_of_both(call.A, call.M, given.pop("comm", None))) as job:
        if call.rng is not None:
            given["seed"] = job.comm.bcast(int(_generator(call.rng).integers(2**31)))
        basis = call.ncv and max(_LEAST_BASIS, int(call.ncv))
        basis = max(4, int(call.most_steps)) if call.most_steps < (basis or LARGEST_BASIS) else basis
        options = checked_options(job, {"drop_fixed": False, **given, "count": 1, "ncv": basis})
        job.apply(options)
        yield job, options, Monitor(job.comm, options.max_seconds, progress_callback(job, progress), call.most_steps)


def _through_opinv(call: Call, ranking: Ranking, job: Job, monitor: Monitor) -> Problem:
    """With the operator whose eigenvalues are those that `which` speaks of. Collective."""
    inverse = obtain(aslinearoperator(call.OPinv), job.comm, tol=max(call.tol, _ROUGHEST_INVERSE))
    if (metric := call.A if call.mode == "buckling" and call.sigma else call.M) is None:
        unit = MatrixFree(inverse.rows, lambda x, out: np.copyto(out, x), "")
        shifted = combined(ranking.slope, inverse, ranking.offset, unit) if ranking.offset else inverse
        return problem_for(job, shifted, None, monitor)
    inverse, mass = on_one_layout(inverse, obtain(metric, job.comm))
    line = (0.0, 1.0) if metric is call.A else (ranking.offset, ranking.slope)
    return Transformed(job, product_of(inverse), mass, line, monitor)


def _set_up(call: Call, job: Job, options: Options, monitor: Monitor) -> tuple[Problem, Ranking, Callable[[Any], Any]]:
    """The problem to solve, what `which` ranks its eigenvalues by, and how they give the caller's. Collective."""
    sigma = None if call.sigma is None else float(np.real(call.sigma))
    ranking = Ranking.of(sigma, call.mode)

    def pencil(matrix: Any, mass: Any) -> Problem:
        first, second = obtain_both(matrix, replace(options, mass=mass, tol=options.tol or call.rough_tol), job.comm)
        inverse = (
            None
            if call.Minv is None or not isinstance(second, MatrixFree)
            else obtain(aslinearoperator(call.Minv), job.comm)
        )
        return problem_for(job, first, second, monitor, inverse, Form(drops_fixed=bool(options.drop_fixed)))

    # With entries, our own factorization serves better than the caller's, since it counts.
    is_needed = any(hasattr(part, "matvec") for part in (call.A, call.M))
    if call.OPinv is not None and is_needed and not takes_all(call.OPinv.shape[0], call.k):
        with suppress(MatrixError):  # as when an iterative solver is too rough to be symmetric
            problem = _through_opinv(call, ranking, job, monitor)
            return problem, Ranking(), lambda ranks: sigma + ranking.slope / (ranks - ranking.offset)
    try:
        return pencil(call.A, call.M), ranking, lambda values: values
    except IndefiniteMass:
        if not (sigma and call.mode == "buckling"):
            raise
    # SciPy's M is −G, so its eigenvalues are 1/ν. Their rank λ/(λ − σ) is −(1/σ)/(ν − 1/σ).
    buckling = replace(options, buckling=call.M)
    problem = problem_of(job, *obtain_both(call.A, buckling, job.comm), buckling, monitor)
    return problem, Ranking(1 / sigma, 0.0, -1 / sigma), lambda inverses: 1 / inverses


def eigenpairs(call: Call) -> tuple[Any, Callable[[], Any]]:
    """The values in ascending order, and a function that gathers their vectors. Collective, and so is that."""
    with _job(call) as (job, options, monitor):
        problem, ranking, as_asked = _set_up(call, job, options, monitor)
        problem.prepare_for(Request(count=int(call.k)))
        count, short = min(int(call.k), problem.dimension), None
        try:
            pairs = choose(_Finder(problem, options, call), count, call.which, ranking)
        except _FellShort as stop:
            short, pairs = stop.args[0], stop.args[1][:count]
        values = as_asked(np.array([pair.value for pair in pairs]))
        order = np.argsort(values, kind="stable")
        is_complex = problem.is_complex or any(
            np.dtype(getattr(part, "dtype", None)).kind == "c" for part in (call.A, call.M)
        )
        dtype = np.result_type(np.float32 if call.is_single else np.float64, np.complex64 if is_complex else np.float32)
        rows = problem.given.matrix.rows
        has_length_in_a = problem.given.form.is_buckling or (isinstance(problem, Transformed) and bool(call.sigma))
        local = np.array([pairs[place].summary.held[pairs[place].column] for place in order])
        if call.sigma is not None and call.mode == "buckling" and not has_length_in_a:
            sizes = np.abs(values[order])  # as SciPy does, they get unit length in A rather than in M
            local = (local.T / np.sqrt(np.where(sizes > 0, sizes, 1.0))).T
    rows = rows.on(communicator_of_both(call.A, call.M, call.options.get("comm")))

    def vectors() -> Any:
        return rows.picked(local.reshape(len(local), rows.size).astype(dtype), slice(None)).T

    values = values[order].astype(np.finfo(dtype).dtype)
    if short is not None:
        raise no_convergence(count, short, values, vectors())
    if len(values) < call.k:
        warnings.warn(f"k is {call.k}, but there are only {len(values)} eigenvalues.", RuntimeWarning, stacklevel=3)
    return values, vectors
