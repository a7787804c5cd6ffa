"""The few numbers that a result needs of each vector, beside its eigenvalue. They outlast the vector."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from eed_mpi.matrices.fixed_rows import fixed_rows
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.matrices.supports import placeholder_rows
from eed_mpi.problems.directions import Directions, guessed_axes
from eed_mpi.problems.problem import Problem


class Gauges:
    """Collective throughout. The vectors are the user's."""

    def __init__(self, problem: Problem, kept_rows: Indices | None = None) -> None:
        given, self._rows = problem.given, problem.given.matrix.rows
        matrix, mass, scalar = given.matrix, given.mass, problem.space.scalar
        self._kept = np.empty(0, int) if kept_rows is None else kept_rows
        self.dtype = np.dtype(
            [
                ("participation", scalar, (3,)),  # vᵀMd, for the unit translations d
                ("uncoupled", float),  # the pair's share on rows that are coupled to no other
                ("placeholder", float),  # and on rows that look like supports
                ("rows", scalar, (len(self._kept),)),
            ]
        )
        self._loads, self.total_mass, self.placeholders = None, np.zeros(3), 0
        if mass is not None and not given.form.is_buckling and (axes := guessed_axes(matrix)) is not None:
            translations = problem.users.from_the_user(Directions(axes, None).translations)
            weighed = problem.space.weigh_all(translations)
            self._loads = problem.users.for_the_user(weighed, are_loads=True)
            self.total_mass = problem.rows.paired_inner(translations, weighed)
        self._weights: dict[str, Floats] = {}
        if isinstance(matrix, Matrix) and not (isinstance(mass, MatrixFree) or matrix.laplacian):
            is_fixed, masses = fixed_rows(matrix, mass), 1.0 if mass is None else mass.diagonal()
            if self._rows.first(is_fixed) is not None and self._rows.first(~is_fixed) is not None:
                self._weights["uncoupled"] = is_fixed * masses
            if mass is not None and not (given.form.is_buckling or given.form.drops_fixed):
                self.placeholders = self._rows.comm.allreduce(int((suspects := placeholder_rows(matrix, mass)).sum()))
                self._weights |= {"placeholder": suspects * masses} if self.placeholders > 1 else {}

    def read(self, count: int, vectors: Iterable[Any]) -> Any:
        """Of so many, which come in blocks. Those are not asked for if there is nothing to read."""
        readings, rows, first = np.zeros(count, self.dtype), self._rows, 0
        for block in vectors if self._loads is not None or self._weights or len(self._kept) else ():
            part = readings[first : (first := first + len(block))]
            if self._loads is not None:
                part["participation"] = rows.sum(block.conj() @ self._loads.T)
            for name, weights in self._weights.items():
                part[name] = rows.sum(np.abs(block[:, weights > 0]) ** 2 @ weights[weights > 0])
            is_own, kept = rows.owners(self._kept) == rows.comm.rank, np.zeros(part["rows"].shape, block.dtype)
            kept[:, is_own] = block[:, self._kept[is_own] - rows.start]
            part["rows"] = rows.sum(kept)
        return rows.agreed(readings)
