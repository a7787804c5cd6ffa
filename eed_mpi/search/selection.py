"""Chooses the pairs to return from all that a search found, after a closer look at those in doubt."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.certificate import ends, rigid_modes
from eed_mpi.certificate.sharpening import sharpened
from eed_mpi.planning.request import Request
from eed_mpi.search.driver import Findings


@dataclass(frozen=True)
class Chosen:
    records: Any  # of all pairs in the order of deflation, with their sharpest radii
    selection: ends.Selection
    request: Request  # with 0 as its lower end, if unstable modes are left out
    unstable: int
    warnings: list[str]


def choose_pairs(findings: Findings) -> Chosen:
    """Collective."""
    problem, plan, factor = findings.problem, findings.plan, findings.factor
    request, records, (lower, upper) = plan.setting.request, factor.all_records, plan.ends
    if plan.complete:
        first = min(plan.finished, key=lambda outcome: outcome.window.lower)
        given = [end for end in (request.lower, request.upper) if math.isfinite(end)] + [0.0] * request.from_zero_hertz
        records = sharpened(
            problem, factor.all_vectors, records, given, (-math.inf if first.below == 0 else lower, upper)
        )
    unstable = np.zeros(len(records), bool)
    if request.from_zero_hertz:
        unstable = rigid_modes.unstable(problem, factor.all_vectors, records, upper)
    warnings = [rigid_modes.instability_warning(records["value"][unstable])] if unstable.any() else []
    if warnings:
        request, records = replace(request, lower=0.0), records.copy()
        records["radius"] = np.maximum(records["radius"], -records["value"] * ~unstable)
    records = records[np.argsort(records["serial"], kind="stable")]
    selection = ends.select(records["value"], records["radius"], request)
    return Chosen(records, selection, request, int(unstable.sum()), warnings)
