"""The memory that a solve needs, and the refusal of one that cannot fit."""

from dataclasses import replace

from eed_mpi.deflation.basis import DeflationBasis, layout_for
from eed_mpi.errors import OptionError
from eed_mpi.planning.choice import LEAST_BASIS, Survey
from eed_mpi.planning.costs import LARGEST_BASIS
from eed_mpi.planning.plan import Plan, make_plan
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.memory import describe_bytes, rank_memory

_WORK_VECTORS = 48
_SMALL_MATRICES = 4  # of count × count, at the peak of the certificate
_BYTES_PER_ENTRY = 36


def _vector_bytes(problem: Problem, count: float, layout: str) -> int:
    rows = problem.rows
    return 8 * (rows.n if layout_for(layout, rows.n, count) == "replicated" else int(rows.counts.max()))


def solve_bytes(problem: Problem, count: float, basis: int, layout: str = "auto") -> int:
    """On the busiest rank, factorizations aside."""
    rows = problem.rows
    working = 8 * int(rows.counts.max()) * (min(basis, rows.n) + _WORK_VECTORS)
    entries = (problem.matrix.nnz or 0) + 2 * (getattr(problem.mass_matrix, "nnz", 0) or 0)  # M is also kept scaled
    shared = _BYTES_PER_ENTRY * entries / rows.comm.size
    return int(count * _vector_bytes(problem, count, layout) + working + 8 * _SMALL_MATRICES * count**2 + shared)


def vectors_that_fit(problem: Problem) -> float:
    """Beside the small matrices of half as many pairs. Collective."""
    each = _vector_bytes(problem, 0, "distributed")
    alone = (rank_memory(problem.rows.comm) - solve_bytes(problem, 0, 0)) / each
    return float(2 * alone / (1 + (1 + 8 * _SMALL_MATRICES * max(alone, 0) / each) ** 0.5))


def room_beside_the_factor(problem: Problem) -> float:
    """In vectors. Collective."""
    factor = problem.factorization.bytes if problem.stored else 0
    return vectors_that_fit(problem) - factor / _vector_bytes(problem, 0, "distributed")


def plan_within_memory(problem: Problem, survey: Survey) -> Plan:
    """A factor takes its room from the basis, and is given up if the pairs themselves need that room. Collective."""
    plan = make_plan(survey)
    if not plan.factorizes:
        return plan
    plan = replace(plan, survey=replace(survey, room=room_beside_the_factor(problem)))
    if plan.survey.room >= plan.held + LEAST_BASIS or plan.spectrum.graded:
        return plan
    problem.factorization.forgo("no factor fits in the memory beside the vectors")
    return make_plan(survey)


def check_solve_fits(problem: Problem, count: float, basis: int, layout: str) -> int:
    """Returns how many vectors to reserve address space for. Collective."""
    needed, memory = solve_bytes(problem, count, basis, layout), rank_memory(problem.rows.comm)
    if needed > memory:
        raise OptionError(
            f"{max(1, count):,.0f} or more eigenpairs of length {problem.rows.n:,} need {describe_bytes(needed)} "
            f"a rank, and the memory is {describe_bytes(memory)}. With --out DIR or --no-vectors, only one window's "
            "vectors are held. Or ask for fewer, allow more with --memory, or use more nodes with --factor distributed."
        )
    basis = min(basis, problem.rows.n)
    return int(
        min(2 * count + 2 * basis, count + basis + (memory - needed) / 2 / _vector_bytes(problem, count, layout))
    )


def new_basis(problem: Problem, plan: Plan, pairs: float, layout: str, *, grows: bool = True) -> DeflationBasis:
    """Refuses what cannot fit. Collective."""
    basis = plan.survey.basis_within_memory(min(LARGEST_BASIS, round(3 * pairs + 60)), pairs) if grows else 0
    if layout == "auto" and solve_bytes(problem, 2 * pairs, basis) > rank_memory(problem.rows.comm):
        layout = "distributed"  # plans count on it
    room = check_solve_fits(problem, pairs, basis, layout)
    return DeflationBasis(
        problem.rows, layout, pairs, room if grows else int(pairs) + _WORK_VECTORS, problem.users.rows
    )
