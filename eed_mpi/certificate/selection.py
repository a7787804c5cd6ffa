"""Chooses the pairs to return from all that a search found, after a closer look at those in doubt."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.certificate import ends, rigid_modes
from eed_mpi.certificate.sharpening import sharpen
from eed_mpi.deflation.basis import Shelf
from eed_mpi.planning.outcomes import History
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem


@dataclass(frozen=True)
class Chosen:
    records: Any  # of all pairs in the order of deflation, with their sharpest radii
    selection: ends.Selection
    request: Request  # with 0 as its lower end, if unstable modes are left out
    unstable: int
    warnings: list[str]


def look_closer(
    problem: Problem, request: Request, shelf: Shelf, records: Any, settled: History | None, first: int = 0
) -> None:
    """Note in the records from the `first` on what `choose_pairs` needs of their vectors. Collective."""
    own = records[first:]
    own["sharp_radius"], own["sharp_rounding"] = own["radius"], own["rounding"]
    if settled:
        lower, upper = settled.ends
        given = [end for end in (request.lower, request.upper) if math.isfinite(end)]
        given += [0.0] if request.from_zero_hertz else []
        searched = (-math.inf if settled.settled[0].window.below == 0 < upper - lower else lower, upper)
        sharpen(problem, shelf, records, given, searched, first)
    if request.from_zero_hertz or (request.in_hertz and problem.sign > 0):
        rigid_modes.note_sizes(problem, shelf, own)


def choose_pairs(problem: Problem, plan: Plan, settled: History | None, records: Any) -> Chosen:
    """`settled` is the history of a search that is complete. Collective."""
    request, records = plan.request, records.copy()
    lower, upper = settled.ends if settled else (-math.inf, math.inf)
    likely = ends.likely_errors(records["radius"], records["rounding"])
    records["radius"], records["rounding"] = records["sharp_radius"], records["sharp_rounding"]
    unstable, searched_to = np.zeros(len(records), bool), upper if settled else 0.0
    if request.from_zero_hertz:
        unstable = rigid_modes.unstable(problem, records, searched_to)
    warnings = [rigid_modes.instability_warning(records["value"][unstable])] if unstable.any() else []
    if warnings:
        request, lift = replace(request, lower=0.0), -records["value"] * ~unstable  # rigid-body modes must reach 0
        records["radius"] = np.maximum(records["radius"], lift)
    # A count beyond one of the user's ends has proved that the pairs further out are not on it, whatever their radii.
    values, is_counted = records["value"], settled is not None and plan.counting
    beyond = (values <= min(lower, request.lower)) | (values > max(upper, request.upper))
    places = np.flatnonzero(~(beyond & is_counted))
    slack = math.inf if request.from_zero_hertz else likely[places]
    selection = ends.select(values[places], records["radius"][places], request, slack)
    selection = replace(selection, order=places[selection.order])
    if request.in_hertz and not plan.request.from_zero_hertz and problem.sign > 0:
        is_unstable = rigid_modes.unstable(problem, records, searched_to)
        if count := int(is_unstable[selection.order].sum()):
            warnings = [
                f"The structure has unstable modes, whose negative eigenvalues print as negative hertz: {count}."
            ]
    return Chosen(records, selection, request, int(unstable.sum()), warnings)
