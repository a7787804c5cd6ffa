"""Improves staged candidates that fail the acceptance test."""

from collections.abc import Callable, Iterator

import numpy as np

from eed_mpi.deflation.coordinator import Coordinator, Step
from eed_mpi.deflation.measurement import measure
from eed_mpi.deflation.pairs import Candidates
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.matrices.rows import Floats
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.ritz import rayleigh_ritz
from eed_mpi.runtime.agreement import on_root
from eed_mpi.transforms.chebyshev import BandChebyshev

_NEAREST = 6
_MIXED = 1e-3  # of the window's width: a residual this large comes from a second eigenvector, not from noise


def ritz_vectors(problem: Problem, vectors: Floats) -> Floats:
    """Of their span, in ascending order. Collective."""
    gram, energy = problem.space.inner(vectors, vectors), problem.project_residuals(vectors, problem.products(vectors))
    return problem.space.combine(on_root(problem.rows.comm, lambda: rayleigh_ritz(gram, energy)[1]).T, vectors)


def measure_staged(operator: DeflatedOperator, coordinator: Coordinator, count: int) -> Candidates:
    """Collective."""
    return measure(
        operator.problem, operator.basis.with_staged(count), count, coordinator.target.accuracy, operator.transform
    )


def smooth(problem: Problem, apply_all: Callable[[Floats], None], vectors: Floats) -> None:
    """In place. A further product with a transformed operator removes the errors that A would magnify. Collective."""
    for _ in range(problem.purifications):
        apply_all(vectors)


def straighten(operator: DeflatedOperator, shift: float, vectors: Floats) -> None:
    """A solve leaves its rounding errors along the eigenvectors nearest to its shift. This removes them. Collective.

    Those are among the deflated vectors, or else are the first of these.
    """
    space, basis = operator.problem.space, operator.basis
    space.normalize(vectors[:_NEAREST])
    known = np.argsort(np.abs(basis.records["value"] - shift), kind="stable")[:_NEAREST]
    nearest = np.r_[basis.vectors[known], vectors[:_NEAREST]]
    along = space.inner(vectors, nearest).conj()
    vectors -= space.combine(np.tril(along, len(known) - 1), nearest)


def realign(operator: DeflatedOperator, coordinator: Coordinator, pairs: Candidates) -> Candidates:
    """One Newton step towards eigenvectors of Â_j, along the deflated directions where Â_j is μ. Collective.

    A transform's operator has slightly different eigenvectors from Â_j's, just in those directions.
    """
    basis, count, mu, accuracy = operator.basis, len(pairs.values), coordinator.mu, coordinator.target.accuracy
    staged = basis.stage(count)
    if old := basis.count:
        pull = pairs.projected[:old] + (mu - coordinator.deflated.values)[:, None] * pairs.gram[:old]
        along = pairs.gram[:old] if accuracy.graded else pull / np.maximum(mu - pairs.values, accuracy.rounding)
        staged -= operator.problem.space.combine(along.T, basis.vectors)
        pairs = measure_staged(operator, coordinator, count)
    gram = pairs.gram[old:]
    mixing = on_root(operator.rows.comm, lambda: rayleigh_ritz(gram, pairs.projected[old:] + gram * pairs.values)[1])
    staged[: mixing.shape[1]] = operator.problem.space.combine(mixing.T, staged)
    return measure_staged(operator, coordinator, mixing.shape[1])


def _with_partners(operator: DeflatedOperator, coordinator: Coordinator, pairs: Candidates) -> Candidates:
    """Where f maps two eigenvalues alike, Lanczos finds one mixture, and its residual is the other. Collective."""
    target, count = coordinator.target, len(pairs.values)
    mixed = np.flatnonzero(pairs.residuals > _MIXED * (target.upper - target.lower) + target.accuracy.residual)
    if not len(mixed):
        return pairs
    staged = operator.basis.stage(count + len(mixed))
    operator.problem.fill_residuals(staged[mixed], staged[count:], pairs.values[mixed])
    for residual, partner in zip(operator.problem.as_vectors(staged[count:]), staged[count:], strict=True):
        operator.apply(residual / operator.problem.space.norms(residual[None])[0], partner)
    return measure_staged(operator, coordinator, len(staged))


def refinements(operator: DeflatedOperator, coordinator: Coordinator, pairs: Candidates) -> Iterator[Step]:
    """Ever more thorough attempts, each tested. Collective."""
    pairs = realign(operator, coordinator, pairs)
    yield coordinator.test(pairs)
    if operator.transform.rate is not None:
        smooth(operator.problem, operator.apply_all, operator.basis.stage(len(pairs.values)))
        pairs = measure_staged(operator, coordinator, len(pairs.values))
    if isinstance(operator.transform, BandChebyshev):
        pairs = _with_partners(operator, coordinator, pairs)
    yield coordinator.test(realign(operator, coordinator, pairs))
