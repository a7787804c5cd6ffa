"""A cheap look at the spectrum by plain Lanczos."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import costs, surveying
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.turns import cached_property
from eed_mpi.surveys.prices import prices_of

_SLIGHT = 0.1  # of its size, by which a row may change before a glance is taken again

# An estimate, and this rank's rows of a vector from which a few steps bring back what it has learnt of the low end.
Look = tuple[Spectrum, Floats | None]


def start_from(lanczos: Lanczos, nodes: Floats, spectrum: Spectrum, request: Request) -> Floats | None:
    lower, upper = spectrum.interval_for(request)
    few = math.isinf(lower) and (request.count or spectrum.count_between(lower, upper)) <= costs.FEW_PAIRS
    return lanczos.ritz_sum(nodes <= max(upper, spectrum.bottom)) if few else None


class PlainSurvey:
    """Goes as far as the transform needs, or as "auto" needs in order to choose one. Collective throughout."""

    def __init__(
        self, problem: Problem, request: Request, seed: int, transform: str, run: Lanczos | None = None
    ) -> None:
        """It goes on with the first `run`, if there is one."""
        self._problem, self._request, self._seed, self._transform = problem, request, seed, transform
        if run is not None:
            self._lanczos, run.sign = run, problem.sign
        floor, ceiling = problem.bounds()
        self._facts: dict[str, Any] = {"floor": floor, "ceiling": ceiling, "epsilon": problem.epsilon}
        self._facts |= {
            "condition": problem.condition,
            "always_graded": problem.needs_grading,
            **problem.sizes.quantiles,
        }

    @cached_property
    def _lanczos(self) -> Lanczos:
        problem = self._problem
        lanczos = problem.lanczos(problem.rows.random(self._seed, 0))
        is_worth_keeping = costs.outweighs_a_copy(problem.product_cost, int(problem.rows.counts.max()))
        if surveying.few_pairs(self._request) and problem.space.metric is None and is_worth_keeping:
            lanczos.keep_vectors()
        return lanczos

    def _spectrum(self, run: tuple[Floats, Floats, Floats], steps: int) -> Spectrum:
        nodes, counts, residuals = run
        bottom, top = float(nodes[0]), float(nodes[-1])
        error = min(float(residuals[0]), (top - bottom) * (2 / steps) ** 2) + self._problem.survey_error * abs(bottom)
        return Spectrum(nodes, counts, residuals, error, top, max(abs(bottom), abs(top)), **self._facts)

    def spectrum_after(self, steps: int) -> Spectrum:
        return self._spectrum(self._lanczos.run_to(steps), max(steps, self._lanczos.steps))

    def _first_steps(self, has_stayed: bool) -> tuple[Floats, Floats, Floats]:
        """Those of an earlier solve will do, as long as no row has changed by more than so few steps can tell."""
        problem, setup, sizes = self._problem, self._problem.given.setup, self._problem.sizes.of_eigenvalues
        sign, earlier_sizes, _ = setup.glance if setup.glance and has_stayed else (0, sizes, None)
        if sign != problem.sign or problem.rows.first(np.abs(sizes - earlier_sizes) > _SLIGHT * sizes) is not None:
            setup.glance = problem.sign, sizes, self._lanczos.run_to(surveying.LEAST_STEPS)
        return setup.glance[-1]

    def glance(self, has_stayed: bool = False) -> Spectrum:
        """Little more than ‖A‖₂. With a singular M only the inverse shows anything, so there is no step at all.

        `has_stayed` says that the eigenvalues of a start have hardly moved.
        """
        if self._problem.has_norm:
            return replace(self._spectrum(self._first_steps(has_stayed), surveying.LEAST_STEPS), resolved=False)
        ceiling, typical = self._facts["ceiling"], self._facts["typical_row"]
        nodes, counts = np.array([0, typical or ceiling]), np.full(2, self._problem.dimension / 2)
        return Spectrum(nodes, counts, nodes[::-1], 0.0, ceiling, ceiling, resolved=False, **self._facts)

    def complete(self) -> Look:
        problem, request, transform = self._problem, self._request, self._transform
        if not problem.has_norm:
            return self.glance(), None
        lanczos, prices, is_costly = self._lanczos, prices_of(problem), problem.survey_error >= 1e-6
        steps = surveying.first_steps(request, prices, transform, is_costly or problem.needs_grading)
        steps = max(steps, lanczos.steps)
        last_bottom = float(lanczos.run_to(steps // 2)[0][0]) if lanczos.steps < steps else math.inf
        while True:
            spectrum = self.spectrum_after(steps)
            needed, settled = surveying.progress_of(spectrum, request, last_bottom)
            if lanczos.exhausted or (settled and steps >= needed):
                return spectrum, start_from(lanczos, spectrum.nodes, spectrum, request)
            more = surveying.next_steps(spectrum, request, prices, transform, is_costly, steps, needed)
            if more == steps or not problem.monitor.has_time_for((more - steps) * prices.product):
                return replace(spectrum, resolved=settled and steps >= needed / 2), None
            steps, last_bottom = more, spectrum.bottom


def estimate(problem: Problem, request: Request, seed: int) -> Look:
    """As far as a polynomial needs. Collective."""
    return PlainSurvey(problem, request, seed, "chebyshev").complete()


def lowest_eigenvalue(problem: Problem, most: float) -> float | None:
    """To ten digits of ‖A‖₂, if Lanczos gets there in so many steps. Collective."""
    if problem.survey_error > 1e-10 or not problem.has_norm:
        return None
    lanczos, steps = problem.lanczos(problem.rows.random(0, 0, 0, 3)), surveying.USUAL_STEPS
    most = problem.rows.agreed(min(surveying.MOST_STEPS, most))
    while steps <= most:
        nodes, _, residuals = lanczos.run_to(steps)
        gap = np.min(nodes[nodes > nodes[0] + residuals[0]] - nodes[0], initial=math.inf)
        if residuals[0] * min(1.0, residuals[0] / gap) <= 1e-10 * min(np.abs(nodes).max(), 1e4 * gap):
            return float(nodes[0])
        steps *= 2
    return None
