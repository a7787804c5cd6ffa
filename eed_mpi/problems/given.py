"""The problem as the user gave it, and the way between the user's vectors and ours."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.reordering import Reordering
from eed_mpi.matrices.rows import Floats, Mask, Rows
from eed_mpi.matrices.setup import Setup
from eed_mpi.problems.elimination import Elimination


@dataclass(frozen=True)
class Form:
    is_buckling: bool = False  # the `matrix` is then a geometric stiffness, and the `mass` a stiffness
    drops_fixed: bool = False


@dataclass(frozen=True)
class UsersProblem:
    """The problem as the user gave it."""

    matrix: Matrix | MatrixFree
    mass: Matrix | MatrixFree | None = None
    kept: tuple[Mask, Matrix] | None = None  # if rows are left out: this rank's others, and the matrix of those
    scaling: Floats | None = None  # the user's vectors are ours times this, on the rows that are kept
    reordering: Reordering | None = None  # from the user's order of the rows to ours
    elimination: Elimination | None = None  # that has led from the user's matrices to these
    form: Form = Form()
    setup: Setup = field(default_factory=Setup)

    @property
    def core(self) -> Matrix | MatrixFree:
        """The matrix, less the rows that are left out."""
        return self.kept[1] if self.kept else self.matrix

    @property
    def is_partitioned(self) -> bool:
        """Whether our rows are numbered differently from the user's."""
        return bool(self.reordering and self.reordering.method)


class UsersLayout:
    def __init__(self, given: UsersProblem, own: Rows, is_complex: bool) -> None:
        """`rows` are the user's that are kept, counted in doubles as our `own` are."""
        self._given, self._own, self._scalar = given, own, complex if is_complex else float
        self.rows = Rows(own.comm, (1 + is_complex) * given.core.rows.offsets)

    def to_users_order(self, vectors: Floats, out: Floats | None = None) -> Floats:
        """`out` must be the vectors' own memory, as the basis lays it out for the user. Collective."""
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

    def for_the_user(self, vectors: Floats, out: Floats | None = None, *, are_loads: bool = False) -> Any:
        """The vectors of the problem as it was given; in place if there is an `out`, as above. Collective.

        Residuals and other loads are scaled the other way.
        """
        kept, scaling = self._given.kept, self._given.scaling
        vectors = self.to_users_order(vectors, out).view(self._scalar)
        if scaling is not None:
            vectors = np.multiply(vectors, 1 / scaling if are_loads else scaling, out=None if out is None else vectors)
        if kept is None:
            return vectors
        whole = np.zeros((len(vectors), len(kept[0])), self._scalar)
        whole[:, kept[0]] = vectors
        return whole

    def from_the_user(self, vectors: Any, *, are_loads: bool = False) -> Floats:
        """Collective."""
        kept, scaling = self._given.kept, self._given.scaling
        vectors = vectors if kept is None else vectors.compress(kept[0], axis=1)
        vectors = vectors if scaling is None else vectors * scaling if are_loads else vectors / scaling
        return self.from_users_order(np.ascontiguousarray(vectors, self._scalar).view(float))
