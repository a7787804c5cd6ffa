"""Finds load factors by one search on each side of 0, and words the result in them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.api.certifying import recertified
from eed_mpi.api.summary import Summary
from eed_mpi.certificate.inertia import Counter
from eed_mpi.certificate.sketch import Sketch, random_sums
from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.options import Options
from eed_mpi.planning import load_factors
from eed_mpi.planning.load_factors import reciprocal, reciprocal_radii
from eed_mpi.planning.windows import Counts
from eed_mpi.problems.gauges import Gauges
from eed_mpi.problems.problem import Problem
from eed_mpi.results.slices import SliceStore
from eed_mpi.results.vectors import Vectors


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


def _searches(problem: Problem, options: Options, furthest: float, find: Callable[[Options], Summary]) -> list[Summary]:
    """Collective."""
    parts: list[Summary] = []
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


def _vectors_of_both(problem: Problem, store: SliceStore, parts: list[Summary]) -> dict[str, Any]:
    """Or else what stands for them. Collective."""
    rows, vectors = problem.given.matrix.rows, [part.vectors for part in parts if part.vectors is not None]
    if all(part.sums is None for part in parts):
        keys = np.concatenate([each.numbers for each in vectors])
        return {"vectors": Vectors(rows, keys, np.concatenate([each.held for each in vectors]))}
    sketch, gauges = Sketch(problem, 0), Gauges(problem, store.kept_rows)
    overlaps = np.concatenate([part.overlaps for part in parts])
    for part in parts:
        sums = random_sums(problem.users.from_the_user(part.held)) if part.sums is None else part.sums
        overlaps += sketch.join(sums) / max(1, len(overlaps))
    both = {"overlaps": overlaps, "readings": np.concatenate([part.read_by(gauges) for part in parts]), "vectors": None}
    if store.folder and store.keeps_vectors:
        saved = [store.folder.in_checkpoint(each) for each in vectors]
        both["vectors"] = replace(saved[0], numbers=np.concatenate([each.numbers for each in saved]))
    return both


def _joined(problem: Problem, store: SliceStore, first: Summary, second: Summary) -> Summary:
    """With one certificate for the pairs of both. Collective."""
    later = second.with_pairs(found_order=first.count + second.pairs["found_order"])
    steps = [
        {**row, "step": row["step"] + len(first.history), "count": row["count"] + first.count} for row in second.history
    ]
    work = {name: max(first.work[name], second.work[name]) for name in ("matvecs", "factorizations")}
    both = replace(
        second,
        pairs=np.concatenate([first.pairs, later.pairs]),
        proven=first.proven and second.proven,
        warnings=list(dict.fromkeys([*second.warnings, *first.warnings])),
        tol=max(first.tol, second.tol),
        scale=max(first.scale, second.scale),
        history=[*first.history, *steps],
        windows=[*first.windows, *second.windows],
        work=second.work | work | {"resumed": first.work["resumed"] + second.work["resumed"]},
    )
    return recertified(problem, replace(both, **_vectors_of_both(problem, store, [first, second])))


def _factor_or_none(value: float | None) -> float | None:
    return -1 / value if value else None


def _in_load_factors(summary: Summary, options: Options) -> Summary:
    """The certificate's norms and shifts stay those of G x = ν K x."""
    factors, radii = reciprocal(summary.values), reciprocal_radii(summary.values, summary.radii)
    ends = (-math.inf if options.lower is None else options.lower, math.inf if options.upper is None else options.upper)
    is_positive = ends[0] >= 0  # then how many lie under the returned ones, and the least, are of the positive factors
    start = summary.spectrum_start if is_positive and (summary.spectrum_start or 0) < 0 else None
    return replace(
        summary.with_pairs(value=factors, radius=radii, residual=summary.pairs["residual"] * factors**2),
        ends=ends,
        below=summary.below if is_positive else None,
        spectrum_start=_factor_or_none(start),
        windows=[
            row | {end: _factor_or_none(row[end]) or 0.0 for end in ("lower", "upper")} for row in summary.windows
        ],
        history=[row | {"eigenvalue": _factor_or_none(row["eigenvalue"])} for row in summary.history],
    )


def find_load_factors(
    problem: Problem, options: Options, store: SliceStore, find: Callable[[Options], Summary]
) -> Summary:
    """`find` answers a request for eigenvalues ν. Collective."""
    furthest = furthest_factor(problem)
    first, *second = _searches(problem, options, furthest, find)
    result = _in_load_factors(_joined(problem, store, first, *second) if second else first, options)
    limit = f"Load factors beyond ±{furthest:g} are not looked for, since rounding in G could make them."
    if result.complete and options.count and not result.count and options.lower == 0:
        raise MatrixError(
            f"Nothing buckles under this load: no load factor lies between 0 and {furthest:g}. If the load should "
            "compress the structure, check the sign of G, which enters as K + λG. Negative factors, for the reversed "
            "load, come from an interval below 0."
        )
    if result.complete and result.count < (options.count or 0):
        return result.with_warnings(
            [f"--count is {options.count}, but there are only {result.count} load factors. {limit}"]
        )
    return result if options.count or np.isfinite(result.ends).all() else result.with_warnings([limit])
