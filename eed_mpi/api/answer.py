"""Answers a request, whatever kind of problem it is put to."""

from dataclasses import replace

from eed_mpi.api.buckling import find_load_factors
from eed_mpi.api.outliers import resolved
from eed_mpi.api.summary import conclude
from eed_mpi.deflation.start import Start
from eed_mpi.options import Options
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.result import Result
from eed_mpi.results.saved import SavedPairs, found_blocks
from eed_mpi.search.findings import search


def find_pairs(
    problem: Problem,
    options: Options,
    request: Request,
    saved: SavedPairs,
    writer: OutputWriter | None = None,
    start: Start | None = None,
) -> tuple[Result, Plan]:
    """With the plan that was followed. Collective."""

    def solve(part: Problem, wanted: Request, earlier: list[Result]) -> tuple[Result, Plan]:
        if earlier:  # the checkpoint holds the first solve's pairs, which show that a later one is needed
            findings = search(part, replace(options, groups=1), SavedPairs(found_blocks(earlier)), request=wanted)
        else:
            findings = search(part, options, saved, writer, wanted, start)
        with problem.monitor.timing("certify"):
            return conclude(findings), findings.plan

    return resolved(problem, request, solve, [])


def answer(
    problem: Problem,
    options: Options,
    saved: SavedPairs,
    writer: OutputWriter | None = None,
    start: Start | None = None,
) -> tuple[Result, Plan]:
    """With the last plan that was followed. Collective."""
    plans: list[Plan] = []

    def find(asked: Options) -> Result:
        result, plan = find_pairs(problem, asked, Request.of(asked), saved, writer, start)
        plans.append(plan)
        return result

    if options.buckling is not None:
        return find_load_factors(problem, options, find), plans[-1]
    result = find(options)
    if result.complete and result.count < (options.count or 0):
        result.warnings.append(
            f"--count is {options.count}, but only {result.count} eigenvalues lie on that side of the end."
        )
    return result, plans[-1]
