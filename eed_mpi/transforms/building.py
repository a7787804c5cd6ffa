"""Builds the transform that a window calls for."""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.problem import Problem
from eed_mpi.planning import filters
from eed_mpi.planning.plan import Plan, Window
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.chebyshev import BandChebyshev, EdgeChebyshev
from eed_mpi.transforms.invert import invert_inside, invert_low_end
from eed_mpi.transforms.none import Identity


def _allowed_ratio(plan: Plan, window: Window, residuals: Floats) -> float:
    """Keep a transform gentle enough for vectors found under another: their errors grow by its ratio."""
    spectrum, tol = plan.setting.spectrum, plan.accuracy.tol
    ratio = min(window.ratio, filters.safe_ratio(tol, spectrum.epsilon))
    if not residuals.any():
        return ratio
    width = abs(window.span[1] - max(window.span[0], spectrum.bottom))
    return min(ratio, max(3.0, math.sqrt(tol) * width / float(np.linalg.norm(residuals))))


def build_transform(
    problem: Problem, plan: Plan, window: Window, values: Floats, residuals: Floats
) -> Transform | None:
    """For a window that already holds these pairs. None if its factorization fails. Collective."""
    spectrum, prices, (lower, upper) = plan.setting.spectrum, plan.setting.prices, window.span
    ratio, count = _allowed_ratio(plan, window, residuals), max(1.0, window.estimate)
    if window.transform == "none":
        return Identity(problem, 0.0 if problem.metric is None else spectrum.top + spectrum.scale)
    if window.transform == "chebyshev":
        variable, (bottom, top) = problem.variable(spectrum, upper), spectrum.enclosure
        estimates = spectrum.in_variable(variable.pole), replace(prices, product=variable.cost, least_filter=0.0)
        shared = (problem, variable, max(top, upper) - bottom)
        if math.isinf(lower):
            return EdgeChebyshev(*shared, filters.edge_filter(*estimates, variable.of(upper), count, ratio))
        ends = variable.of(max(lower, (variable.pole + bottom) / 2)), variable.of(upper)
        return BandChebyshev(*shared, filters.band_filter(*estimates, *ends, count, ratio))
    if math.isinf(lower):
        return invert_low_end(problem, plan, window, values, ratio)
    return invert_inside(problem, spectrum, plan.accuracy_in(window), window.span, values, ratio, plan.serial_factor)
