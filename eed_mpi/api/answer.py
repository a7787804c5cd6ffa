"""Answers a request, whatever kind of problem it is put to."""

from eed_mpi.api.buckling import find_load_factors
from eed_mpi.api.summary import conclude
from eed_mpi.deflation.start import Start
from eed_mpi.options import Options
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.problem import Problem
from eed_mpi.results.output import OutputWriter
from eed_mpi.results.result import Result
from eed_mpi.results.saved import Saved
from eed_mpi.search.findings import search


def answer(
    problem: Problem, options: Options, saved: Saved, writer: OutputWriter | None = None, start: Start | None = None
) -> tuple[Result, Plan]:
    """With the last plan that was followed. Collective."""
    plans: list[Plan] = []

    def find(request: Options) -> Result:
        findings = search(problem, request, saved, writer, given=start)
        plans.append(findings.plan)
        with problem.monitor.timing("certify"):
            return conclude(findings)

    if options.buckling is not None:
        return find_load_factors(problem, options, find), plans[-1]
    result = find(options)
    if result.complete and result.count < (options.count or 0):
        result.warnings.append(
            f"--count is {options.count}, but only {result.count} eigenvalues lie on that side of the end."
        )
    return result, plans[-1]
