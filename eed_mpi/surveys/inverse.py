"""A look at the spectrum by Lanczos with (A − sI)⁻¹, where a plain run cannot see into the interval."""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.planning import shifts, surveying
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.lanczos import Lanczos
from eed_mpi.problems.problem import Problem
from eed_mpi.surveys.plain import Look, start_from
from eed_mpi.transforms.invert import TrialShifts

_ROUGH_SOLVE = 1e-9  # backward error


def inverse_view(problem: Problem, plan: Plan) -> Look:
    """The eigenvalues around a shift near the interval. Collective."""
    request, serial, factorization = plan.request, plan.method.serial, problem.factorization
    at_low_end, start = request.count is None or plan.spectrum.nothing_below(request.lower) > request.is_centred, None

    def look(spectrum: Spectrum) -> Spectrum:
        nonlocal start
        if not factorization.invert_at(factorization.shift, serial, _ROUGH_SOLVE, checked=False):
            return spectrum
        problem.prepare_to_invert()
        lanczos = Lanczos(
            problem.rows, problem.invert, problem.random(0), problem.dimension, problem.epsilon, problem.space.metric
        )
        if at_low_end:
            lanczos.keep_vectors(reorthogonalize=spectrum.graded and request.count is not None)
        values, counts, residuals = lanczos.run_to(surveying.steps_with_inverse(spectrum, request))
        seen = (values if at_low_end else np.abs(values)) > 1e3 * problem.epsilon * np.abs(values).max()
        nodes = np.full(len(seen), math.inf)
        nodes[seen] = np.clip(factorization.shift + 1 / values[seen], spectrum.below_all, spectrum.top)
        order = np.argsort(nodes, kind="stable")[: seen.sum()]
        view = replace(
            spectrum,
            nodes=nodes[order],
            counts=counts[order],
            errors=residuals[order] / values[order] ** 2,
            bottom_error=0.0,
            resolved=True,
            interlaces=lanczos.is_orthogonal,
        )
        start = start_from(lanczos, nodes, view, request) if at_low_end else None
        return view

    shifter = TrialShifts(problem, plan.method.accuracy, serial)
    if at_low_end:
        return shifts.view_of_the_low_end(shifter, plan.spectrum, request, look), start
    return shifts.view_inside(shifter, plan, look), None
