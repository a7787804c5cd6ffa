"""Chooses the form in which a problem is solved."""

from dataclasses import replace

import numpy as np

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.embedding import embedded
from eed_mpi.matrices.fixed_rows import is_uncoupled, without_rows
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.matrix_free import with_entries
from eed_mpi.matrices.partitioning import partition
from eed_mpi.matrices.pencils import Either, on_one_layout
from eed_mpi.matrices.reordering import Reordering
from eed_mpi.matrices.rows import Mask, Rows
from eed_mpi.matrices.scaling import scaled
from eed_mpi.matrices.setup import Setup
from eed_mpi.problems.given import Given
from eed_mpi.problems.mass import examine, inverts, with_callers_inverse
from eed_mpi.problems.pencil import Pencil
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.singular_pencil import SingularPencil
from eed_mpi.runtime.job import Job
from eed_mpi.runtime.monitor import Monitor

_MOST_ROWS_TO_SPELL_OUT = 2000  # of an operator whose entries are needed; each row takes one product
_LARGEST_EIGENVALUE = 1e120  # as for a matrix's entries: squares of residuals must not overflow


def _is_positive_diagonal(mass: Matrix | MatrixFree) -> bool:
    return isinstance(mass, Matrix) and mass.nnz == mass.n and mass.rows.first(mass.diagonal() <= 0) is None


def _without_negligible_masses(stiffness: Matrix, mass: Matrix) -> Matrix:
    """Some codes give a fixed row the least double as its mass. Its eigenvalue would overflow. Collective."""
    masses = mass.diagonal()
    negligible = (masses > 0) & (masses < np.abs(stiffness.diagonal()) / _LARGEST_EIGENVALUE)
    if not (count := mass.rows.comm.allreduce(int(negligible.sum()))):
        return mass
    notice = f"Rows whose eigenvalues would exceed {_LARGEST_EIGENVALUE:g} are taken to have no mass: {count}."
    stiffness.notices.extend({notice} - set(stiffness.notices))
    lighter = scaled(mass, 1.0 * ~negligible)
    assert isinstance(lighter, Matrix)
    lighter.block.eliminate_zeros()
    return replace(lighter, nnz=mass.rows.comm.allreduce(lighter.block.nnz))


def _rows_to_keep(stiffness: Matrix, mass: Matrix) -> Mask | None:
    """None for all. A fixed row without mass has only an infinite eigenvalue, and would make M singular. Collective."""
    rows, is_massless = mass.rows, mass.diagonal() == 0
    if rows.first(is_massless) is None:
        return None
    kept = ~(is_massless & (stiffness.diagonal() != 0) & is_uncoupled(stiffness) & is_uncoupled(mass))
    return None if rows.first(kept) is None or rows.first(~kept) is None else kept


def _pencil(
    job: Job,
    stiffness: Matrix | MatrixFree,
    matrix: Matrix | MatrixFree,
    monitor: Monitor,
    given: Given,
    inverse: Either | None = None,
) -> Problem:
    exact = inverse is not None and inverts(matrix, inverse)
    mass = None if exact else examine(job, matrix, monitor, matrix.rows.n // given.core.rows.n)
    if mass is None and inverse is not None:
        mass = with_callers_inverse(matrix, inverse)
    if mass is not None and not mass.nullity:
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


def problem_for(
    job: Job,
    matrix: Either,
    mass: Either | None,
    monitor: Monitor,
    mass_inverse: Either | None = None,
    earlier: Setup | None = None,
) -> Problem:
    """Leaves out massless fixed rows, scales a lumped mass away, partitions poor orders and embeds complex entries.

    Collective.
    """
    given, is_complex = Given(matrix, mass), matrix.is_complex or (mass is not None and mass.is_complex)
    if isinstance(matrix, Matrix) and isinstance(mass, Matrix):
        mass = _without_negligible_masses(matrix, mass)
        if (kept := _rows_to_keep(matrix, mass)) is not None:
            matrix, mass = without_rows(matrix, kept), without_rows(mass, kept)
            given = replace(given, kept=(kept, matrix))
    given = replace(given, setup=(earlier or Setup()).for_pattern_of(matrix, mass))
    if isinstance(mass, Matrix) and _is_positive_diagonal(mass):
        given = replace(given, scaling=(scaling := mass.diagonal() ** -0.5))
        matrix, mass = scaled(matrix, scaling), None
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


def on_group(whole: Problem, job: Job) -> Problem:
    """The same problem on each group of a split of the ranks. Collective over all of them."""
    matrix, mass = (part and part.copy_to_groups(job.comm) for part in (whole.given.matrix, whole.given.mass))
    assert matrix is not None
    matrix, mass = (matrix, None) if mass is None else on_one_layout(matrix, mass)
    problem = problem_for(job, matrix, mass, whole.monitor.on(job.comm))
    with problem.monitor.uninterrupted():
        return problem if whole.sign > 0 else problem.mirrored()
