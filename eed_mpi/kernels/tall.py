"""Dense work on a few tall blocks at once, as if they stood side by side (see tall.h)."""

from collections.abc import Sequence

import numpy as np

from eed_mpi.kernels import _native
from eed_mpi.matrices.rows import Floats


def _width(blocks: Sequence[Floats]) -> int:
    return sum(block.shape[1] for block in blocks)


def tall_inner(left: Sequence[Floats], right: Sequence[Floats]) -> Floats:
    """This rank's part of leftᵀ·right."""
    _native.tall_inner(tuple(left), tuple(right), products := np.zeros((_width(left), _width(right))))
    return products


def tall_combine(source: Sequence[Floats], coefficients: Floats, target: Sequence[Floats]) -> None:
    """target = source·coefficients, where the two may share blocks."""
    _native.tall_combine(tuple(source), np.ascontiguousarray(coefficients), tuple(target))
