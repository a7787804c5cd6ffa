"""Finds load factors by one search on each side of 0, and words the result in them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.api.certifying import recertified
from eed_mpi.certificate.inertia import Counter
from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.options import Options
from eed_mpi.planning import load_factors
from eed_mpi.planning.load_factors import reciprocal, reciprocal_radii
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result

_SUMMED = ("steps", "resumed", "count")


def furthest_factor(problem: Problem) -> float:
    """Collective."""
    if not problem.stored:
        raise OptionError("--buckling needs the entries of both matrices, and an operator has only a product.")
    return load_factors.horizon(problem.sizes.quantiles["typical_row"])


def intervals(options: Options, furthest: float) -> list[tuple[float, float]]:
    lower = -math.inf if options.lower is None else options.lower
    upper = math.inf if options.upper is None else options.upper
    # An interval of the one factor 0 holds nothing, and so does this one.
    return load_factors.sides(lower, upper, furthest) or [(-math.inf, -1e30 / furthest)]


def _held(problem: Problem, ends: tuple[float, float]) -> float:
    """The eigenvalues between these ends; ∞ if they cannot be counted. Collective."""
    way = problem.factorization.cheapest(1, 0)
    with problem.monitor.uninterrupted():
        counter = Counter(problem, Counts())
        lower, upper = (counter.below(end, -1e-7 * abs(end), way.without_pivoting) if way else None for end in ends)
    return upper[1] - lower[1] if lower and upper else math.inf


def _searches(problem: Problem, options: Options, furthest: float, find: Callable[[Options], Result]) -> list[Result]:
    """Collective."""
    parts: list[Result] = []
    for lower, upper in intervals(options, furthest):
        missing = options.count and options.count - sum(part.count for part in parts)
        if missing == 0 or not all(part.complete for part in parts):
            break
        ends = {"lower": lower if math.isfinite(lower) else None, "upper": upper if math.isfinite(upper) else None}
        # A count that there are not enough factors for would run into the cluster at 0.
        is_counted = missing and missing < (problem.dimension if upper > 0 else _held(problem, (lower, upper)))
        request: dict[str, Any] = {**ends, "upper": None, "count": missing} if is_counted else {**ends, "count": None}
        parts.append(find(replace(options, buckling=None, **request)))
    return parts


def _joined(problem: Problem, first: Result, second: Result) -> Result:
    """With one certificate for the pairs of both. Collective."""
    one, other = first.summary, second.summary
    names = ("eigenvalues", "residuals", "error_radii", "at_end", "_vectors")
    arrays = {name: np.concatenate([getattr(part, name) for part in (first, second)]) for name in names}
    result = replace(second, **arrays, found_order=np.r_[first.found_order, first.count + second.found_order])
    history = [
        *first.history,
        *({**row, "step": row["step"] + one["steps"], "count": row["count"] + first.count} for row in second.history),
    ]
    summary = other | {name: one[name] + other[name] for name in (*_SUMMED, "windows")}
    summary["completeness"] = min(one["completeness"], other["completeness"], key=lambda each: each["proven"])
    summary["warnings"] = list(dict.fromkeys([*other["warnings"], *one["warnings"]]))
    summary |= {name: max(one[name], other[name]) for name in ("tol", "scale", "factorizations", "matvecs")}
    return recertified(problem, replace(result, summary=summary, history=history))


def _factor_or_none(value: float | None) -> float | None:
    return -1 / value if value else None


def _in_load_factors(result: Result, problem: Problem, options: Options) -> Result:
    """The certificate's norms and shifts stay those of G x = ν K x."""
    values, summary = result.eigenvalues, result.summary
    geometric, stiffness = problem.given.matrix, problem.given.mass
    assert stiffness is not None
    factors, radii = reciprocal(values), reciprocal_radii(values, result.error_radii)
    ends = {
        name: end if end is not None and math.isfinite(end) else None
        for name in ("lower", "upper")
        for end in [getattr(options, name)]
    }
    windows = [
        row | {end: _factor_or_none(row[end]) or 0.0 for end in ("lower", "upper")} for row in summary["windows"]
    ]
    summary = summary | ends | {"requested_count": options.count, "windows": windows}
    summary |= {"matrix": stiffness.name, "nnz": stiffness.nnz, "mass": None, "buckling": geometric.name}
    summary |= {
        "eigenvalues": factors.tolist(),
        "error_radii": radii.tolist(),
        "at_end": np.flatnonzero(result.at_end).tolist(),
    }
    # Of the positive factors: how many lie under the returned ones, and the least.
    is_positive = (ends["lower"] or 0) >= 0 and options.lower is not None
    start = summary["spectrum_start"] if is_positive and (summary["spectrum_start"] or 0) < 0 else None
    summary |= {"below": summary["below"] if is_positive else None, "spectrum_start": _factor_or_none(start)}
    history = [row | {"eigenvalue": _factor_or_none(row["eigenvalue"])} for row in result.history]
    return replace(
        result,
        summary=summary,
        eigenvalues=factors,
        error_radii=radii,
        residuals=result.residuals * factors**2,
        history=history,
    )


def find_load_factors(problem: Problem, options: Options, find: Callable[[Options], Result]) -> Result:
    """`find` answers a request for eigenvalues ν. Collective."""
    furthest = furthest_factor(problem)
    first, *second = _searches(problem, options, furthest, find)
    result = _joined(problem, first, *second) if second else first
    if elimination := problem.given.elimination:
        result = replace(result, _vectors=elimination.completed(result._vectors, result.eigenvalues))
    result = _in_load_factors(result, problem, options)
    limit = f"Load factors beyond ±{furthest:g} are not looked for, since rounding in G could make them."
    if result.complete and options.count and not result.count and options.lower == 0:
        raise MatrixError(
            f"Nothing buckles under this load: no load factor lies between 0 and {furthest:g}. If the load should "
            "compress the structure, check the sign of G, which enters as K + λG. Negative factors, for the reversed "
            "load, come from an interval below 0."
        )
    if result.complete and result.count < (options.count or 0):
        result.warnings.append(f"--count is {options.count}, but there are only {result.count} load factors. {limit}")
    elif not options.count and None in (result.summary["lower"], result.summary["upper"]):
        result.warnings.append(limit)
    return result
