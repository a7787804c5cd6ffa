"""Builds the transform that the planner has designed for a window."""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import filters
from eed_mpi.planning.outcomes import Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.shifts import design_inverse
from eed_mpi.problems.problem import Problem
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.chebyshev import BandChebyshev, EdgeChebyshev
from eed_mpi.transforms.invert import Invert, TrialShifts
from eed_mpi.transforms.none import Identity


def build_transform(problem: Problem, plan: Plan, window: Window, values: Floats, errors: Floats) -> Transform | None:
    """For a window that already holds these pairs. None if its factorization fails. Collective."""
    method, spectrum, lower, upper = plan.method, plan.spectrum, window.lower, window.upper
    inherited = float(np.linalg.norm(errors))
    ratio = min(method.ratio, filters.allowed_ratio(spectrum, method.accuracy.tol, lower, upper, inherited))
    if method.transform == "none":
        return Identity(problem, 0.0 if problem.space.metric is None else spectrum.top + spectrum.scale)
    if method.transform == "invert":
        shifter = TrialShifts(
            problem, plan.accuracy_in(lower, upper), method.without_pivoting, sweeps=bool(window.ahead)
        )
        design = design_inverse(shifter, plan, window, values, ratio)
        return Invert(problem, spectrum, design) if design else None
    prices, count, (bottom, top) = plan.survey.prices, max(1.0, window.estimate), spectrum.enclosure
    variable = problem.variable(filters.poles_for(spectrum, prices, upper))
    estimates = spectrum.in_variable(variable.pole), replace(prices, product=variable.cost, least_filter=0.0)
    shared = (problem, variable, max(top, upper) - bottom)
    if math.isinf(lower):
        return EdgeChebyshev(*shared, filters.edge_filter(*estimates, variable.of(upper), count, ratio))
    ends = variable.of(max(lower, (variable.pole + bottom) / 2)), variable.of(upper)
    return BandChebyshev(*shared, filters.band_filter(*estimates, *ends, count, ratio))
