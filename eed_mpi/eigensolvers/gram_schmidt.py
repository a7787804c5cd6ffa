"""Chooses how each Lanczos vector is orthogonalized. Reading the whole basis would be most of a long run's time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from eed_mpi.eigensolvers.reorthogonalization import Reorthogonalization
from eed_mpi.kernels.lanczos import can_skip_dots, declare_orthogonal, obey_declarations
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import costs
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.job import PREFIX

_CLASSICAL, _MODIFIED = SLEPc.BV.OrthogType.CGS, SLEPc.BV.OrthogType.MGS
_IF_NEEDED, _NEVER = SLEPc.BV.OrthogRefineType.IFNEEDED, SLEPc.BV.OrthogRefineType.NEVER
_USUAL_ETA, _LAX_ETA = 0.7071, 0.15  # SLEPc orthogonalizes again if the norm shrinks below this share
_REFINEMENT_PERIOD = 16


class GramSchmidt:
    """With a large basis, SLEPc is left only the last two vectors, and `Reorthogonalization` sees to the rest."""

    def __init__(self, basis: Any, problem: Problem) -> None:
        self._basis, self._problem, rows = basis, problem, problem.rows
        is_ours = not any(PETSc.Options(PREFIX).hasName(f"bv_orthog_{name}") for name in ("type", "refine"))
        self._form: Any = _CLASSICAL if is_ours else None
        self._refinement: Any = _IF_NEEDED if is_ours else None
        may_skip = is_ours and problem.space.allows_partial_reorthogonalization and rows.counts.min() > 0
        self._first_partial = costs.first_partial_step(int(rows.counts.max())) if may_skip else math.inf
        self._memory: Floats = np.empty((0, 0))  # SLEPc's own, during a run
        self._partial: Reorthogonalization | None = None
        self._once = self._was_partial = False
        self._kept = self._steps = self._reading = self.vectors_read = 0

    @contextmanager
    def during_run(self, memory: Floats, *, once: bool, overlap: float) -> Iterator[None]:
        """`once` lets most steps do without a second pass. The vectors may `overlap` if that spares reading them."""
        self._memory, self._once = memory, once
        if overlap and len(memory) > self._first_partial and can_skip_dots():
            self._partial = Reorthogonalization(self._problem, memory, overlap)
            columns = [self._basis.getColumn(number) for number in range(2)]  # SLEPc views all through these two
            for number, column in enumerate(columns):
                obey_declarations(column)
                self._basis.restoreColumn(number, column)
        self.restart(0)
        try:
            yield
        finally:
            self.restart(0)
            self._memory, self._partial = np.empty((0, 0)), None

    def restart(self, kept: int) -> None:
        self._kept, self._steps, self._was_partial = kept, 0, False
        if self._partial is not None:
            declare_orthogonal()
            self._basis.setOrthogonalization(self._form, self._refinement)  # for a new start after a breakdown
            self._partial.restart()

    def note_metric_product(self, product: PETSc.Vec) -> None:
        """With a mass matrix, SLEPc's dot products are this vector's."""
        if self._partial is not None:
            obey_declarations(product)

    def _column_of(self, x: Floats) -> int:
        """It is the newest, unless SLEPc is preparing a start or keeps its vectors apart: then 0."""
        memory = self._memory
        column = (x.ctypes.data - memory.ctypes.data) // memory.strides[0] if memory.size else 0
        return column if 0 < column < len(memory) else 0

    def before_step(self, x: Floats) -> None:
        """Collective."""
        problem, unsettled = self._problem, self._problem.is_complex and not self._was_partial
        if unsettled and (newest := problem.rows.comm.allreduce(self._column_of(x), MPI.MAX)):
            problem.space.remove_rotations(self._memory[:newest], self._memory[newest])

    def after_step(self, x: Floats, product: Floats) -> None:
        """Just before SLEPc orthogonalizes the product. Collective."""
        partial, newest = self._partial, self._column_of(x)
        # The first product after a restart has a part along every vector that was kept.
        is_due = partial is not None and self._steps > 0 and self._first_partial <= newest < len(self._memory) - 1
        read = partial.correct(newest, product) if partial and is_due else None
        self._was_partial = read is not None
        if partial is not None:
            declare_orthogonal(self._memory[: (newest - 1) * self._was_partial])
        if read is None:
            read = self._leave_to_slepc(self._kept + self._steps + 1, once=self._once and not is_due)
        else:
            self._basis.setOrthogonalization(_MODIFIED, _NEVER)
        self._steps, self.vectors_read = self._steps + 1, self.vectors_read + read

    def _leave_to_slepc(self, columns: int, *, once: bool) -> int:
        """Returns the vectors that it will read.

        A single pass leaves errors that grow by a three-term recurrence, so two clean steps in a row wipe
        them out. A step that cancels heavily still gets its second pass. Removing rotations is one too.
        """
        repeated = self._problem.is_complex
        clean = not repeated and (not once or self._steps % _REFINEMENT_PERIOD < 2)
        self._basis.setOrthogonalization(self._form, self._refinement, _USUAL_ETA if clean else _LAX_ETA)
        return (4 if clean or repeated else 2) * columns
