"""Measures staged candidates against A itself, and refines those that fail the acceptance test."""

import numpy as np

from eed_mpi.deflation.coordinator import Coordinator
from eed_mpi.deflation.pairs import Pairs
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.products import Operator
from eed_mpi.runtime.agreement import on_root

_CHUNK = 32  # residual vectors held at once


def fill_residuals(matrix: Operator, vectors: Floats, residuals: Floats, values: Floats | None = None) -> Floats:
    """Write AV − VΛ, and return the values: Rayleigh quotients unless given. Collective."""
    for vector, residual in zip(vectors, residuals, strict=True):
        matrix.multiply(vector, residual)
    values = matrix.rows.paired_inner(vectors, residuals) if values is None else values
    for vector, residual, value in zip(vectors, residuals, values, strict=True):
        residual -= value * vector
    return values


def measure(matrix: Operator, operator: DeflatedOperator, count: int) -> Pairs:
    """Normalize and measure the first `count` staged vectors. Collective."""
    rows, staged, known = matrix.rows, operator.factor.stage(count), operator.factor.with_staged(count)
    rows.normalize(staged)
    values, norms, projected = np.empty(count), np.empty(count), np.empty((len(known), count))
    room = np.empty((min(count, _CHUNK), rows.size))
    for first in range(0, count, _CHUNK):
        part = slice(first, first + _CHUNK)
        residuals = room[: len(values[part])]
        values[part] = fill_residuals(matrix, staged[part], residuals)
        norms[part] = np.sqrt(rows.paired_inner(residuals, residuals))
        projected[:, part] = rows.inner(known, residuals)
    gram = np.vstack([rows.inner(operator.factor.vectors, staged), rows.inner(staged, staged)])
    values, norms = rows.comm.bcast((values, norms))
    return Pairs(values, norms, gram, projected)


def _rayleigh_ritz(pairs: Pairs) -> Floats:
    """Combinations of the candidates that are orthonormal and diagonalize A; dependent ones are dropped."""
    count = len(pairs.values)
    gram = pairs.gram[-count:]
    energy = pairs.projected[-count:] + gram * pairs.values
    weights, directions = np.linalg.eigh(gram)
    basis = directions[:, weights > 1e-3] / np.sqrt(weights[weights > 1e-3])
    return basis @ np.linalg.eigh(basis.T @ (energy + energy.T) @ basis)[1]


def _realign(matrix: Operator, operator: DeflatedOperator, pairs: Pairs, coordinator: Coordinator) -> Pairs:
    """One Newton step towards eigenvectors of Â_j, along the deflated directions where Â_j is μ. Collective.

    A transform's operator has slightly different eigenvectors from Â_j's, just in those directions.
    """
    factor, count, mu = operator.factor, len(pairs.values), coordinator.mu
    staged = factor.stage(count)
    if old := factor.count:
        pull = pairs.projected[:old] + (mu - coordinator.ledger.values)[:, None] * pairs.gram[:old]
        staged -= (pull / np.maximum(mu - pairs.values, coordinator.rounding)).T @ factor.vectors
        pairs = measure(matrix, operator, count)
    mixing = on_root(matrix.rows.comm, lambda: _rayleigh_ritz(pairs))
    staged[: mixing.shape[1]] = mixing.T @ staged
    return measure(matrix, operator, mixing.shape[1])


def _smooth(matrix: Operator, operator: DeflatedOperator, count: int) -> Pairs:
    """One more product with the transformed operator removes the errors that A would magnify. Collective."""
    staged = operator.factor.stage(count)
    for vector in staged:
        operator.apply(vector.copy(), vector)
    return measure(matrix, operator, count)


def refine(matrix: Operator, operator: DeflatedOperator, pairs: Pairs, coordinator: Coordinator) -> Pairs:
    """Collective."""
    for smooth_first in (False, True):
        if len(coordinator.passing(pairs).accepted) == len(pairs.values):
            break
        if smooth_first and operator.transform.name != "none":
            pairs = _smooth(matrix, operator, len(pairs.values))
        pairs = _realign(matrix, operator, pairs, coordinator)
    return pairs
