"""The user's own preconditioner: a PETSc.PC, a LinearOperator, a matrix or a function of a block."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from eed_mpi.errors import OptionError
from eed_mpi.matrices.redistribution import redistribute
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.problems.block_form import BlockForm
from eed_mpi.runtime.agreement import callers_code, together

_WHAT = "The preconditioner"


def _layout_of(solver: PETSc.PC, rows: Rows) -> Rows:
    """Collective."""
    with together(rows.comm):
        if not solver or solver.getComm().size != rows.comm.size:
            raise OptionError("The PETSc preconditioner does not live on the ranks that solve. Create it on those.")
        first, second = solver.getOperators()
        own = second.getLocalSize()[0]
        for item in (first, second):
            item.destroy()
    return Rows(rows.comm, np.r_[0, np.cumsum(rows.comm.allgather(max(0, own)))])


def check_preconditioner(given: Any, rows: Rows) -> None:
    """Before any work. Collective."""
    shape = (_layout_of(given, rows).n,) * 2 if isinstance(given, PETSc.PC) else getattr(given, "shape", None)
    if shape is not None and tuple(shape) != (rows.n, rows.n):
        raise OptionError(
            f"The preconditioner is {' × '.join(map(str, shape))}, but the matrix has {rows.n} rows. "
            "Give one that approximates the inverse of the stiffness matrix."
        )


class UsersPreconditioner:
    def __init__(self, form: BlockForm, given: Any) -> None:
        """Collective."""
        self._form, self._given, self._rows = form, given, form.problem.given.matrix.rows
        self._layout = _layout_of(given, self._rows) if isinstance(given, PETSc.PC) else None

    def _by_petsc(self, vectors: Any, layout: Rows) -> Any:
        if np.iscomplexobj(vectors):
            return self._by_petsc(vectors.real, layout) + 1j * self._by_petsc(vectors.imag, layout)
        moved, products = np.empty((2, len(vectors), layout.size))
        redistribute(np.ascontiguousarray(vectors), self._rows, moved, layout, 0)
        for pair in zip(moved, products, strict=True):
            wrapped = [PETSc.Vec().createWithArray(part, (layout.size, layout.n), comm=layout.comm) for part in pair]
            with callers_code(layout.comm, _WHAT, uses_petsc=True):
                self._given.apply(*wrapped)
            for vector in wrapped:
                vector.destroy()
        redistribute(products, layout, back := np.empty(vectors.shape), self._rows, 0)
        return back

    def _on_whole_vectors(self, vectors: Any) -> Any:
        """Every rank applies its own copy, and keeps its rows."""
        rows, given = self._rows, self._given
        whole = rows.picked(vectors, slice(None)).T
        with callers_code(rows.comm, _WHAT):
            products = np.asarray(given @ whole if hasattr(given, "shape") else given(whole))
            if products.shape != whole.shape:
                raise ValueError(f"it returned the shape {products.shape} for a block of shape {whole.shape}")
            products = products[rows.start : rows.stop].T
            return np.array(products if np.iscomplexobj(vectors) else products.real, vectors.dtype)

    def __call__(self, block: Floats, out: Floats) -> None:
        """Collective."""
        form, problem = self._form, self._form.problem
        residuals = problem.users.for_the_user(np.ascontiguousarray(form.to_problem(block).T), are_loads=True)
        products = self._by_petsc(residuals, self._layout) if self._layout else self._on_whole_vectors(residuals)
        out[:] = form.from_problem(problem.users.from_the_user(np.where(np.isfinite(products), products, 0)).T)
