"""`density`: how many eigenvalues lie in each of some bins, which shows where to put an interval."""

import math
import numbers
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.certificate.inertia import Counter
from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.pencils import communicator_of_both, obtain_both
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options, frequencies, keywords_among, refuse_unknown
from eed_mpi.planning import costs
from eed_mpi.planning.filters import angle_of
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.routes import problem_of
from eed_mpi.results import plots
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.surveys.plain import estimate
from eed_mpi.surveys.quadrature import sampled_counts
from eed_mpi.wording import for_the_caller

_MOST_BINS = 1000
_NODES_IN_A_BIN, _STEPS = 14, (60, 800)
_SAMPLED_ROWS, _SAMPLES = 400_000, (4, 20)  # over all samples; their noise matters less the more eigenvalues there are
_DEVIATIONS, _SKEW = 2.6, 4.0  # of a 99% interval, and what a sum of few squares adds to it
_WORTH_OF_EXACTNESS, _AFFORDABLE_SECONDS = 1.0, 20.0  # times the quadrature's price; and if that is too coarse


@dataclass(frozen=True)
class Density:
    edges: Floats  # one more than the bins, in hertz if the ends were
    counts: Floats
    errors: Floats  # half-widths of 99% intervals; 0 by inertia
    method: str  # "inertia" or "stochastic"
    hertz: bool
    warnings: list[str]

    def _panel(self) -> Any:
        (panel,) = plots.panels()
        panel.stairs(self.counts, self.edges, fill=True, alpha=0.5)
        panel.errorbar((self.edges[1:] + self.edges[:-1]) / 2, self.counts, self.errors, fmt="none", ecolor="black")
        panel.set(xlabel="frequency, Hz" if self.hertz else "eigenvalue", ylabel="eigenvalues in each bin", ylim=0)
        return panel

    def _repr_png_(self) -> bytes:
        """For a notebook."""
        return plots.png(self._panel())

    def draw(self, path: str | os.PathLike[str]) -> None:
        """Write a PNG picture. Call it on one rank."""
        plots.save(self._panel(), Path(path))


def _by_inertia(problem: Problem, ends: Floats, affordable: float) -> Floats | None:
    """The counts below the ends, if all can be had in these modelled seconds. Collective."""
    way = problem.factorization.cheapest(len(ends), 0, affordable / len(ends)) if problem.stored else None
    if way is None or way.total(len(ends), 0) > affordable:
        return None
    counter, nudge = Counter(problem, Counts()), 1e-9 * np.diff(ends).min()
    counted = [counter.below(end, nudge if end > ends[0] else -nudge, way.without_pivoting) for end in ends.tolist()]
    return None if None in counted else np.array([each[1] for each in counted if each], float)


def _counts(problem: Problem, spectrum: Spectrum, ends: Floats, seed: int) -> tuple[Floats, Floats, str]:
    """Between the ends, with their errors and their method. Collective."""
    angles = np.diff([angle_of(end, *spectrum.enclosure) for end in ends])
    needed = _NODES_IN_A_BIN * math.pi / angles[angles > 0].min(initial=math.pi)
    samples = int(np.clip(_SAMPLED_ROWS / problem.dimension, *_SAMPLES))
    # Runs of different lengths have their nodes in different places, which smooths the counts.
    steps = (np.clip(needed, *_STEPS) * np.linspace(0.9, 1.1, samples)).astype(int).tolist()
    affordable = (
        _WORTH_OF_EXACTNESS * sum(steps) * costs.lanczos_step(int(problem.rows.counts.max()), problem.product_cost)
    )
    affordable = max(affordable, _AFFORDABLE_SECONDS) if needed > _NODES_IN_A_BIN * _STEPS[1] / 2 else affordable
    if (below := _by_inertia(problem, ends, affordable if problem.has_norm else math.inf)) is not None:
        return np.diff(below), np.zeros(len(ends) - 1), "inertia"
    if not problem.has_norm:
        raise MatrixError("The eigenvalues cannot be counted at every edge. Move the ends a little.")
    below, doubt = sampled_counts(problem, ends, steps, spectrum.rounding, seed).mean(axis=1)
    counts, doubt = np.diff(below), doubt[1:] + doubt[:-1]
    # With random signs, one sample of a count has a variance of at most twice that count.
    noise = _DEVIATIONS * np.sqrt(2 * (counts + doubt + 1) / samples) + _SKEW / samples
    return counts, doubt + noise, "stochastic"


def density(
    A: Any,
    *,
    lower: float | None = None,
    upper: float | None = None,
    bins: int = 20,
    mass: Any = None,
    drop_fixed: bool | None = None,
    hertz: bool = False,
    laplacian: bool = False,
    normalized: bool = False,
    symmetrize: bool = False,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    comm: Any = None,
    **unknown: Any,
) -> Density:
    """In equal bins, by default over the whole spectrum. The other keywords are those of `solve`. Collective."""
    keywords = keywords_among(locals())
    refuse_unknown(unknown, [*keywords, "bins"], "option of density,")
    if not (isinstance(bins, numbers.Integral) and 1 <= bins <= _MOST_BINS):
        raise OptionError(f"--bins is {bins!r}, but it must be a whole number from 1 to {_MOST_BINS}.")
    options = Options.from_keywords(keywords | {"upper": math.inf if upper is None else upper})
    with start_job(communicator_of_both(A, mass, comm)) as job:
        job.apply(options)
        matrix, second = obtain_both(A, options, job.comm)
        problem, request = problem_of(job, matrix, second, options, Monitor(job.comm, None, None)), Request.of(options)
        if not (problem.has_norm or request.upper < math.inf):
            raise OptionError("The mass matrix is singular, so the spectrum has no top. Give --upper U.")
        spectrum = estimate(problem, replace(request, lower=-math.inf, upper=math.inf), options.seed)[0]
        bottom, top = spectrum.enclosure if problem.has_norm else (0.0, math.inf)
        given = [frequencies(end) if hertz else end for end in (max(bottom, 0.0) if hertz else bottom, top)]
        given = [
            end if asked is None or math.isinf(asked) else asked
            for end, asked in zip(given, (lower, upper), strict=True)
        ]
        if not given[0] < given[1]:
            raise OptionError(f"There is no room for bins from {given[0]:g} to {given[1]:g}. Give --lower and --upper.")
        edges = np.linspace(given[0], given[1], bins + 1)
        ends = np.array([options.eigenvalue(edge) for edge in edges])
        # Rounding must not move a null space, or the rigid-body modes, out of the first bin.
        ends[[0, -1]] += np.array([-1, 1]) * max(4 * spectrum.rounding * problem.has_norm, 1e-6 * (ends[1] - ends[0]))
        found = problem.rows.agreed(_counts(problem, spectrum, ends, options.seed))
        return Density(edges, *found, hertz, [*map(for_the_caller, matrix.notices)])
