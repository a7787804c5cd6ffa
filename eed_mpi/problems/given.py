"""The problem as the user gave it, and the way between the user's vectors and ours."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.reordering import Reordering
from eed_mpi.matrices.rows import Floats, Rows


@dataclass(frozen=True)
class Given:
    """The problem as the user gave it."""

    matrix: Matrix | MatrixFree
    mass: Matrix | MatrixFree | None = None
    scaling: Floats | None = None  # the user's vectors are ours times this
    reordering: Reordering | None = None  # from the user's order of the rows to ours


class UsersLayout:
    def __init__(self, given: Given, own: Rows, is_complex: bool) -> None:
        """`rows` are the user's, counted in doubles as our `own` are."""
        self._given, self._own, self._scalar = given, own, complex if is_complex else float
        self.rows = Rows(own.comm, (1 + is_complex) * given.matrix.rows.offsets)

    def to_users_order(self, vectors: Floats, out: Floats | None = None) -> Floats:
        """`out` must be the vectors' own memory, as the factor lays it out for the user. Collective."""
        if (reordering := self._given.reordering) is None:
            return vectors
        out = np.empty((len(vectors), self.rows.size)) if out is None else out
        return reordering.back(vectors.view(self._scalar), out.view(self._scalar)).view(float)

    def from_users_order(self, vectors: Floats, out: Floats | None = None) -> Floats:
        """The other way. Collective."""
        if (reordering := self._given.reordering) is None:
            return vectors
        out = np.empty((len(vectors), self._own.size)) if out is None else out
        return reordering.forward(vectors.view(self._scalar), out.view(self._scalar)).view(float)

    def for_the_user(self, vectors: Floats, out: Floats | None = None) -> Any:
        """The vectors of the problem as it was given; in place if there is an `out`, as above. Collective."""
        vectors = self.to_users_order(vectors, out).view(self._scalar)
        if self._given.scaling is None:
            return vectors
        return np.multiply(vectors, self._given.scaling, out=None if out is None else vectors)

    def from_the_user(self, vectors: Any) -> Floats:
        """Collective."""
        vectors = vectors if self._given.scaling is None else vectors / self._given.scaling
        return self.from_users_order(np.ascontiguousarray(vectors, self._scalar).view(float))
