"""`count`: how many eigenvalues an interval holds, and the memory that solving for them needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from eed_mpi.api import buckling as load_factors
from eed_mpi.api.conclusion import chosen_pairs, conclude
from eed_mpi.certificate import inertia, rigid_modes
from eed_mpi.deflation.memory import solve_bytes
from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.factorizations.mumps import has_mumps
from eed_mpi.matrices.pencils import communicator_of_both, obtain_both
from eed_mpi.options import Completeness, FactorLayout, Options, TransformName, keywords_among, refuse_unknown
from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import Accuracy, accuracy_for
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.routes import problem_of
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.search.findings import search
from eed_mpi.search.joining import Findings
from eed_mpi.surveys.quadrature import sampled_counts
from eed_mpi.surveys.survey import survey
from eed_mpi.transforms.invert import inverse_norm
from eed_mpi.wording import for_the_caller

_SAMPLES = 20
_STEPS = (60, 1000)
_AFFORDABLE_SECONDS = 20.0  # modelled
_MOST_SOLVED_FOR = 64  # pairs beside an end
_MOST_RIGID_MODES = 6
_FAR_OFF = 1e-3  # three solves underrate the inverse by so much only if their start has under 1e-9 of its eigenvector


class _Uncountable(Exception):
    """No factorization near an end could be trusted. Raised on every rank."""


@dataclass(frozen=True)
class Count:
    count: int
    exact: bool
    error: float  # half-width of a 99% interval, or by inertia the eigenvalues in doubt at the ends; 0 if exact
    method: str  # "inertia" or "stochastic"
    memory_bytes: int  # that a solve needs on each of these ranks, factorizations aside
    n: int
    ranks: int
    warnings: list[str]


class _End(NamedTuple):
    value: float
    slack: float  # beyond which rounding moves no eigenvalue; its sign points out of the interval
    rounding: float  # within which an eigenvalue is on the end for certain


class _ExactCount:
    """Counts by inertia. Where rounding leaves an end in doubt, the pairs beside it are solved for. Collective."""

    def __init__(self, problem: Problem, options: Options, without_pivoting: bool) -> None:
        self._problem, self._without_pivoting = problem, without_pivoting
        self._options = replace(options, groups=1, transform="auto")
        self._counter = inertia.Counter(problem, Counts())
        self.doubtful = 0  # eigenvalues that may lie on either side of an end

    def _beyond(self, end: float, slack: float) -> inertia.Counted:
        if (counted := self._counter.below(end + slack, slack, self._without_pivoting)) is None:
            raise _Uncountable
        return counted

    def _search(self, request: Request) -> Findings:
        return search(self._problem, self._options, request)

    def _is_clear(self, distance: float) -> bool:
        """Whether a few solves show no eigenvalue so near to the latest shift, which spares a second count."""
        return inverse_norm(self._problem) * distance < _FAR_OFF

    def below(self, end: float, slack: float, rounding: float) -> int:
        """The eigenvalues on the end belong to the interval."""
        moved, outer = self._beyond(end, slack)
        if self._problem.factorization.shift == moved and self._is_clear(2 * abs(moved - end)):
            return outer
        if (inner := self._beyond(end, end - moved)[1]) == outer:
            return outer
        if abs(outer - inner) <= _MOST_SOLVED_FOR:
            result = conclude(self._search(Request(end, end)))
            if result.complete and (under := result.below) is not None:
                under = under if self._problem.sign > 0 else self._problem.dimension - under - result.count
                return under + result.count if slack > 0 else under
        near = math.copysign(rounding, slack) if end else slack / 16
        (nearer, outside), inside = self._beyond(end, near), self._beyond(end, -near)[1]
        if (outside, inside) != (outer, inner) or abs(nearer - end) > 4 * abs(slack):
            self.doubtful += abs(outer - inner)
        return outside

    def unstable(self, slack: float) -> list[float]:
        """The eigenvalues below 0 that are no rigid-body modes."""
        if not (negative := self._beyond(0.0, slack)[1]):
            return []
        count = min(negative + _MOST_RIGID_MODES + 1, self._problem.dimension)
        findings = self._search(Request(count=count, from_zero_hertz=True))
        choice = chosen_pairs(findings)
        self.doubtful += negative if findings.failure else 0
        return np.sort(choice.records["value"])[: choice.unstable].tolist()


def _exact(
    problem: Problem, options: Options, request: Request, ends: list[_End], affordable: float
) -> tuple[list[int], float, list[str]] | None:
    """The counts below each end, an error bar for their difference, and warnings. Collective."""
    may_count = problem.stored and (has_mumps() or not problem.has_norm)
    cheapest = problem.factorization.cheapest(len(ends), 0, affordable) if may_count else None
    if cheapest is None or cheapest.total(1, 0) > affordable:
        return None
    counting = _ExactCount(problem, options, cheapest.without_pivoting)
    try:
        unstable = counting.unstable(ends[1][1]) if request.from_zero_hertz else []
        below = [counting.below(*end) for end in ends[: 1 if request.from_zero_hertz else 2]] + [len(unstable)]
    except _Uncountable:
        return None
    warnings = [rigid_modes.instability_warning(np.array(unstable))] if unstable else []
    if (horizon := problem.horizon) and (doubt := horizon.doubt(request.lower, request.upper)):
        warnings.append(doubt)
        counting.doubtful += 0 if horizon.is_blurred else horizon.unseen_in(request.lower, request.upper)
    return below, float(counting.doubtful), warnings


def _sampled(problem: Problem, spectrum: Spectrum, ends: list[float], seed: int) -> tuple[list[float], float]:
    """By quadrature: the counts below each end, and an error bar for their difference."""
    width = max(abs(ends[0] - spectrum.bottom), spectrum.rounding)
    steps = int(np.clip(30 * math.sqrt((spectrum.top - spectrum.bottom) / width), *_STEPS))
    if len(ends) > 1:  # in the middle of the spectrum, the nodes are evenly spread
        steps = int(
            np.clip(30 * (spectrum.top - spectrum.bottom) / max(ends[0] - ends[1], spectrum.rounding), steps, _STEPS[1])
        )
    samples, brackets = sampled_counts(problem, np.array(ends), [steps] * _SAMPLES, spectrum.rounding, seed)
    inside = samples[:, 0] - samples[:, 1:].sum(axis=1)
    return samples.mean(axis=0).tolist(), float(
        0.5 + 2.9 * inside.std(ddof=1) / math.sqrt(_SAMPLES) + brackets.sum(axis=1).mean()
    )


def _end_at(end: float, way: int, accuracy: Accuracy, spectrum: Spectrum) -> _End:
    rounding = max(accuracy.near(end, end).rounding, 16 * spectrum.epsilon * abs(end))
    return _End(end, way * (rounding + accuracy.noise), rounding)


def _count(problem: Problem, chosen: Options) -> tuple[int, float, float, bool, list[str]]:
    """The eigenvalues inside and those up to the upper end, an error bar, whether inertia served, and warnings."""
    if chosen.completeness == "inertia":
        inertia.require_counter(problem)
    affordable = {"auto": _AFFORDABLE_SECONDS, "inertia": math.inf, "probe": -1.0, "none": -1.0}[chosen.completeness]
    affordable = affordable if problem.has_norm else math.inf  # nothing but a factorization sees the spectrum
    problem.prepare_for(Request.of(chosen))
    problem, seen, _ = survey(
        problem,
        Request.of(chosen),
        replace(chosen, transform="auto" if affordable > 0 else "chebyshev", preconditioner="none"),
    )
    request, spectrum = seen.request, seen.spectrum
    lower, upper = min(request.lower, spectrum.above_all), min(request.upper, spectrum.above_all)
    accuracy = accuracy_for(spectrum, request, (lower, upper), None, False)
    # Eigenvalues on an end belong to the interval.
    sides = ((upper, 4), (0.0 if request.from_zero_hertz else lower, -4))
    ends = [_end_at(end, way, accuracy, spectrum) for end, way in sides if math.isfinite(end)]
    exact = _exact(problem, chosen, request, ends, affordable)
    if exact is None and math.isinf(affordable):
        fix = "Use more nodes" if problem.factorization.obstacle() else "Move the ends a little"
        cause = problem.factorization.obstacle() or problem.factorization.failure
        estimate = ", or drop --completeness for an estimate" if problem.has_norm else ""
        raise MatrixError(f"The eigenvalues cannot be counted: {cause}. {fix}{estimate}.")
    below, error, warnings = exact or (
        *_sampled(problem, spectrum, [end.value + end.slack for end in ends], chosen.seed),
        [],
    )
    return round(below[0] - sum(below[1:])), below[0], error, bool(exact), warnings


def count(
    A: Any,
    *,
    upper: float | None = None,
    lower: float | None = None,
    mass: Any = None,
    buckling: Any = None,
    drop_fixed: bool | None = None,
    coordinates: Any = None,
    hertz: bool = False,
    laplacian: bool = False,
    normalized: bool = False,
    symmetrize: bool = False,
    seed: int = 0,
    completeness: Completeness = "auto",
    transform: TransformName = "auto",
    factor: FactorLayout = "auto",
    ncv: int | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    comm: Any = None,
    **unknown: Any,
) -> Count:
    """Count by inertia where that is affordable, or else estimate. The keywords are those of `solve`. Collective."""
    keywords = keywords_among(locals())
    refuse_unknown(unknown, keywords, "option of count,")
    if upper is None and lower is None and buckling is None:
        raise OptionError("Counting needs an interval: --upper U, --lower L, or both.")
    chosen = Options.from_keywords(keywords)
    with start_job(communicator_of_both(A, chosen.mass, comm, chosen.buckling)) as job:
        job.apply(chosen)
        matrix, mass = obtain_both(A, chosen, job.comm)
        problem = problem_of(job, matrix, mass, chosen, Monitor(job.comm, None, None))
        requests = [chosen]
        if chosen.buckling is not None:
            sides = load_factors.intervals(chosen, load_factors.furthest_factor(problem))
            requests = [replace(chosen, buckling=None, lower=lower, upper=upper) for lower, upper in sides]
        inside, up_to, errors, exact, warnings = zip(*(_count(problem, request) for request in requests), strict=True)
        stored, error = sum(up_to if chosen.transform == "none" else inside), sum(errors)
        needed = solve_bytes(problem, stored, chosen.ncv or costs.LARGEST_BASIS, chosen.factor)
        method, notes = "inertia" if all(exact) else "stochastic", [*matrix.notices, *chain(*warnings)]
        return Count(
            sum(inside),
            not error,
            error,
            method,
            needed,
            matrix.rows.n,
            job.comm.size,
            list(map(for_the_caller, notes)),
        )
