"""Follows modes from one problem to the next by their overlaps."""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from eed_mpi.errors import OptionError
from eed_mpi.matrices.embedding import as_complex
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.matrices.scaling import product_of
from eed_mpi.matrices.sources import obtain
from eed_mpi.problems.problem import Problem

if TYPE_CHECKING:
    from eed_mpi.results.result import Result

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
        rests = (other - parts @ vectors for other, parts in zip(others, overlaps.T, strict=True))
        outside = np.array([np.abs(rest) ** 2 @ self.diagonal for rest in rests])
        return np.sqrt(np.sum(np.abs(overlaps) ** 2, axis=0) + rows.sum(outside))


def weighed_by(problem: Problem, vectors: Any) -> Weighed | None:
    """For the user's vectors. None without a mass matrix. Collective."""
    if (mass := problem.given.mass) is None:
        return None
    users, scale = problem.users, 1 / (problem.rows.maximum(np.abs(vectors[:1])) or 1.0)
    weighed = np.empty(vectors.shape, np.complex64 if problem.is_complex else np.float32)
    for first in range(0, len(vectors), _CHUNK):
        ours = users.from_the_user(vectors[first : first + _CHUNK])
        products = users.for_the_user(problem.space.weigh_all(ours), are_loads=True)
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
    owns = rows.picked(vectors, places[matrix.rows.own])
    images = np.empty_like(owns)
    for own, image in zip(owns, images, strict=True):
        product.multiply(own, image)
    return matrix.rows.picked(images, np.argsort(places)[rows.own])


def _vectors_like(result: "Result", earlier: "Result") -> Any:
    """The earlier ones on the result's rows, by label where both have labels. Rows that they lack are 0. Collective."""
    rows, places = result._rows, rows_by_label(result.labels, earlier.labels)
    if earlier._rows.n != rows.n if places is None else (places < 0).all():
        raise OptionError(f"match needs an earlier Result with the same {rows.n:,} rows, or with labels in common.")
    if places is not None:
        return earlier._kept.on_rows(own := places[rows.own]) * (own >= 0)
    return earlier._kept.own if np.array_equal(earlier._rows.offsets, rows.offsets) else earlier._kept.on_rows(rows.own)


def _metric_mark(result: "Result") -> Any:
    """The fingerprint of the matrix in which its vectors have unit length, and None for the identity."""
    marks = result.summary["fingerprint"]
    return (marks["digest"], marks["sketch"]) if marks.get("buckling") else marks.get("mass")


def overlaps_of(result: "Result", earlier: "Result", mass: Any) -> Any:
    """With the earlier vectors scaled to unit length in the result's inner product. Collective."""
    if result._whole_vectors is None or earlier._whole_vectors is None:
        raise OptionError("match needs whole vectors. Solve without --no-vectors and --rows FILE.")
    rows, others, weighed = result._rows, _vectors_like(result, earlier), result._weighed
    if mass is not None:
        both = products_with(mass, rows, result.labels, np.concatenate([result._kept.own, others]))
        overlaps = rows.inner(both[: result.count].conj(), others)
        lengths = np.sqrt(np.abs(rows.sum(np.einsum("ij,ij->i", others.conj(), both[result.count :]))))
        return overlaps / np.where(lengths > 0, lengths, 1.0)
    if result.summary.get("mass") is result.summary.get("buckling") is None:
        weighed = Weighed(result._kept.own, 1.0, np.ones(rows.size))
    if weighed is None:
        raise OptionError(
            "This result does not hold its mass matrix, as a stored one never does. Pass mass=M, or K for buckling."
        )
    overlaps = rows.sum(weighed.overlaps(others))
    if _metric_mark(result) == _metric_mark(earlier) and result.labels == earlier.labels:
        return overlaps
    lengths = weighed.lengths(rows, result._kept.own, others, overlaps)
    return overlaps / np.where(lengths > 0, lengths, 1.0)
