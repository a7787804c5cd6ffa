"""Tells matrices and vectors apart, whatever file they came from and however many ranks hold them."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from eed_mpi.matrices.embedding import embedded
from eed_mpi.matrices.entries import by_cached_rows
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats, Indices, Rows
from eed_mpi.matrices.scaling import product_of
from eed_mpi.options import Options

_KINDS = ("mass", "complex", "buckling", "drop_fixed")

_SKETCH_AGREEMENT = 1e-12


def _scramble(words: Any) -> Any:
    """The SplitMix64 finalizer, in place: every bit of the input reaches every bit of the output."""
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(multiplier)
    words ^= words >> np.uint64(31)
    return words


def _noise(indices: Indices, offset: int) -> Floats:
    """Entries of a fixed random-looking vector, which any rank can have without a message."""
    return _scramble(indices.astype(np.uint64) + np.uint64(offset)) / 2.0**64 - 0.5


@lru_cache(1)
def _odd_weights(start: int, stop: int) -> Any:
    return _scramble(np.arange(start + 1, stop + 1, dtype=np.uint64)) | np.uint64(1)


def checksums(rows: Rows, vectors: Any) -> list[int]:
    """Never 0. Folding each word's high half onto its low one lets signs count. Collective."""
    size = vectors.itemsize // 8
    weights, sums = _odd_weights(size * rows.start, size * rows.stop), np.zeros(len(vectors), np.uint64)
    for place, words in enumerate(vector.view(np.uint64) for vector in vectors):
        folded = words >> np.uint64(32)
        sums[place] = np.einsum("i,i", np.bitwise_xor(folded, words, out=folded), weights)
    return np.maximum(rows.sum(sums), 1).tolist()


def _digest(matrix: Matrix) -> str:
    """A sum of hashes of the entries, so neither their order nor the rank count matters. Collective."""
    rows, block, lengths = matrix.rows, matrix.block, np.diff(matrix.block.indptr)
    row_places = np.arange(rows.start, rows.stop, dtype=np.uint64) * np.uint64(rows.n)

    def hashed(own: slice, entries: slice) -> int:
        hashes = _scramble(np.repeat(row_places[own], lengths[own]) + block.indices[entries].astype(np.uint64))
        hashes ^= block.data[entries].view(np.uint64)
        return int(_scramble(hashes).sum()) - int(hashes[block.data[entries] == 0].sum())

    return f"{rows.comm.allreduce(sum(by_cached_rows(block, hashed))) % 2**64:016x}"


def fingerprint(matrix: Matrix | MatrixFree, mass: Matrix | MatrixFree | None = None) -> dict[str, Any]:
    """A digest of the entries if there are any, and a sketch of the product: ‖Ax‖ and yᵀAx. Collective."""
    marks: dict[str, Any] = {"mass": fingerprint(mass)} if mass else {}
    if matrix.is_complex:
        return {**fingerprint(embedded(matrix)), **marks, "complex": True}
    rows, own = matrix.rows, np.arange(matrix.rows.start, matrix.rows.stop)
    digest, product = _digest(matrix) if isinstance(matrix, Matrix) else None, np.empty(rows.size)
    product_of(matrix).multiply(_noise(own, 1), product)
    sketch = [rows.dot(product, product) ** 0.5, rows.dot(_noise(own, 1 + rows.n), product) / rows.n**0.5]
    return {
        "n": rows.n,
        "digest": digest,
        "sketch": rows.comm.bcast(sketch),
        **marks,
    }


def fingerprint_of(matrix: Matrix | MatrixFree, second: Matrix | MatrixFree | None, options: Options) -> dict[str, Any]:
    """Of the whole problem. Collective."""
    marks = {"buckling": options.buckling is not None, "drop_fixed": options.drop_fixed}
    return fingerprint(matrix, second) | {name: True for name, holds in marks.items() if holds}


def has_complex_vectors(marks: Mapping[str, Any]) -> bool:
    return "complex" in marks or "complex" in marks.get("mass", ())


def same_matrix(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    if one["n"] != other["n"] or any((mark in one) != (mark in other) for mark in _KINDS):
        return False
    if "mass" in one and not same_matrix(one["mass"], other["mass"]):
        return False
    if one["digest"] and other["digest"]:
        return one["digest"] == other["digest"]
    return bool(np.abs(np.subtract(one["sketch"], other["sketch"])).max() <= _SKETCH_AGREEMENT * one["sketch"][0])
