"""Conjugate residuals on a block of symmetric systems, in single precision (see conjugate_residuals.h).

Each step leaves the least residual that so many products can. E. Stiefel, Comment. Math. Helv. 29 (1955).
"""

from typing import Any

import numpy as np

from eed_mpi.kernels import native
from eed_mpi.kernels._native import lib
from eed_mpi.kernels.block_matrix import new_block
from eed_mpi.matrices.rows import Floats, Indices, Rows

_BLOCKS = 6


class ConjugateResiduals:
    """Collective throughout."""

    def __init__(self, rows: Rows, widest: int) -> None:
        self._rows = rows
        # Kept from one block of systems to the next, since fresh pages cost as much as a step.
        self._stores = new_block(_BLOCKS, rows.size * widest, np.float32)

    def _lay_out(self, width: int) -> None:
        blocks = [store[: self._rows.size * width].reshape(self._rows.size, width) for store in self._stores]
        self._carried, self.room = blocks[:-2], blocks[-2:]  # the second for the caller's products
        self.residual, self.direction_image, self._direction, self.solution = self._carried

    def start(self, right_sides: Any) -> None:
        """With one in each column. The solutions start from zero."""
        self._lay_out(right_sides.shape[1])
        self.residual[:] = right_sides
        self.direction_image[:] = self._direction[:] = self.solution[:] = 0

    def step(self, search: Any, image: Any) -> Floats:
        """Along a polynomial in each matrix times the residual, given its `image` too. Gives the squared residuals."""
        blocks = (self.residual, search, image, self._direction, self.direction_image, self.solution)
        iterates = [[native.block(block) for block in blocks]]
        lib.step_dots(iterates, native.pointer(dots := np.zeros((lib.STEP_DOTS, search.shape[1]))))
        squares, slopes, image_squares, overlaps, last_squares = self._rows.agreed(self._rows.sum(dots))
        kept = -overlaps / np.where(last_squares > 0, last_squares, np.inf)
        curvatures = image_squares + kept * overlaps
        lengths = slopes / np.where(curvatures > 0, curvatures, np.inf)
        lib.take_step(iterates, *map(native.pointer, np.array([kept, lengths], np.float32)))
        return squares - lengths * slopes

    def narrow_to(self, columns: Indices) -> None:
        wide = self._carried
        self._lay_out(len(columns))
        for old, new in zip(wide, self._carried, strict=True):
            new[:] = old.take(columns, 1, self.room[0], "clip")
