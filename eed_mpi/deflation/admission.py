"""The one door for vectors that Krylov-Schur did not find: those of a checkpoint, of a result, or of the user.

They are only candidates. The coordinator puts them to the same test as any others, and the loop finishes the rest.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from eed_mpi.deflation.coordinator import Coordinator, Step
from eed_mpi.deflation.refinement import measure_staged, realign
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.runtime.threads import each_stretch

T = TypeVar("T")

_MAGNIFIED = 1e5
_LEAST_LEFT = 0.25  # of a start's squared length, once the deflated vectors are taken out of it


def admit(
    operator: DeflatedOperator,
    coordinator: Coordinator,
    blocks: Iterable[tuple[Floats, T]],
    on_accepted: Callable[[Indices, T, bool], None],
) -> list[Floats]:
    """Deflate the vectors that pass, and return starts made of those that fail. Collective.

    Each block comes with a label. `on_accepted` gets those that passed, that label, and whether they were changed.
    """
    basis, space, starts = operator.basis, operator.problem.space, []

    def keep(step: Step, label: T, *, are_changed: bool = False) -> None:
        coordinator.take_in(step, searched=False)
        basis.keep(step.pairs, step.accepted)
        if len(step.accepted):
            on_accepted(step.accepted, label, are_changed)

    for block, label in blocks:
        each_stretch(np.positive, block, out=basis.stage(len(block)))
        step = coordinator.test(measure_staged(operator, coordinator, len(block)))
        failed = block[step.rejected]  # a copy, since the block may lie where it is staged
        starts += [failed.sum(axis=0)] if len(failed) else []
        keep(step, label)
        # Vectors from two groups of ranks were never made orthogonal to each other. On a graded matrix, the errors of
        # a factor mix them slightly, and the inverse magnifies the part along those nearest to its shift.
        accuracy = coordinator.target.accuracy
        overlapping = failed[
            step.pairs.errors[step.rejected] <= accuracy.residual * (_MAGNIFIED if accuracy.graded else 1)
        ]
        if len(overlapping):
            basis.stage(len(overlapping))[:] = overlapping
            pairs = realign(operator, coordinator, measure_staged(operator, coordinator, len(overlapping)))
            keep(coordinator.test(pairs), label, are_changed=True)
    for start in starts:
        start -= space.combine(space.inner(basis.vectors, start), basis.vectors)
    return [start for start in starts if operator.rows.agreed(space.dot(start, start)) > _LEAST_LEFT]
