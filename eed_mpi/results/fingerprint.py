"""Tells matrices apart, whatever file they came from and however many ranks hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eed_mpi.matrices.embedding import embedded
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats, Indices

_SKETCH_AGREEMENT = 1e-12
_ROWS_PER_CHUNK = 4096


def _scramble(words: Any) -> Any:
    """The SplitMix64 finalizer: every bit of the input reaches every bit of the output."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _noise(indices: Indices, offset: int) -> Floats:
    """Entries of a fixed random-looking vector, which any rank can have without a message."""
    return _scramble(indices.astype(np.uint64) + np.uint64(offset)) / 2.0**64 - 0.5


def _digest_and_product(matrix: Matrix) -> tuple[str, Floats]:
    """A sum of hashes of the entries, so neither their order nor the rank count matters. Collective."""
    total, rows, product = 0, matrix.rows, np.empty(matrix.rows.size)
    for first in range(0, rows.size, _ROWS_PER_CHUNK):
        part = product[first : first + _ROWS_PER_CHUNK]
        entries = Entries.of_block(matrix.block[first : first + len(part)])
        place = (entries.rows + rows.start + first).astype(np.uint64) * np.uint64(rows.n) + entries.columns.astype(
            np.uint64
        )
        total += int(_scramble(_scramble(place) ^ entries.values.view(np.uint64))[entries.values != 0].sum())
        part[:] = np.bincount(entries.rows, entries.values * _noise(entries.columns, 1), len(part))
    return f"{rows.comm.allreduce(total) % 2**64:016x}", product


def fingerprint(matrix: Matrix | MatrixFree, mass: Matrix | MatrixFree | None = None) -> dict[str, Any]:
    """A digest of the entries if there are any, and a sketch of the product: ‖Ax‖ and yᵀAx. Collective."""
    marks: dict[str, Any] = {"mass": fingerprint(mass)} if mass else {}
    if matrix.is_complex:
        return {**fingerprint(embedded(matrix)), **marks, "complex": True}
    rows, own = matrix.rows, np.arange(matrix.rows.start, matrix.rows.stop)
    digest, product = _digest_and_product(matrix) if isinstance(matrix, Matrix) else (None, np.empty(rows.size))
    if isinstance(matrix, MatrixFree):
        matrix.multiply(_noise(own, 1), product)
    sketch = [rows.dot(product, product) ** 0.5, rows.dot(_noise(own, 1 + rows.n), product) / rows.n**0.5]
    return {
        "n": rows.n,
        "digest": digest,
        "sketch": rows.comm.bcast(sketch),
        **marks,
    }


def has_complex_vectors(marks: Mapping[str, Any]) -> bool:
    return "complex" in marks or "complex" in marks.get("mass", ())


def same_matrix(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    if one["n"] != other["n"] or any((mark in one) != (mark in other) for mark in ("mass", "complex")):
        return False
    if "mass" in one and not same_matrix(one["mass"], other["mass"]):
        return False
    if one["digest"] and other["digest"]:
        return one["digest"] == other["digest"]
    return bool(np.abs(np.subtract(one["sketch"], other["sketch"])).max() <= _SKETCH_AGREEMENT * one["sketch"][0])
