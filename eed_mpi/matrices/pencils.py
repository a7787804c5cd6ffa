"""Reads a stiffness and a mass matrix, and puts both on the same rows and ranks."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.coordinates import with_coordinates
from eed_mpi.matrices.formats.members import role_of
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.nodes import MOST_ROWS_IN_A_NODE
from eed_mpi.matrices.numbering import PackedLabels
from eed_mpi.matrices.reordering import moved
from eed_mpi.matrices.rows import Rows
from eed_mpi.matrices.sources import communicator, obtain
from eed_mpi.matrices.supports import describes_a_structure, refuse_one_sided, without_supports
from eed_mpi.options import Options
from eed_mpi.runtime.agreement import together

Either = Matrix | MatrixFree


def communicator_of_both(source: Any, mass: Any, comm: Any, geometric: Any = None) -> MPI.Comm:
    """The ranks that either matrix lives on, else `comm`, else all."""
    if isinstance(mass := geometric if mass is None else mass, Matrix | PETSc.Mat):
        comm = communicator(mass, communicator(source, comm) if isinstance(source, Matrix | PETSc.Mat) else comm)
    return communicator(source, comm)


def _places_by_label(stiffness: Matrix, mass: Matrix, title: str = "") -> Any:
    """In K, of this rank's rows of M. Only rank 0 unpacks the labels. Collective."""
    comm, shares = mass.rows.comm, None
    with together(comm):
        if comm.rank == 0:
            places, labels = {label: place for place, label in enumerate(stiffness.labels or ())}, mass.labels or []
            if (stray := next((label for label in labels if label not in places), None)) is not None:
                raise MatrixError(
                    f"The labels differ: the {title} has {mass.numbering.label_in_words(stray)}, which the "
                    "stiffness matrix lacks. Export both from the same model and step."
                )
            shares = np.split(np.array([places[label] for label in labels]), mass.rows.offsets[1:-1])
    return comm.scatter(shares)


def _with_labels_of_both(stiffness: Either, mass: Either) -> Either:
    """K with empty rows for the labels that only M has, if its file leaves such rows out. Collective."""
    if not (stiffness.numbering.omits_empty_rows and mass.numbering.omits_empty_rows):
        return stiffness
    assert isinstance(stiffness, Matrix)
    comm, own, others = stiffness.rows.comm, stiffness.numbering.labels or [], mass.numbering.labels or []
    if len(both := sorted({*own, *others})) == len(own):
        return stiffness
    whole = replace(stiffness, numbering=replace(stiffness.numbering, list_labels=PackedLabels.of(both)))
    return moved(whole, Rows.even(comm, len(both)), _places_by_label(whole, stiffness))


def _on_the_same_rows(stiffness: Either, mass: Either, title: str) -> Either:
    """M with K's size and labels: a lumped one may leave out the rows that have no mass. Collective."""
    n = stiffness.rows.n
    own, others = mass.numbering.list_labels, stiffness.numbering.list_labels
    if isinstance(mass, Matrix) and isinstance(stiffness, Matrix) and own and others:
        return mass if own == others else moved(mass, stiffness.rows, _places_by_label(stiffness, mass, title))
    if isinstance(mass, Matrix) and not mass.numbering.size_is_declared and not own and mass.n < n:
        # If K counts from 0 and M never says 0, M's first row is one of those without mass.
        skipped = mass.numbering.first_index - min(stiffness.numbering.first_index, mass.numbering.first_index)
        return moved(mass, stiffness.rows, np.arange(mass.rows.start, mass.rows.stop) + skipped)
    if mass.rows.n != n:
        raise MatrixError(
            f"The sizes differ: the stiffness matrix has {n:,} rows, and the {title} {mass.rows.n:,}. "
            "Export both from the same model, with the same constraints."
        )
    return mass


def _ends_sooner(stiffness: Either, mass: Either) -> bool:
    if mass.rows.n >= stiffness.rows.n or mass.numbering.size_is_declared:
        return False
    own, others = mass.numbering.list_labels, stiffness.numbering.list_labels
    return not (own and others and own()[-1] == others()[-1])


def _with_its_end_checked(stiffness: Either, mass: Either, title: str) -> Either:
    """A file that declares no size may leave out its last rows if they are empty, or may have lost them. Collective."""
    if not (isinstance(stiffness, Matrix) and isinstance(mass, Matrix)):
        return mass
    n, has_entries = mass.n, mass.rows.gather(np.diff(mass.block.indptr) > 0)
    if (end := n - int(np.argmax(has_entries[::-1]))) == n:
        return mass
    longest_gap = np.diff(np.flatnonzero(has_entries)).max(initial=1) - 1
    is_freedom = mass.rows.gather((stiffness.diagonal() > 0) & (np.diff(stiffness.block.indptr) > 1))
    last = stiffness.numbering.name_of_row(end - 1)
    if (
        mass.nnz == has_entries.sum() and not mass.numbering.omits_empty_rows
    ):  # a lumped one may spare its last node's rotations
        longest_gap = max(longest_gap, MOST_ROWS_IN_A_NODE - 1)
    if is_freedom[end:].sum() > longest_gap:
        fix = "add a last line ENDDATA" if mass.numbering.omits_empty_rows else "add an entry of 0 for the last row"
        raise MatrixError(
            f"The {title} ends at {last} of {n}, though the stiffness matrix goes on alike, so its file may be cut "
            f"short. Export it again or, if the rest is zero, {fix}."
        )
    return replace(mass, notices=[*mass.notices, f"It ends at {last} of {n}, so the rest are zero."])


def _on(matrix: Either, rows: Rows) -> Either | None:
    """None for a shell, whose layout is its own."""
    if isinstance(matrix, Matrix):
        return moved(matrix, rows)
    return matrix.on_rows and replace(matrix.on_rows(rows), precision=matrix.precision, notices=matrix.notices)  # type: ignore[return-value]


def on_one_layout(stiffness: Either, mass: Either) -> tuple[Either, Either]:
    """K's, unless M cannot move. Collective."""
    if np.array_equal(stiffness.rows.offsets, mass.rows.offsets):
        return stiffness, mass
    if (other := _on(mass, stiffness.rows)) is not None:
        return stiffness, other
    if (other := _on(stiffness, mass.rows)) is not None:
        return other, mass
    raise OptionError("The two PETSc shells share out their rows differently. Give both the same local sizes.")


def _check_roles(stiffness: Either, second: Either, is_mass: bool) -> None:
    """A matrix that was taken from a file without being named must not be the wrong one of the two."""
    first, other = stiffness.numbering.taken, second.numbering.taken
    if first and first == other and stiffness.name == second.name:
        fault = f"{second.name} gives {other} for both matrices"
    elif other and is_mass and role_of(other) == "stiffness":
        fault = f"{second.name} gives {other} for the mass, and that looks like a stiffness"
    elif first and role_of(first) == "mass":
        fault = f"{stiffness.name} gives {first} for the stiffness, and that looks like a mass"
    else:
        return
    raise MatrixError(f"{fault}. Export the matrix that is missing, or name each as FILE:NAME.")


def _read_both(source: Any, options: Options, comm: MPI.Comm) -> tuple[Either, Either | None]:
    """Collective."""
    stiffness = obtain(
        source, comm, options.laplacian, options.symmetrize, options.normalized, may_have_supports=True, tol=options.tol
    )
    given, title = (
        (options.mass, "mass matrix") if options.buckling is None else (options.buckling, "geometric stiffness")
    )
    second = None
    if given is not None:
        if stiffness.laplacian:
            raise OptionError(f"A {title} does not go with a matrix that was read as a Laplacian. Drop one of them.")
        try:
            second = obtain(given, comm, symmetrize=options.symmetrize, may_have_supports=True)
        except MatrixError as error:
            raise MatrixError(f"The {title}: {error}") from None
        _check_roles(stiffness, second, options.buckling is None)
        stiffness = _with_labels_of_both(stiffness, second)
    if options.coordinates is not None:
        stiffness = replace(stiffness, nodes=with_coordinates(stiffness, options.coordinates))
    if second is None:
        return stiffness, None
    is_short = _ends_sooner(stiffness, second)
    stiffness, second = on_one_layout(stiffness, _on_the_same_rows(stiffness, second, title))
    second = _with_its_end_checked(stiffness, second, title) if is_short else second
    notices = [*stiffness.notices, *(f"The {title}: {notice}" for notice in second.notices)]
    labelled = second if second.numbering.list_labels and not stiffness.numbering.list_labels else stiffness
    stiffness = replace(stiffness, notices=notices, numbering=labelled.numbering)
    return stiffness, replace(second, notices=[], numbering=labelled.numbering)


def obtain_both(
    source: Any, options: Options, comm: MPI.Comm, *, is_structure: bool = False
) -> tuple[Either, Either | None]:
    """The matrix, and the mass or geometric matrix if there is one. The first carries all notices. Collective.

    `is_structure` says so where the options may not.
    """
    stiffness, second = _read_both(source, options, comm)
    if isinstance(stiffness, Matrix) and not isinstance(second, MatrixFree):
        return without_supports(stiffness, second, options, is_structure or describes_a_structure(stiffness, options))
    for matrix in (stiffness, second):
        refuse_one_sided(matrix)
    return stiffness, second
