"""`count`: how many eigenvalues an interval holds, and the memory that solving for them needs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.api.memory import solve_bytes
from eed_mpi.certificate import inertia
from eed_mpi.errors import OptionError
from eed_mpi.matrices.sources import communicator, obtain
from eed_mpi.options import Options
from eed_mpi.planning import costs
from eed_mpi.planning.choice import Planner
from eed_mpi.planning.spectrum import Lanczos
from eed_mpi.runtime.job import start_job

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


def _exact(planner: Planner, ends: list[float]) -> list[int] | None:
    assert planner.pricing.mumps is not None
    counted = [inertia.count_below(planner.pricing.mumps, end, planner.spectrum.rounding) for end in ends]
    return None if None in counted else [pair[1] for pair in counted if pair]


def _sampled(planner: Planner, ends: list[float], seed: int) -> tuple[list[float], float]:
    """Stochastic Lanczos quadrature: the counts below each end, and an error bar for their difference."""
    rows, spectrum = planner.operator.rows, planner.spectrum
    steps = int(
        np.clip(30 * math.sqrt((spectrum.top - spectrum.bottom) / max(planner.width, spectrum.rounding)), *_STEPS)
    )
    samples, brackets = np.zeros((_SAMPLES, len(ends))), np.zeros(_SAMPLES)
    for number in range(_SAMPLES):
        signs = np.copysign(1.0, rows.random(seed, 0, number + 1))
        nodes, counts, residuals = Lanczos(rows, planner.operator.multiply, signs).run_to(steps)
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
    if chosen.upper is None:
        raise OptionError("Counting needs --upper U.")
    with start_job(communicator(A, comm)) as job:
        matrix = obtain(A, job.comm, chosen.laplacian, chosen.symmetrize)
        if chosen.completeness == "inertia":
            inertia.require_counter(matrix)
        planner = Planner(job, matrix, chosen)
        slack = 4 * planner.spectrum.rounding  # eigenvalues on an end belong to the interval
        ends = [planner.limit + slack]
        if chosen.lower is not None and math.isfinite(chosen.lower):
            ends.append(min(chosen.lower, planner.limit) - slack)
        affordable = {"auto": _AFFORDABLE_SECONDS, "inertia": 1e300, "probe": -1.0}[chosen.completeness]
        exact = _exact(planner, ends) if planner.pricing.factor_cost(affordable) <= affordable else None
        below, error = (exact, 0.0) if exact else _sampled(planner, ends, chosen.seed)
        memory = solve_bytes(matrix, below[0], chosen.ncv or costs.LARGEST_BASIS, chosen.factor)
        method, inside = "inertia" if exact else "stochastic", round(below[0] - sum(below[1:]))
        return Count(inside, bool(exact), error, method, memory, matrix.rows.n, job.comm.size, matrix.notices)
