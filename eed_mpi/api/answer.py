"""Answers a request, whatever kind of problem it is put to."""

from dataclasses import replace

from eed_mpi.api.buckling import find_load_factors
from eed_mpi.api.conclusion import conclude
from eed_mpi.api.outliers import resolved
from eed_mpi.api.summary import Summary
from eed_mpi.deflation.start import Start
from eed_mpi.options import Options
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem
from eed_mpi.results.saved import SavedPairs, blocks_of
from eed_mpi.results.slices import SliceStore
from eed_mpi.search.findings import search


def find_pairs(
    problem: Problem, options: Options, request: Request, store: SliceStore, start: Start | None = None
) -> Summary:
    """Collective."""

    def solve(part: Problem, wanted: Request, earlier: list[Summary]) -> Summary:
        if earlier:  # the checkpoint holds the first solve's pairs, which show that a later one is needed
            saved = SavedPairs([block for each in earlier for block in blocks_of(each.vectors)])
            findings = search(part, replace(options, groups=1), wanted, SliceStore(saved))
        else:
            findings = search(part, options, wanted, store, start)
        with problem.monitor.timing("certify"):
            return conclude(findings)

    return resolved(problem, request, solve, [])


def answer(problem: Problem, options: Options, store: SliceStore, start: Start | None = None) -> Summary:
    """Collective."""

    def find(asked: Options) -> Summary:
        return find_pairs(problem, asked, Request.of(asked), store, start)

    if options.buckling is not None:
        return find_load_factors(problem, options, store, find)
    if (summary := find(options)).complete and summary.count < (options.count or 0):
        few = f"--count is {options.count}, but only {summary.count} eigenvalues lie on that side of the end."
        return summary.with_warnings([few])
    return summary
