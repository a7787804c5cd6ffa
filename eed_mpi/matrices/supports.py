"""Supports that a finite-element program has left in its matrices, as rows with a placeholder on the diagonal."""

from dataclasses import replace

import numpy as np

from eed_mpi.errors import MatrixError, OptionError
from eed_mpi.matrices.checks import beside_the_diagonal, diagonal_block, without_couplings
from eed_mpi.matrices.fixed_rows import fixed_rows
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM
from eed_mpi.matrices.rows import Mask
from eed_mpi.options import EPSILON, Options


def undecided(count: int) -> OptionError:
    return OptionError(
        f"{count} rows look like fixed freedoms: they are coupled to no other in the stiffness matrix, and have a "
        "placeholder on its diagonal. They would change this answer. Leave them out with --drop-fixed, or solve the "
        "matrices as they are with --no-drop-fixed."
    )


def _is_one_sided(matrix: Matrix) -> Mask:
    return np.isin(np.arange(matrix.rows.start, matrix.rows.stop), matrix.one_sided)


def refuse_one_sided(matrix: Matrix | MatrixFree | None, fixed: Mask | None = None, *, is_graph: bool = False) -> None:
    """Unless all such rows are among the `fixed` ones. Collective."""
    if not isinstance(matrix, Matrix) or not matrix.one_sided:
        return
    if (row := matrix.rows.first(_is_one_sided(matrix) & (True if fixed is None else ~fixed))) is not None:
        fix = (
            "For a directed graph, add --symmetrize" if is_graph else "If such rows are fixed, solve with --drop-fixed"
        )
        raise MatrixError(
            f"The matrix is not symmetric: {matrix.numbering.name_of_row(row)} of {matrix.name} has nothing beside its "
            f"diagonal, yet its column has, or the reverse. {fix}."
        )


def placeholder_rows(stiffness: Matrix, second: Matrix) -> Mask:
    """There are none unless other rows are coupled. A huge number in both matrices drowns a coupling. Collective."""
    diagonal = stiffness.diagonal()
    is_shared = (diagonal == second.diagonal()) & (diagonal != 0)
    if stiffness.rows.first(is_shared | (diagonal == 1)) is None:
        return is_shared
    couplings = beside_the_diagonal(stiffness.block, stiffness.rows)
    fixed = (is_shared & (couplings <= EPSILON * np.abs(diagonal))) | ((diagonal == 1) & (couplings == 0))
    return fixed & (stiffness.rows.first(~fixed & (couplings > 0)) is not None)


def _cut_loose(stiffness: Matrix, second: Matrix, fixed: Mask) -> tuple[Matrix, Matrix]:
    """These rows get 1 in K and nothing else, and so are left out like any uncoupled row without mass. Collective."""
    rows, matrices = stiffness.rows, []
    if rows.first(fixed) is None:
        return stiffness, second
    for matrix, placeholder in ((stiffness, 1.0), (second, 0.0)):
        block = without_couplings(matrix.block, rows, fixed) - diagonal_block(fixed * matrix.diagonal(), rows)
        matrices.append(matrix.with_block(block + diagonal_block(placeholder * fixed, rows)))
    return matrices[0], matrices[1]


def _refuse_if_they_matter(stiffness: Matrix, mass: Matrix, fixed: Mask, options: Options) -> None:
    """As far as can be told before a count has been solved for. Collective."""
    matters, masses = fixed & (~fixed_rows(stiffness, mass) | _is_one_sided(stiffness)), mass.diagonal()
    if options.count is None:
        values = stiffness.diagonal() / np.where(masses > 0, masses, np.nan)
        lower, upper = (far if end is None else end for end, far in ((options.lower, -np.inf), (options.upper, np.inf)))
        matters |= fixed & (values >= lower) & (values <= upper)
    if (count := stiffness.rows.comm.allreduce(int(fixed.sum()))) > 1 and stiffness.rows.first(matters) is not None:
        raise undecided(count)


def describes_a_structure(stiffness: Matrix | MatrixFree, options: Options) -> bool:
    has_nodes = stiffness.nodes.places is not None or stiffness.numbering.columns == NODE_AND_FREEDOM
    return options.buckling is not None or options.hertz or has_nodes


def without_supports(
    stiffness: Matrix, second: Matrix | None, options: Options, is_structure: bool
) -> tuple[Matrix, Matrix | None]:
    """With the mass or geometric matrix. `fixed_rows` of the first says how many rows will be left out. Collective."""
    rows, fixed = stiffness.rows, np.zeros(stiffness.rows.size, bool)
    if second is not None and options.drop_fixed is not False:
        fixed = placeholder_rows(stiffness, second)
        if not (options.drop_fixed or is_structure):
            _refuse_if_they_matter(stiffness, second, fixed, options)
            fixed = np.zeros_like(fixed)
    dropped_by_the_flag = fixed_rows(stiffness, second) if options.drop_fixed else np.zeros_like(fixed)
    if options.drop_fixed:
        fixed |= dropped_by_the_flag | _is_one_sided(stiffness)
    for matrix in (stiffness, second):
        refuse_one_sided(matrix, fixed)
    if second is not None:
        stiffness, second = _cut_loose(stiffness, second, fixed & ~dropped_by_the_flag)
    count, notices = rows.comm.allreduce(int(fixed.sum())), stiffness.notices
    if count and not options.drop_fixed:
        notice = f"Fixed rows are left out, and are 0 in every vector: {count}. --no-drop-fixed keeps them."
        notices = list(dict.fromkeys([*notices, notice]))
    return replace(stiffness, notices=notices, one_sided=(), fixed_rows=count), second and replace(second, one_sided=())
