"""Follows modes from one problem to the next by their overlaps."""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.errors import OptionError
from eed_mpi.matrices.embedding import as_complex
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.matrices.scaling import product_of
from eed_mpi.matrices.sources import obtain
from eed_mpi.problems.problem import Problem

_LEAST_OVERLAP = 0.5
_CHUNK = 24  # vectors


@dataclass(frozen=True)
class Weighed:
    """This rank's rows of MV. Single precision halves their memory, and gives overlaps to seven digits."""

    vectors: Any
    scale: float
    diagonal: Floats  # stands for M outside the span of V

    def overlaps(self, others: Any) -> Any:
        """This rank's share of them."""
        parts = [
            self.vectors[first : first + _CHUNK].conj() @ others.T for first in range(0, len(self.vectors), _CHUNK)
        ]
        return self.scale * np.concatenate([np.empty((0, len(others))), *parts])

    def lengths(self, rows: Rows, vectors: Any, others: Any, overlaps: Any) -> Floats:
        """Of the `others` in M. Their part outside the `vectors` is an estimate unless M is diagonal. Collective."""
        outside = np.array(
            [
                np.abs(other - parts @ vectors) ** 2 @ self.diagonal
                for other, parts in zip(others, overlaps.T, strict=True)
            ]
        )
        return np.sqrt(np.sum(np.abs(overlaps) ** 2, axis=0) + rows.sum(outside))


def weighed_by(problem: Problem, vectors: Any) -> Weighed | None:
    """For the user's vectors. None without a mass matrix. Collective."""
    if (mass := problem.given.mass) is None:
        return None
    users, scale = problem.users, 1 / (problem.rows.maximum(np.abs(vectors[:1])) or 1.0)
    weighed = np.empty(vectors.shape, np.complex64 if problem.is_complex else np.float32)
    for first in range(0, len(vectors), _CHUNK):
        ours = users.from_the_user(vectors[first : first + _CHUNK])
        products = users.for_the_user(
            np.array(list(problem.space.weigh_each(ours))).reshape(ours.shape), are_loads=True
        )
        np.divide(products, scale, out=weighed[first : first + _CHUNK], casting="same_kind")
    diagonal = mass.diagonal() if isinstance(mass, Matrix) else np.ones(mass.rows.size)
    return Weighed(
        weighed, scale, diagonal / (mass.rows.dot(np.sum(np.abs(vectors[-1:]) ** 2, axis=0), diagonal) or 1.0)
    )


def rows_by_label(labels: list[Any] | None, others: list[Any] | None) -> Indices | None:
    """For each of the labels, its row among the `others` or −1. None if the rows go by their order anyway."""
    if labels is None or others is None or labels == others:
        return None
    rows = defaultdict[Any, deque[int]](deque)  # CalculiX repeats a label for each face of a shell
    for row, label in enumerate(others):
        rows[label].append(row)
    return np.array([rows[label].popleft() if rows[label] else -1 for label in labels])


def _are_copies(values: Floats, radii: Floats) -> Any:
    return 1.0 * (np.abs(values[:, None] - values) <= radii[:, None] + radii)


def continuations(overlaps: Any, new: tuple[Floats, Floats], old: tuple[Floats, Floats]) -> tuple[Indices, Floats]:
    """From the overlap of each new vector with each old one, and the values and radii of both.

    Any mixture of a repeated eigenvalue's vectors is as good as another, so there the whole eigenspace counts.
    """
    from scipy.optimize import linear_sum_assignment

    squares = np.abs(overlaps) ** 2
    shared = np.maximum(_are_copies(*new) @ squares, squares @ _are_copies(*old))
    is_clear = shared >= _LEAST_OVERLAP**2
    rows, columns = linear_sum_assignment((shared + 1e-3 * squares) * is_clear, maximize=True)
    rows, columns = (places[is_clear[rows, columns]] for places in (rows, columns))
    indices, sizes = np.full(len(squares), -1), np.zeros(len(squares))
    indices[rows], sizes[rows] = columns, np.sqrt(shared[rows, columns])
    return indices, sizes


def products_with(mass: Any, rows: Rows, labels: list[Any] | None, vectors: Any) -> Any:
    """Of a mass matrix as the user gives it, and this rank's rows of vectors that have these labels. Collective."""
    matrix = obtain(mass, rows.comm, may_have_supports=True)
    places = rows_by_label(matrix.numbering.labels, labels)
    if matrix.rows.n != rows.n if places is None else (places < 0).any():
        raise OptionError(
            f"The mass matrix has {matrix.rows.n:,} rows, which are not those of the result's {rows.n:,}."
        )
    places, product = np.arange(rows.n) if places is None else places, product_of(matrix)
    product = as_complex(product) if np.iscomplexobj(vectors) else product
    weighed, whole = np.empty_like(vectors), np.zeros(rows.n, vectors.dtype)
    for vector, out in zip(vectors, weighed, strict=True):
        own = rows.gather(vector)[places[matrix.rows.start : matrix.rows.stop]]
        product.multiply(own, image := np.empty_like(own))
        whole[places] = matrix.rows.gather(image)
        out[:] = whole[rows.start : rows.stop]
    return weighed
