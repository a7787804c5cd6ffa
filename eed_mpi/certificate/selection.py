"""Chooses the pairs to return from all that a search found, after a closer look at those in doubt."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.certificate import ends, rigid_modes
from eed_mpi.certificate.sharpening import sharpened
from eed_mpi.deflation.basis import DeflationBasis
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


def choose_pairs(problem: Problem, plan: Plan, settled: History | None, basis: DeflationBasis) -> Chosen:
    """`settled` is the history of a search that is complete. Collective."""
    request, records = plan.request, basis.all_records
    lower, upper = settled.ends if settled else (-math.inf, math.inf)
    as_deflated = np.argsort(records["order_found"], kind="stable")
    likely = ends.likely_errors(records["radius"], records["rounding"])[as_deflated]  # before they are sharpened
    if settled:
        given = [end for end in (request.lower, request.upper) if math.isfinite(end)]
        given += [0.0] if request.from_zero_hertz else []
        searched = (-math.inf if settled.settled[0].window.below == 0 < upper - lower else lower, upper)
        records = sharpened(problem, basis.all_vectors, records, given, searched)
    unstable, records, searched_to = np.zeros(len(records), bool), records.copy(), upper if settled else 0.0
    if request.from_zero_hertz:
        unstable = rigid_modes.unstable(problem, basis.all_vectors, records, searched_to)
    warnings = [rigid_modes.instability_warning(records["value"][unstable])] if unstable.any() else []
    if warnings:
        request, lift = replace(request, lower=0.0), -records["value"] * ~unstable  # rigid-body modes must reach 0
        records["radius"] = np.maximum(records["radius"], lift)
    records = records[as_deflated]
    # A count beyond one of the user's ends has proved that the pairs further out are not on it, whatever their radii.
    values, is_counted = records["value"], settled is not None and plan.counting
    beyond = (values <= min(lower, request.lower)) | (values > max(upper, request.upper))
    places = np.flatnonzero(~(beyond & is_counted))
    slack = math.inf if request.from_zero_hertz else likely[places]
    selection = ends.select(values[places], records["radius"][places], request, slack)
    selection = replace(selection, order=places[selection.order])
    if request.in_hertz and not plan.request.from_zero_hertz and problem.sign > 0:
        is_unstable = rigid_modes.unstable(problem, basis.all_vectors, records[np.argsort(as_deflated)], searched_to)
        if count := int(is_unstable[as_deflated][selection.order].sum()):
            warnings = [
                f"The structure has unstable modes, whose negative eigenvalues print as negative hertz: {count}."
            ]
    return Chosen(records, selection, request, int(unstable.sum()), warnings)
