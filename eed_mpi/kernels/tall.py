"""Dense work on a few tall blocks at once, as if they stood side by side (see tall.h)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eed_mpi.kernels import native
from eed_mpi.matrices.rows import Floats


def _width(blocks: Sequence[Floats]) -> int:
    return sum(block.shape[1] for block in blocks)


def _tall(blocks: Sequence[Floats], rows: int) -> Any:
    assert all(block.dtype == float and len(block) == rows and not block.shape[1] % 8 for block in blocks)
    return [([native.block(block) for block in blocks], len(blocks), rows, _width(blocks))]


def tall_inner(left: Sequence[Floats], right: Sequence[Floats]) -> Floats:
    """This rank's part of leftᵀ·right."""
    products, rows = np.zeros((_width(left), _width(right))), len(left[0])
    if native.widest("tall_inner")(_tall(left, rows), _tall(right, rows), native.pointer(products)):
        raise MemoryError
    return products


def tall_combine(source: Sequence[Floats], coefficients: Floats, target: Sequence[Floats]) -> None:
    """target = source·coefficients, where the two may share blocks."""
    small, rows = np.ascontiguousarray(coefficients).reshape(_width(source), _width(target)), len(source[0])
    if native.widest("tall_combine")(_tall(source, rows), native.pointer(small), _tall(target, rows)):
        raise MemoryError
