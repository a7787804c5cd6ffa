"""The prices of a problem's work."""

from dataclasses import replace

from eed_mpi.factorizations.mumps import has_mumps
from eed_mpi.planning import costs
from eed_mpi.planning.costs import Prices
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.threads import thread_count


def prices_of(problem: Problem, groups: int = 1) -> Prices:
    """For one of this many groups of the ranks."""
    # A complex basis is read twice: by SLEPc, and to remove the rotations by i.
    rows, product = groups * int(problem.rows.counts.max()) * (1 + problem.is_complex), groups * problem.product_cost
    prices = Prices(
        problem.dimension, rows, product, 0.0, product if problem.has_poles else 0.0, groups * problem.operator.cost
    )
    prices = replace(prices, reads_partly=problem.space.allows_partial_reorthogonalization, threads=thread_count())
    if not problem.stored:
        return prices
    entries = problem.matrix.nnz / problem.rows.comm.size  # type: ignore[operator]
    prices = replace(
        prices, multigrid_setup=costs.multigrid_setup(rows, entries), is_mesh=lambda: problem.mesh.is_local
    )
    prices = replace(prices, cycle=lambda: costs.multigrid_cycle(rows, entries, problem.mesh.node_size))
    ways, obstacle = problem.factorization.prices, problem.factorization.obstacle
    return replace(prices, entries=problem.matrix.nnz, factorizations=ways, obstacle=obstacle, has_mumps=has_mumps())
