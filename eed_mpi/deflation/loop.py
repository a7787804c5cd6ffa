"""Algorithm 1 of Lin, Lu and Bai, "Backward Stability of Explicit External Deflation"."""

from collections.abc import Iterator

from eed_mpi.deflation.coordinator import Coordinator, Step
from eed_mpi.deflation.eigensolver import Eigensolver
from eed_mpi.deflation.shell import DeflatedOperator


def deflate(operator: DeflatedOperator, eigsol: Eigensolver, coordinator: Coordinator) -> Iterator[Step]:
    """Find and shift away the lowest pairs until none is left in the interval. Collective."""
    while not coordinator.done:
        step = coordinator.test(eigsol.lowest(operator))
        if len(step.rejected):
            step = eigsol.second_attempt(operator, step)
        coordinator.take_in(step)
        operator.shift_away(step)
        yield step
