"""`count`: how many eigenvalues an interval holds, and the memory that solving for them needs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.certificate import inertia
from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.pencils import communicator_of_both, obtain_both
from eed_mpi.operators.ldl import has_mumps
from eed_mpi.operators.problem import Problem
from eed_mpi.operators.routes import problem_for
from eed_mpi.operators.survey import survey
from eed_mpi.options import Options
from eed_mpi.planning import costs
from eed_mpi.planning.accuracy import accuracy_for
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.runtime.job import petsc_options, start_job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.search.memory import solve_bytes

_SAMPLES = 20
_STEPS = (60, 1000)
_AFFORDABLE_SECONDS = 20.0  # modelled


@dataclass(frozen=True)
class Count:
    count: int
    exact: bool
    error: float  # half-width of a 99% interval; 0 if exact
    method: str  # "inertia" or "stochastic"
    memory_bytes: int  # that a solve needs on each of these ranks, factorizations aside
    n: int
    ranks: int
    warnings: list[str]


def _exact(problem: Problem, ends: list[tuple[float, float]], affordable: float) -> list[int] | None:
    """The counts below each end, which moves by its slack off any eigenvalue that it hits. Collective."""
    ways = problem.factorization.prices(affordable) if problem.stored and (has_mumps() or not problem.has_norm) else ()
    cheapest = min(ways, key=lambda way: way.total(len(ends), 0), default=None)
    if cheapest is None or cheapest.total(1, 0) > affordable:
        return None
    counter = inertia.Counter(problem)
    counted = [counter.below(end + slack, slack, cheapest.serial) for end, slack in ends]
    return None if None in counted else [pair[1] for pair in counted if pair]


def _sampled(problem: Problem, spectrum: Spectrum, ends: list[float], seed: int) -> tuple[list[float], float]:
    """Stochastic Lanczos quadrature: the counts below each end, and an error bar for their difference."""
    rows, width = problem.rows, max(abs(ends[0] - spectrum.bottom), spectrum.rounding)
    steps = int(np.clip(30 * math.sqrt((spectrum.top - spectrum.bottom) / width), *_STEPS))
    if len(ends) > 1:  # in the middle of the spectrum, the nodes are evenly spread
        steps = int(
            np.clip(30 * (spectrum.top - spectrum.bottom) / max(ends[0] - ends[1], spectrum.rounding), steps, _STEPS[1])
        )
    samples, brackets = np.zeros((_SAMPLES, len(ends))), np.zeros(_SAMPLES)
    for number in range(_SAMPLES):
        signs = np.copysign(1.0, rows.random(seed, 0, number + 1))
        nodes, counts, residuals = problem.lanczos(signs, accurate=True).run_to(steps)
        for place, end in enumerate(ends):
            samples[number, place] = counts[nodes <= end].sum()
            # The true share lies within the weights of the nodes on either side (Chebyshev, Markov, Stieltjes).
            beside = slice(max(0, np.searchsorted(nodes, end) - 1), np.searchsorted(nodes, end) + 1)
            brackets[number] += (counts * (residuals > spectrum.rounding))[beside].max()
    inside = samples[:, 0] - samples[:, 1:].sum(axis=1)
    return samples.mean(axis=0).tolist(), float(0.5 + 2.9 * inside.std(ddof=1) / math.sqrt(_SAMPLES) + brackets.mean())


def count(A: Any, *, comm: Any = None, **options: Any) -> Count:
    """Count by inertia where that is affordable, or else estimate. Takes the options of `solve`. Collective."""
    chosen = Options.from_keywords(options)
    if chosen.count is not None:
        raise OptionError("Counting needs an interval: --upper U, --lower L, or both.")
    with start_job(communicator_of_both(A, chosen.mass, comm)) as job:
        job.cleanup.enter_context(petsc_options(chosen.petsc_options))
        matrix, mass = obtain_both(A, chosen, job.comm)
        problem = problem_for(job, matrix, mass, Monitor(job.comm, None, None))
        if chosen.completeness == "inertia":
            inertia.require_counter(problem)
        affordable = {"auto": _AFFORDABLE_SECONDS, "inertia": math.inf, "probe": -1.0}[chosen.completeness]
        affordable = affordable if problem.has_norm else math.inf  # nothing but a factorization sees the spectrum
        problem, request, spectrum = survey(problem, Request.of(chosen), chosen.seed, problem.stored and affordable > 0)
        lower, upper = min(request.lower, spectrum.above_all), min(request.upper, spectrum.above_all)
        accuracy = accuracy_for(spectrum, request, None, False)
        # Eigenvalues on an end belong to the interval.
        sides = [(end, way) for end, way in ((upper, 4), (lower, -4)) if math.isfinite(end)]
        ends = [
            (end, way * max(accuracy.near(end, end).rounding, 16 * spectrum.epsilon * abs(end))) for end, way in sides
        ]
        exact = _exact(problem, ends, affordable)
        if exact is None and not problem.has_norm:
            raise MatrixError(
                f"The eigenvalues cannot be counted: {problem.factorization.failure}. Move the ends a little."
            )
        below, error = (exact, 0.0) if exact else _sampled(problem, spectrum, [sum(end) for end in ends], chosen.seed)
        method, inside = "inertia" if exact else "stochastic", round(below[0] - sum(below[1:]))
        stored = below[0] if chosen.transform == "none" else inside
        memory = solve_bytes(matrix, stored, chosen.ncv or costs.LARGEST_BASIS, chosen.factor)
        return Count(inside, bool(exact), error, method, memory, matrix.rows.n, job.comm.size, matrix.notices)
