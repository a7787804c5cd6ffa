"""One factorization of K − sM at a time: what it costs, what it counts, and whether it can be trusted."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eed_mpi.factorizations.cholmod import has_cholmod
from eed_mpi.factorizations.mumps import MumpsLdl, has_mumps
from eed_mpi.factorizations.order import Order
from eed_mpi.factorizations.separator import separator_size
from eed_mpi.factorizations.serial_ldl import SerialLdl
from eed_mpi.kernels.products import Operator
from eed_mpi.matrices.limits import rank_memory
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.mesh import Mesh
from eed_mpi.matrices.nodes import LEAST_FILL, tile_fill
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import costs, factorizing
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.runtime.turns import cached_property

Ways = tuple[costs.FactorPrice, ...]

_SERIAL_BYTES_PER_ENTRY = 20  # a value, and either its indices or its share of the fronts
_GATHERED_BYTES_PER_ENTRY = 48
_MUMPS_BYTES_PER_ENTRY = 60  # of the factor: well above what its fronts and workspace ever take
_ANALYSIS_BYTES_PER_ENTRY = 12  # one triangle's rows and columns, and the graph with room to eliminate in
_SLOWEST_CONTRACTION = 0.2  # of the error in one step of iterative refinement
_LEFT_OVER = 1e-7  # a direction that does not shrink hides below this share of a random vector about as rarely
_MOST_REFINEMENTS = 2


@dataclass(frozen=True)
class Shiftable:
    """K − sM, where M is I unless it is given."""

    matrix: Matrix
    operator: Operator
    sizes_at: Callable[[float], Floats]  # of the rows, for a shift; collective
    origins: tuple[int, int]  # the negative pivots for a shift below all eigenvalues, and above
    copies: int  # of each eigenvalue in the matrices: 2 if they stand for complex ones
    mesh: Mesh
    mass: Matrix | None = None
    mass_operator: Operator | None = None


class Factorization:
    """Shifts, counts and solves are those of sign·K."""

    def __init__(self, shiftable: Shiftable, sign: int, monitor: Monitor) -> None:
        self._shiftable, self._sign, self._monitor = shiftable, sign, monitor
        self._matrix, self._operator, self._rows = shiftable.matrix, shiftable.operator, shiftable.matrix.rows
        self.origins = shiftable.origins
        self._solvers: dict[bool, MumpsLdl | SerialLdl] = {}  # by whether it is serial
        self._ready: MumpsLdl | SerialLdl | None = None
        self._negative: int | None = None
        self._refinements, self._obstacle = 0, ""
        self._entries = 0.0  # of a factor, once the ways are priced
        self._ways: Ways | None = None  # until they are priced
        self._order: Order | None = None
        self._dissected = False
        self.shift = self.definite_shift = math.nan  # the latest, and the latest that lay below all eigenvalues
        self.solves = 0
        self.failure = ""  # why the latest count could not be had

    @property
    def _weights(self) -> Floats:
        """The sizes of the rows at the latest shift."""
        return self._shiftable.sizes_at(self.shift)

    @cached_property
    def _separator(self) -> int:
        """Collective."""
        return separator_size(self._matrix, self._operator)

    @cached_property
    def _node_size(self) -> int:
        """Of the nodes whose rows are coupled fully enough to be eliminated as one. Collective."""
        size = self._shiftable.mesh.node_size
        return size if size > 1 and tile_fill(self._matrix.block, self._rows, size) >= LEAST_FILL else 1

    @property
    def _graph_size(self) -> tuple[int, int]:
        """Its nodes and about its edges. Collective."""
        return self._rows.n // self._node_size, self._matrix.nnz // self._node_size**2

    def _solver(self, serial: bool) -> MumpsLdl | SerialLdl:
        if serial not in self._solvers:
            parts = self._matrix, self._shiftable.mass, self._shiftable.sizes_at(0)
            self._solvers[serial] = SerialLdl(*parts, self._order, self._entries) if serial else MumpsLdl(*parts)
        return self._solvers[serial]

    def _size(self, memory: float) -> tuple[float, float, bool] | None:
        """The entries and flops of a factor, and whether MUMPS can hold it. Collective.

        They come from the cheapest analysis that can tell: CHOLMOD's, MUMPS's, or a guess from a separator.
        """
        nnz = self._matrix.nnz
        if has_cholmod() and _GATHERED_BYTES_PER_ENTRY * self._graph_size[1] <= memory and nnz < 2**30:
            order = self._order = Order(self._matrix, self._shiftable.mass, self._node_size)
            if _MUMPS_BYTES_PER_ENTRY * order.entries > memory * self._rows.comm.size:
                self._dissect()
            if not has_mumps() or _MUMPS_BYTES_PER_ENTRY * order.entries <= memory:
                return order.entries, order.flops, has_mumps()
        if not has_mumps():
            return 3 * nnz + 2 * self._separator**2, 10 * nnz + 2 * self._separator**3, False
        mumps = self._solver(serial=False)
        assert isinstance(mumps, MumpsLdl)
        if mumps.status < 0:
            self._obstacle = f"MUMPS's analysis failed with INFOG(1) = {mumps.status}"
            return None
        return mumps.entries, mumps.flops, mumps.bytes_per_rank <= memory

    def _analyse(self) -> Ways:
        """Collective."""
        n, nnz, comm = self._rows.n, self._matrix.nnz, self._rows.comm
        memory = rank_memory(comm) / 2
        if _ANALYSIS_BYTES_PER_ENTRY * nnz > 2 * memory:
            self._obstacle = "the matrix's pattern does not fit on rank 0, which analyses it"
            return ()
        if (size := self._size(memory)) is None:
            return ()
        self._entries, flops, fits_mumps = size
        ways = [costs.mumps_price(n, self._entries, flops, comm.size)] if fits_mumps else []
        return self._with_serial_way(ways, *((self._order.entries, self._order.flops) if self._order else size[:2]))

    def _with_serial_way(self, ways: list[costs.FactorPrice], entries: float, flops: float) -> Ways:
        """If it fits. Collective."""
        needed = _SERIAL_BYTES_PER_ENTRY * entries + _GATHERED_BYTES_PER_ENTRY * self._matrix.nnz
        if needed <= rank_memory(self._rows.comm) / 2 and entries < 2**31:
            ways = [*ways, costs.serial_price(self._rows.n, entries, flops, has_cholmod())]
        self._obstacle = "" if ways else "no factor fits in half of the memory"
        return tuple(ways)

    def _dissect(self) -> None:
        """Collective."""
        if self._order is not None and not self._dissected:
            self._order.dissect()
        self._dissected = True

    def _in_a_better_order(self, ways: Ways, affordable: float) -> Ways:
        """Nested dissection takes several times as long as the first analysis, and can save more. Collective."""
        if self._order is None or self._dissected or not math.isnan(self.shift):
            return ways
        seconds = costs.dissection(*self._graph_size)
        if not (factorizing.dissection_pays(seconds, affordable, ways) and self._monitor.has_time_for(seconds)):
            return ways
        self._dissect()
        self._entries = self._order.entries
        return self._with_serial_way([way for way in ways if not way.serial], self._entries, self._order.flops)

    def obstacle(self) -> str:
        return self._obstacle

    def prices(self, affordable: float) -> Ways:
        """The ways that fit in memory, unless even finding out is too costly. Collective."""
        if self._ways is None and math.isfinite(affordable):
            analysis = costs.analysis(self._graph_size[1] if has_cholmod() else self._matrix.nnz, self._matrix.nnz)
            pays = factorizing.analysis_pays(analysis, affordable, self._rows.comm.size, lambda: self._separator)
            if not (pays and self._monitor.has_time_for(analysis)):
                return ()
        self._ways = self._in_a_better_order(self._analyse() if self._ways is None else self._ways, affordable)
        return self._ways

    def _attempts(self, serial: bool, *, only_counts: bool = False) -> list[costs.FactorPrice]:
        return factorizing.attempts(self.prices(math.inf) if self._ways is None else self._ways, serial, only_counts)

    def price(self, serial: bool) -> costs.FactorPrice:
        """Of the way that is tried first."""
        return self._attempts(serial)[0]

    def _factor(self, shift: float, way: costs.FactorPrice, *, below_all: bool = False) -> int | None:
        """`below_all` is only a guess."""
        solver = self._solvers.get(way.serial)
        if solver is None or solver is not self._ready or shift != self.shift:
            self._monitor.require_time_for(way.factor + way.setup * (solver is None), "a factorization")
            for other in self._solvers.values():
                if other is not solver:
                    other.release()
            with self._monitor.timing("prepare"):
                self._ready, self.shift = self._solver(way.serial), shift
                self._monitor.factorizations += 1
                self._negative, self._refinements = self._ready.factor(self._sign * shift, below_all), 0
        if self._negative is None or self._negative % self._shiftable.copies:
            return None
        negative = self._negative // self._shiftable.copies
        below = negative - self.origins[0] if self._sign > 0 else self.origins[1] - negative
        self.definite_shift = shift if below_all and not below else self.definite_shift
        return below

    def _shifted_product(self, x: Floats) -> Floats:
        product = np.empty_like(x)
        if (mass := self._shiftable.mass_operator) is None:
            self._operator.recur(np.array([[self._sign, -self.shift, 0.0, 0.0]]), x, product)
            return product
        self._operator.multiply(x, product)
        mass.multiply(x, weighed := np.empty_like(x))
        return self._sign * product - self.shift * weighed

    def _solve_once(self, x: Floats, out: Floats) -> None:
        assert self._ready is not None
        self._ready.solve(x, out)
        if self._sign < 0:
            np.negative(out, out=out)
        self.solves += 1

    def solve(self, x: Floats, out: Floats) -> None:
        """out = (K − sM)⁻¹ x, at the latest shift. Collective."""
        self._solve_once(x, out)
        for _ in range(self._refinements):
            correction = x - self._shifted_product(out)
            self._solve_once(correction, correction)
            out += correction

    def _length(self, x: Floats, power: float) -> float:
        """In the norm in which all rows have the same size."""
        scaled = x * self._weights**power
        return self._rows.comm.bcast(math.sqrt(self._rows.dot(scaled, scaled)))

    @cached_property
    def _noise(self) -> Floats:
        return self._rows.random(0, 0, 0, 2)

    def _random(self, power: float) -> Floats:
        return self._noise * self._weights**power

    def _has_true_inertia(self) -> bool:
        """Whether iterative refinement converges.

        The factor is that of K − sM + E. If F⁻¹E shrinks every vector, no matrix between the two is singular,
        so they have the same inertia. That holds however E arose, and whatever the scaling of the rows.
        """
        error, length = self._random(-0.5), 1.0
        while length > _LEFT_OVER / math.sqrt(self._rows.n):
            product = self._shifted_product(error)
            self._solve_once(product, product)
            error -= product
            length, before = self._length(error, 0.5), length
            # The first step may lengthen the vector, since F⁻¹E is far from symmetric in this norm.
            if not length <= (_SLOWEST_CONTRACTION * before if before != 1 else 1e3):
                return False
        return True

    def _backward_error(self) -> float:
        # Rows without mass get no load, as in a solve's products. A nearly free pressure would hide every error.
        mass = self._shiftable.mass
        right = self._random(0.5) * (1.0 if mass is None else mass.diagonal() > 0)
        solution = np.empty_like(right)
        self.solve(right, solution)
        return self._length(right - self._shifted_product(solution), -0.5) / self._length(solution, 0.5)

    def count_below(self, shift: float, serial: bool, *, below_all: bool = False) -> int | None:
        """None if no factorization at this shift can be trusted, as on an eigenvalue. Collective."""
        for way in self._attempts(serial, only_counts=not below_all):
            with np.errstate(all="ignore"):
                if (below := self._factor(shift, way, below_all=below_all)) is not None and self._has_true_inertia():
                    return below
            self.failure = "the factorization failed" if below is None else "the factorization's errors are too large"
        return None

    def is_definite(self, shift: float, serial: bool) -> bool:
        """Whether the shift lies below every eigenvalue. No pivoting is needed there. Collective."""
        return any(self._factor(shift, way, below_all=True) == 0 for way in self._attempts(serial)[:1])

    def invert_at(self, shift: float, serial: bool, backward_error: float, *, checked: bool) -> bool:
        """Make `solve` this accurate, relative to the rows' sizes. False if nothing does. Collective."""
        for way in self._attempts(serial):
            with np.errstate(all="ignore"):
                if self._factor(shift, way) is None or (checked and not self._has_true_inertia()):
                    continue
                for self._refinements in range(_MOST_REFINEMENTS + 1):
                    if self._backward_error() <= backward_error:
                        return True
        return False

    def close(self) -> None:
        """Collective. Whatever is needed later is built again."""
        while self._solvers:
            self._solvers.popitem()[1].close()
        self._ready = None
