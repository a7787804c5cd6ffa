"""Chooses the form in which a problem is solved."""

from dataclasses import replace

import numpy as np

from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.checks import row_maxima
from eed_mpi.matrices.embedding import embedded
from eed_mpi.matrices.entries import with_values
from eed_mpi.matrices.fixed_rows import fixed_rows, without_rows
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.matrix_free import with_entries
from eed_mpi.matrices.partitioning import partition
from eed_mpi.matrices.pencils import Either, on_one_layout
from eed_mpi.matrices.reordering import Reordering
from eed_mpi.matrices.rows import Mask, Rows
from eed_mpi.matrices.scaling import scaled
from eed_mpi.matrices.setup import Setup
from eed_mpi.options import Options
from eed_mpi.problems.elimination import without_constraints
from eed_mpi.problems.given import Form, UsersProblem
from eed_mpi.problems.mass import NULL_LEVELS, IndefiniteMass, Mass, examine, inverts, with_callers_inverse
from eed_mpi.problems.multipliers import balanced
from eed_mpi.problems.null_vectors import Redundant
from eed_mpi.problems.pencil import Pencil
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.singular_pencil import SingularPencil
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor

_MOST_ROWS_TO_SPELL_OUT = 2000  # of an operator whose entries are needed; each row takes one product
_LARGEST_EIGENVALUE = 1e120  # as for a matrix's entries: squares of residuals must not overflow


def _note(matrix: Matrix | MatrixFree, notice: str) -> None:
    matrix.notices.extend({notice} - set(matrix.notices))


def _not_definite(evidence: str) -> MatrixError:
    return MatrixError(
        f"For buckling, the stiffness matrix must be positive definite, but {evidence}. Support the structure so that "
        "it cannot move freely, and check that the stiffness comes first and the geometric stiffness second."
    )


def _examine(job: Job, matrix: Matrix | MatrixFree, monitor: Monitor, given: UsersProblem) -> Mass | None:
    """Collective."""
    copies = matrix.rows.n // given.core.rows.n
    if not given.form.is_buckling:
        return examine(job, matrix, monitor, copies)
    try:
        mass = examine(job, matrix, monitor, copies, is_stiffness=True)
    except IndefiniteMass as error:
        raise _not_definite(error.evidence) from None
    if mass and mass.is_singular:
        raise _not_definite(f"it is singular, with {max(1, mass.nullity() // copies)} rigid-body modes or mechanisms")
    return mass


def _is_positive_diagonal(mass: Matrix | MatrixFree) -> bool:
    return isinstance(mass, Matrix) and mass.nnz == mass.n and mass.rows.first(mass.diagonal() <= 0) is None


def _rounded_zeros(stiffness: Matrix, mass: Matrix) -> Mask:
    """Row sums leave masses of either sign where they should leave 0. A negative one shows how large. Collective."""
    rows, masses, sizes = mass.rows, mass.diagonal(), row_maxima(mass.block)
    if rows.first(is_faulty := (masses <= 0) & (sizes > 0)) is None:
        return is_faulty
    heaviest = row_maxima(with_values(stiffness.block, Ghosts(rows, stiffness.block).at_columns(np.maximum(masses, 0))))
    shares = sizes / np.where(heaviest > 0, heaviest, rows.maximum(sizes))
    return (sizes > 0) & (shares <= min(NULL_LEVELS[-1], 100 * rows.maximum(shares[is_faulty])))


def _without_negligible_masses(stiffness: Matrix, mass: Matrix) -> Matrix:
    """Some codes give a fixed row the least double as its mass. Its eigenvalue would overflow. Collective."""
    masses, rows = mass.diagonal(), mass.rows
    overflows = (masses > 0) & (masses < np.abs(stiffness.diagonal()) / _LARGEST_EIGENVALUE)
    for negligible, which in (
        (overflows, f"whose eigenvalues would exceed {_LARGEST_EIGENVALUE:g}"),
        (_rounded_zeros(stiffness, mass), "whose mass is 0 but for rounding, which has made some negative,"),
    ):
        if count := rows.comm.allreduce(int(negligible.sum())):
            _note(stiffness, f"Rows {which} are taken to have no mass: {count}.")
            lighter = scaled(mass, 1.0 * ~negligible)
            lighter.block.eliminate_zeros()
            mass = lighter.with_block(lighter.block)
    return mass


def _rows_to_keep(stiffness: Matrix, mass: Matrix | None, given: UsersProblem) -> Mask:
    """A fixed row without mass or load always goes: its eigenvalue is infinite. Collective."""
    rows, form = stiffness.rows, given.form
    second = stiffness if form.is_buckling else mass
    is_massless = np.zeros(rows.size, bool) if second is None else second.diagonal() == 0
    if not form.drops_fixed and rows.first(is_massless) is None:
        return ~is_massless
    is_fixed = fixed_rows(stiffness, mass)
    first = mass if mass and form.is_buckling else stiffness
    is_empty = is_fixed & is_massless & (first.diagonal() == 0)
    left_out = is_fixed if form.drops_fixed else is_fixed & is_massless
    if rows.first(~left_out) is None:
        if form.drops_fixed:
            raise OptionError("--drop-fixed would leave nothing, since no row is coupled to another. Drop it.")
        return left_out
    if (count := rows.comm.allreduce(int(is_empty.sum()))) and not given.elimination:
        _note(stiffness, f"Rows that are empty in both matrices are left out, and are 0 in every vector: {count}.")
    return ~left_out


def _pencil(
    job: Job,
    stiffness: Matrix | MatrixFree,
    matrix: Matrix | MatrixFree,
    monitor: Monitor,
    given: UsersProblem,
    inverse: Either | None = None,
) -> Problem:
    exact = inverse is not None and inverts(matrix, inverse)
    mass = None if exact else _examine(job, matrix, monitor, given)
    if mass is None and inverse is not None:
        mass = with_callers_inverse(matrix, inverse)
    if mass is not None and not mass.is_singular:
        return Pencil(job, stiffness, matrix, mass, monitor, given)
    if mass is not None and isinstance(stiffness, Matrix) and isinstance(matrix, Matrix):
        return SingularPencil(job, stiffness, matrix, mass, monitor, given)
    if matrix.rows.n > _MOST_ROWS_TO_SPELL_OUT or (isinstance(stiffness, Matrix) and isinstance(matrix, Matrix)):
        raise MatrixError(
            "The mass matrix is singular or too ill-conditioned to invert by products alone, so K − sM must be "
            "factorized. Pass the entries of both matrices, on ranks with the memory for a factor."
        )
    return _pencil(job, with_entries(stiffness), with_entries(matrix), monitor, given)


def _partition(matrix: Matrix, mass: Matrix | None, setup: Setup) -> Reordering | None:
    """Collective."""
    if setup.partition is None:
        found = partition(matrix, mass)
        setup.partition = (found.places, found.rows.offsets, found.method) if found else ()
        return found
    if not setup.partition:
        return None
    places, offsets, method = setup.partition
    return Reordering(matrix.rows, places, Rows(matrix.rows.comm, offsets), method)


def _built(
    job: Job, given: UsersProblem, mass: Either | None, kept: Mask | None, monitor: Monitor, mass_inverse: Either | None
) -> Problem:
    """Scales a lumped mass away, partitions a poor order and embeds complex entries. Collective."""
    matrix, is_complex = given.matrix, given.matrix.is_complex or (mass is not None and mass.is_complex)
    if kept is not None and matrix.rows.first(~kept) is not None:
        assert isinstance(matrix, Matrix) and not isinstance(mass, MatrixFree)
        matrix, mass = without_rows(matrix, kept), mass and without_rows(mass, kept)
        given = replace(given, kept=(kept, matrix))
    given = replace(given, setup=given.setup.for_pattern_of(matrix, mass))
    if isinstance(mass, Matrix) and _is_positive_diagonal(mass):
        given = replace(given, scaling=(scaling := mass.diagonal() ** -0.5))
        matrix, mass = scaled(matrix, scaling), None
    elif given.scaling is not None:
        given = replace(given, scaling=(scaling := given.scaling if kept is None else given.scaling[kept]))
        matrix = scaled(matrix, scaling)
    if isinstance(matrix, Matrix) and not isinstance(mass, MatrixFree):
        with monitor.timing("prepare"):
            if reordering := _partition(matrix, mass, given.setup):
                given = replace(given, reordering=reordering)
                matrix, mass = reordering.matrix(matrix), mass and reordering.matrix(mass)
    if mass is None:
        return Problem(job, embedded(matrix) if is_complex else matrix, monitor, given)
    inverse = mass_inverse and on_one_layout(mass, mass_inverse)[1]
    if is_complex:
        matrix, mass, inverse = embedded(matrix), embedded(mass), inverse and embedded(inverse)
    with monitor.timing("prepare"), monitor.uninterrupted():
        return _pencil(job, matrix, mass, monitor, given, inverse)


def problem_for(
    job: Job,
    matrix: Either,
    mass: Either | None,
    monitor: Monitor,
    mass_inverse: Either | None = None,
    form: Form | None = None,
    earlier: Setup | None = None,
) -> Problem:
    """Leaves out the rows that have no part in the answer. Collective."""
    given, kept = UsersProblem(matrix, mass, form=form or Form(), setup=earlier or Setup()), None
    if isinstance(matrix, Matrix) and isinstance(mass, Matrix) and given.form.is_buckling:
        matrix, mass, elimination = without_constraints(matrix, mass)
        given = replace(given, matrix=matrix, mass=mass, elimination=elimination)
    elif isinstance(matrix, Matrix) and isinstance(mass, Matrix):
        mass = _without_negligible_masses(matrix, mass)
        matrix, scaling = balanced(matrix, mass)
        given = replace(given, matrix=matrix, scaling=scaling)
    if isinstance(matrix, Matrix) and not isinstance(mass, MatrixFree):
        kept = _rows_to_keep(matrix, mass, given)
    elif given.form.drops_fixed:
        raise OptionError("--drop-fixed needs the entries, and an operator has only a product. Drop it.")
    try:
        return _built(job, given, mass, kept, monitor, mass_inverse)
    except Redundant as redundant:
        if kept is None:
            return problem_for(job, with_entries(matrix), mass and with_entries(mass), monitor, form=form)
        kept &= ~redundant.rows
        for notice in redundant.notices:
            _note(matrix, notice)
    try:
        return _built(job, given, mass, kept, monitor, mass_inverse)
    except Redundant:
        raise MatrixError("Some constraints almost repeat others. Remove them, or write more digits.") from None


def problem_of(job: Job, first: Either, second: Either | None, options: Options, monitor: Monitor) -> Problem:
    """For what `obtain_both` has read. Buckling is G x = ν K x, with ν = −1/λ. Collective."""
    form, earlier = Form(options.buckling is not None, bool(options.drop_fixed)), getattr(options.start, "_setup", None)
    if form.is_buckling and second is not None:
        first, second = replace(second, notices=first.notices, nodes=first.nodes), first
        if isinstance(first, Matrix) and isinstance(second, Matrix):
            first = replace(first, fixed_rows=second.fixed_rows)
    return problem_for(job, first, second, monitor, form=form, earlier=earlier)


def on_group(whole: Problem, job: Job) -> Problem:
    """The same problem on each group of a split of the ranks. Collective over all of them."""
    matrix, mass = (part and part.copy_to_groups(job.comm) for part in (whole.given.matrix, whole.given.mass))
    assert matrix is not None
    matrix = replace(matrix, notices=[])  # the whole problem has made them all
    matrix, mass = (matrix, None) if mass is None else on_one_layout(matrix, mass)
    problem = problem_for(job, matrix, mass, whole.monitor.on(job.comm), form=whole.given.form)
    problem.given = replace(problem.given, elimination=whole.given.elimination)
    if (ordering := whole.given.setup.ordering) and not whole.given.is_partitioned:
        ordering = whole.rows.comm.bcast(ordering).shared_out(job.comm)
        if not (problem.given.is_partitioned or problem.given.setup.ordering):
            problem.given.setup.ordering = ordering
    with problem.monitor.uninterrupted():
        return problem if whole.sign > 0 else problem.mirrored()
