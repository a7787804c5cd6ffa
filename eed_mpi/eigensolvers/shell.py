"""PETSc MatShells whose products are Python functions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from eed_mpi.matrices.rows import Rows
from eed_mpi.runtime.agreement import Team


class HeldError:
    """Keeps an error from a callback until SLEPc has returned. Raised through SLEPc, its cause would be lost."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self.error: BaseException | None = None

    def hold(self, error: BaseException) -> None:
        self._team.confirm_shared(error)
        self.error = self.error or error

    @contextmanager
    def raised_afterwards(self) -> Iterator[None]:
        """In place of any error of SLEPc's, which may fail on an array that the callback has not given back."""
        try:
            yield
        finally:
            if self.error is not None:
                raise self.error


class _Context:
    def __init__(self, product: Callable[[PETSc.Vec, PETSc.Vec], None], held: HeldError) -> None:
        self._product, self._held = product, held

    def mult(self, _shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's callback. After a failure, every product is that with I until SLEPc returns. Collective."""
        try:
            if self._held.error is None:
                self._product(x, y)
        except BaseException as error:
            self._held.hold(error)
        if self._held.error is not None:
            x.copy(y)


def mat_shell(rows: Rows, product: Callable[[PETSc.Vec, PETSc.Vec], None], held: HeldError) -> PETSc.Mat:
    """Collective."""
    sizes = (rows.size, rows.n)
    shell = PETSc.Mat().createPython((sizes, sizes), _Context(product, held), comm=rows.comm)
    shell.setUp()
    return shell
