"""One attempt at one window, and the equipment that outlasts it."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from eed_mpi.deflation.coordinator import Coordinator
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.deflation.start import Start
from eed_mpi.eigensolvers.block_lanczos import BlockLanczos
from eed_mpi.eigensolvers.krylov_schur import KrylovSchur
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.choice import Method
from eed_mpi.planning.methods import transform_scope
from eed_mpi.planning.outcomes import Ending, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.results.saved import SavedPairs
from eed_mpi.surveys.first_run import Catch
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.building import build_transform


class Halted(Exception):
    """Ends an attempt before its coordinator is done. Raised on every rank of the group."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


@dataclass
class Equipment:
    """What one group's windows hand on to each other."""

    operator: DeflatedOperator
    krylov: KrylovSchur
    saved: SavedPairs
    start: Start
    draws: Iterator[Floats] = field(init=False)  # random vectors
    normals: Iterator[Floats] = field(init=False)
    block_solver: Lobpcg | None = None
    known_to_the_block: int = 0  # the deflated pairs that its vectors are orthogonal to
    lanczos: BlockLanczos | None = None  # the survey's, until the first window
    catch: Catch | None = None  # of the survey's first run
    spare_blocks: list[Floats] = field(default_factory=list)  # that one slice of a sweep leaves for the next
    hints: list[Floats] = field(default_factory=list)  # from which Krylov-Schur's next runs begin
    built_for: Method | None = None  # None if the operator's transform must be built again

    def reseed(self, seed: int, *task: int) -> None:
        """Saved vectors and a start's depend on the draws of earlier jobs, so a probe must never repeat those."""
        problem, digest = self.operator.problem, self.saved.digest ^ self.start.digest
        self.draws = (problem.random(seed, draw, digest, *task) for draw in itertools.count(1))
        self.normals = (problem.rows.normal(seed, draw, digest, 0, 1) for draw in itertools.count(1))


@dataclass
class Task:
    """Collective throughout."""

    plan: Plan
    window: Window
    span: Window  # that the window has narrowed from, or the same
    coordinator: Coordinator
    equipment: Equipment
    tick: Callable[[], None]  # reports progress
    has_transform: bool = False
    last_hint: Callable[[], list[Floats]] = list  # makes a start for Krylov-Schur of what a source has left

    @property
    def operator(self) -> DeflatedOperator:
        return self.equipment.operator

    def use_transform(self) -> Transform:
        """Build the window's, unless the operator has one that serves."""
        operator, equipment, transform = self.operator, self.equipment, self.operator.transform
        serves = equipment.built_for is self.plan.method and transform.still_serves(self.window.upper)
        if not (serves or self.has_transform):
            scope, records = transform_scope(self.plan, self.window, self.span), operator.basis.records
            errors = records["radius"] - records["rounding"]
            if (built := build_transform(operator.problem, self.plan, scope, records["value"], errors)) is None:
                raise Halted(Ending.UNINVERTIBLE)
            transform, equipment.built_for = built, self.plan.method
        self.has_transform = True
        operator.use(transform, self.coordinator.mu)
        return transform
