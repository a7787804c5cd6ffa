"""Finds the null vectors that K shares with a singular M. With one, every number would be an eigenvalue.

One that lives on multipliers alone is a redundant constraint, as a closed box's constant pressure is. Holding one of
its multipliers at 0 changes no eigenvalue. The same goes for one whose rows have mass, as where reduced integration
cannot see a shape. Any other is a mechanism without mass, which is a fault of the model.
"""

import numpy as np
import scipy.linalg

from eed_mpi.errors import MatrixError
from eed_mpi.matrices import precision
from eed_mpi.matrices.ghosts import Ghosts
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.matrices.scaling import combined, scaled
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.agreement import on_root

_SHIFT, _STEPS = 1e-10, 4  # of inverse iteration, beside a unit diagonal
_PASSES = 3  # of orthogonalization. Each regains 7 digits, and with fewer one null vector would pass for several
_NULL = (1e-9, 1e-5)  # the least and the greatest residual of a null vector; the entries' last digit decides
_EXACT = 1e-13  # the same for one whose rows have mass. With more, it might be a true mode
_SUSPECT = 1e9  # the norm of a scaled inverse, from which a null vector is looked for
_STRAY = 1e-3  # of a null vector, that may lie off the multipliers


class Redundant(Exception):
    """Raised on every rank, with the rows to hold at 0 among this rank's rows of the user's matrix."""

    def __init__(self, rows: Mask, notices: list[str]) -> None:
        self.rows, self.notices = rows, notices


def is_nearly_singular(problem: Problem, *, modes_aside: bool = False) -> bool:
    """At the shift of its latest factorization. Near 0, rigid-body modes would pass for null vectors. Collective."""
    factorization, vector = problem.factorization, problem.rows.random(0)
    roots = np.sqrt(problem.sizes.at(factorization.shift))
    for is_first in (True, False):
        factorization.solve(roots * vector / problem.rows.dot(vector, vector) ** 0.5, vector)
        if is_first and modes_aside:
            factorization.solve(problem.space.weigh(vector), with_mass := np.empty_like(vector))
            vector += factorization.shift * with_mass
        vector *= roots
    return problem.rows.agreed(not problem.rows.dot(vector, vector) < _SUSPECT**2)


def _null_vectors(unit: Problem, without_pivoting: bool, level: float) -> Floats:
    """Orthonormal, from a block that grows until it holds more than there are. Collective."""
    rows, width = unit.rows, 2
    while unit.factorization.invert_at(-_SHIFT, without_pivoting, 1e-10, checked=False):
        block = np.array([rows.random(0, place) for place in range(min(width, rows.n))])
        for _ in range(_STEPS):
            for vector in block:
                unit.invert(vector.copy(), vector)
            for _ in range(_PASSES):
                weights, mixing = rows.agreed(np.linalg.eigh(rows.inner(block, block)))
                block = (mixing / np.sqrt(np.maximum(weights, 1e-14 * weights[-1]))).T @ block
        products = unit.products(block)
        mixing = rows.agreed(np.linalg.eigh(rows.inner(products, products))[1])
        products = unit.products(block := mixing.T @ block)
        is_null = rows.agreed(unit.space.norms(products) <= level * unit.space.norms(block))
        if is_null.sum() < len(block) or width >= rows.n:
            return block[is_null]
        width *= 4
    return np.empty((0, rows.size))


def _massless(problem: Problem, vectors: Floats, scaling: Floats, level: float) -> Floats:
    """Their combinations that M cancels. The others are modes whose eigenvalue lies on the shift. Collective."""
    unscaled = vectors * scaling
    masses, mixing = problem.rows.agreed(np.linalg.eigh(problem.space.inner(unscaled, unscaled).real))
    return mixing[:, masses <= level].T @ vectors


def _is_mechanism(problem: Problem, unit: Problem, vectors: Floats, level: float) -> bool:
    """For null vectors without mass. Constraints repeat one another only if their entries cancel. Collective."""
    stiffness, rows = problem.matrix, problem.rows
    assert isinstance(stiffness, Matrix) and isinstance(unit.matrix, Matrix)
    stray = np.abs(vectors).max(axis=0) * (stiffness.diagonal() > 0)
    if rows.maximum(stray) > _STRAY * rows.maximum(np.abs(vectors)):
        return True
    signed, absolute = (Ghosts(rows, block) for block in (unit.matrix.block, abs(unit.matrix.block)))
    is_freedom = stiffness.diagonal() > 0
    for vector in vectors * ~is_freedom:
        left, terms = signed.multiply(vector)[is_freedom], absolute.multiply(np.abs(vector))[is_freedom]
        if rows.maximum(np.abs(left)) > level**0.5 * rows.maximum(terms):
            return True
    return False


def _is_rounding(problem: Problem, unit: Problem, vectors: Floats, scaling: Floats, level: float) -> bool:
    """Whether both matrices leave no more of them than their last digits explain. Collective."""
    sizes = unit.space.norms(unit.products(vectors)), problem.space.norms(vectors * scaling) ** 2
    return problem.rows.agreed(bool(np.max(sizes) <= level))


def _shared_null_vector(problem: Problem, vectors: Floats) -> MatrixError:
    """Collective."""
    sizes = np.abs(vectors).max(axis=0)
    row = problem.rows.first(sizes == problem.rows.maximum(sizes)) or 0
    return MatrixError(
        "The stiffness and the mass matrix share a null vector, so every number is an eigenvalue: "
        f"{problem.matrix.numbering.name_of_row(row // (1 + problem.is_complex))} moves most in it. Constrain or "
        "remove that freedom, or give it some mass."
    )


def _pivot_rows(problem: Problem, vectors: Floats) -> Indices:
    """The user's rows that hold these vectors most firmly, each on its own scale. Collective."""
    rows, users = problem.given.matrix.rows, problem.users
    theirs = users.for_the_user(vectors)
    if problem.given.scaling is not None:
        theirs = theirs * users.for_the_user(np.ones((1, vectors.shape[1])), are_loads=True).real
    candidates = np.flatnonzero(np.abs(theirs).max(axis=0, initial=0) > 0)
    numbers, parts = zip(*rows.comm.allgather((rows.start + candidates, theirs[:, candidates])), strict=True)
    pivots = on_root(rows.comm, lambda: scipy.linalg.qr(np.hstack(parts), mode="r", pivoting=True)[1])
    return np.concatenate(numbers)[pivots[: len(vectors) // (1 + problem.is_complex) or 1]]


def check_null_vectors(problem: Problem, shift: float, without_pivoting: bool) -> None:
    """Raises if K + shift·M has any that M has too. Collective."""
    stiffness, mass, rows, given = problem.matrix, problem.mass_matrix, problem.rows, problem.given.matrix
    assert isinstance(stiffness, Matrix) and isinstance(mass, Matrix) and isinstance(given, Matrix)
    scaling, digits = problem.sizes.at(shift) ** -0.5, 30 * precision.last_digit(given.block, rows.comm)
    level = float(np.clip(digits, *_NULL))
    unit = Problem(problem.job, scaled(combined(1, stiffness, shift, mass), scaling), problem.monitor)
    vectors = _massless(problem, _null_vectors(unit, without_pivoting, level), scaling * shift**0.5, level**0.5)
    unit.factorization.close()
    if not len(vectors):
        return
    shares, mixing = rows.agreed(np.linalg.eigh(rows.inner(vectors * (mass.diagonal() > 0), vectors)))
    massless, unseen = (mixing[:, chosen].T @ vectors for chosen in (shares <= _STRAY**2, shares > _STRAY**2))
    if len(massless) and _is_mechanism(problem, unit, massless, level):
        raise _shared_null_vector(problem, massless)
    if len(unseen) and not _is_rounding(problem, unit, unseen, scaling * shift**0.5, min(level, max(digits, _EXACT))):
        raise _shared_null_vector(problem, unseen)
    notices = [
        f"{words}: {-(-len(part) // (1 + problem.is_complex))}."
        for part, words in (
            (massless, "Constraints that repeat others, as a closed box's pressure does, have multipliers of 0"),
            (unseen, "Shapes with neither stiffness nor mass, as reduced integration leaves, are each held at one row"),
        )
        if len(part)
    ]
    raise Redundant(np.isin(np.arange(given.rows.start, given.rows.stop), _pivot_rows(problem, vectors)), notices)
