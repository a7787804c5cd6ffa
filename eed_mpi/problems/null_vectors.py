"""Finds the null vectors that K shares with a singular M. With one, every number would be an eigenvalue.

One that lives on multipliers alone is a redundant constraint, as a closed box's constant pressure is. Holding one of
its multipliers at 0 changes no eigenvalue. Any other is a mechanism without mass, which is a fault of the model.
"""

import numpy as np
import scipy.linalg

from eed_mpi.errors import MatrixError
from eed_mpi.matrices import precision
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.matrices.scaling import combined, scaled
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.agreement import on_root

_SHIFT, _STEPS = 1e-10, 4  # of inverse iteration, beside a unit diagonal
_NULL = (1e-9, 1e-5)  # the least and the greatest residual of a null vector; the entries' last digit decides
_SUSPECT = 1e9  # the norm of a scaled inverse, from which a null vector is looked for
_STRAY = 1e-3  # of a null vector, that may lie off the multipliers


class RedundantConstraints(Exception):
    """Raised on every rank, with the multipliers to leave out among this rank's rows of the user's matrix."""

    def __init__(self, rows: Mask) -> None:
        self.rows = rows


def is_nearly_singular(problem: Problem) -> bool:
    """At the shift of its latest factorization. Collective."""
    roots, vector = np.sqrt(problem.sizes.at(problem.factorization.shift)), problem.rows.random(0)
    for _ in range(2):
        problem.factorization.solve(roots * vector / problem.rows.dot(vector, vector) ** 0.5, vector)
        vector *= roots
    return problem.rows.agreed(not problem.rows.dot(vector, vector) < _SUSPECT**2)


def _null_vectors(unit: Problem, serial: bool, level: float) -> Floats:
    """Orthonormal, from a block that grows until it holds more than there are. Collective."""
    rows, width = unit.rows, 2
    while unit.factorization.invert_at(-_SHIFT, serial, 1e-10, checked=False):
        block = np.array([rows.random(0, place) for place in range(min(width, rows.n))])
        for _ in range(_STEPS):
            for vector in block:
                unit.invert(vector.copy(), vector)
            weights, mixing = rows.agreed(np.linalg.eigh(rows.inner(block, block)))
            block = (mixing / np.sqrt(np.maximum(weights, 1e-14 * weights[-1]))).T @ block
        unit.fill_residuals(block, products := np.empty_like(block), np.zeros(len(block)))
        mixing = rows.agreed(np.linalg.eigh(rows.inner(products, products))[1])
        unit.fill_residuals(block := mixing.T @ block, products, np.zeros(len(block)))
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


def check_null_vectors(problem: Problem, shift: float, serial: bool) -> None:
    """Raises if K + shift·M has any that M has too. Collective."""
    stiffness, mass, rows, given = problem.matrix, problem.mass_matrix, problem.rows, problem.given.matrix
    assert isinstance(stiffness, Matrix) and isinstance(mass, Matrix) and isinstance(given, Matrix)
    scaling = problem.sizes.at(shift) ** -0.5
    level = float(np.clip(30 * precision.last_digit(given.block, rows.comm), *_NULL))
    unit = Problem(problem.job, scaled(combined(1, stiffness, shift, mass), scaling), problem.monitor)
    vectors = _massless(problem, _null_vectors(unit, serial, level), scaling * shift**0.5, level**0.5)
    unit.factorization.close()
    if not len(vectors):
        return
    stray = np.abs(vectors).max(axis=0) * ((mass.diagonal() > 0) | (stiffness.diagonal() > 0))
    if (largest := rows.maximum(stray)) > _STRAY * rows.maximum(np.abs(vectors)):
        name = stiffness.numbering.name_of_row((rows.first(stray == largest) or 0) // (1 + problem.is_complex))
        raise MatrixError(
            f"The stiffness and the mass matrix share a null vector, so every number is an eigenvalue: {name} "
            "moves most in it. Constrain or remove that freedom, or give it some mass."
        )
    theirs = problem.users.for_the_user(vectors)
    candidates = np.flatnonzero(np.abs(theirs).max(axis=0, initial=0) > 0)
    numbers, parts = zip(*rows.comm.allgather((given.rows.start + candidates, theirs[:, candidates])), strict=True)
    pivots = on_root(rows.comm, lambda: scipy.linalg.qr(np.hstack(parts), mode="r", pivoting=True)[1])
    pinned = np.concatenate(numbers)[pivots[: len(vectors) // (1 + problem.is_complex) or 1]]
    raise RedundantConstraints(np.isin(np.arange(given.rows.start, given.rows.stop), pinned))
