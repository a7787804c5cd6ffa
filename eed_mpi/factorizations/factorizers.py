"""The ways to factorize K − sM: which of them fit in memory, and what each costs. Collective throughout."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from eed_mpi.factorizations.mumps import MumpsLdl, has_mumps
from eed_mpi.factorizations.order import Ordering, OrderSearch
from eed_mpi.factorizations.separator import separator_size
from eed_mpi.factorizations.tree_ldl import TreeLdl
from eed_mpi.kernels.products import Operator
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.mesh import Mesh
from eed_mpi.matrices.nodes import LEAST_FILL, tile_fill
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.setup import Setup
from eed_mpi.planning import costs, factorizing
from eed_mpi.planning.costs import FactorPrice
from eed_mpi.runtime.memory import rank_memory
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.runtime.turns import cached_property

Ldl = MumpsLdl | TreeLdl

_TREE_BYTES_PER_ENTRY = 9  # a value, and the padding of narrow panels
_GATHERED_BYTES_PER_ENTRY = 48
_MUMPS_BYTES_PER_ENTRY = 20  # of the factor, with its fronts and workspace
_ANALYSIS_BYTES_PER_ENTRY = 12  # one triangle's rows and columns, and the graph with room to eliminate in
_WELL_FILLED = 0.75  # of its tiles: such a matrix gains nothing by an order of single rows
_ROWS_ADVANTAGE = 0.85  # that such an order must have, since its supernodes are narrower
_SHORTEST_ROW_OF_A_NODE = 9  # entries on average; with fewer, there is too little to gain by looking for nodes


@dataclass(frozen=True)
class Shiftable:
    """K − sM, where M is I unless it is given."""

    matrix: Matrix
    operator: Operator
    sizes_at: Callable[[float], Floats]  # of the rows, for a shift; collective
    origins: tuple[int, int]  # the negative pivots for a shift below all eigenvalues, and above
    copies: int  # of each eigenvalue in the matrices: 2 if they stand for complex ones
    mesh: Mesh
    setup: Setup
    mass: Matrix | None = None
    mass_operator: Operator | None = None


class Factorizers:
    """Nothing is analysed until a price is asked for."""

    def __init__(self, shiftable: Shiftable, monitor: Monitor) -> None:
        self._shiftable, self._monitor = shiftable, monitor
        self._matrix, self._rows = shiftable.matrix, shiftable.matrix.rows
        self.solvers: dict[bool, Ldl] = {}  # by whether they do without pivoting
        self.obstacle: str | None = None  # why there is no way, once that is known
        self._order: OrderSearch | None = None
        self._prices: tuple[FactorPrice, ...] | None = None
        self.bytes = 0.0  # of a factor on one rank, once it has been priced

    @cached_property
    def _separator(self) -> int:
        return separator_size(self._matrix, self._node_size)

    @cached_property
    def _node_size(self) -> int:
        """Of the nodes whose rows are coupled fully enough to be eliminated as one."""
        if (earlier := self._shiftable.setup.ordering) and earlier.node_size == 1:
            return 1
        size = self._shiftable.mesh.node_size if self._matrix.nnz >= _SHORTEST_ROW_OF_A_NODE * self._rows.n else 1
        return size if size > 1 and self._fill >= LEAST_FILL else 1

    @cached_property
    def _fill(self) -> float:
        return tile_fill(self._matrix.block, self._rows, self._shiftable.mesh.node_size)

    @property
    def _edges(self) -> int:
        """About those of the graph that is analysed."""
        return self._matrix.nnz // self._node_size**2

    def solver(self, without_pivoting: bool) -> Ldl:
        if without_pivoting not in self.solvers:
            if without_pivoting:
                assert self._order is not None
                self.solvers[without_pivoting] = TreeLdl(self._matrix, self._shiftable.mass, self._order)
            else:
                flops = self._order.found.flops if self._order else self._separator**3.0
                if self._order:
                    self._order.release()
                dissects = factorizing.mumps_dissects(flops, self._rows.n, self._matrix.nnz)
                self.solvers[without_pivoting] = MumpsLdl(
                    self._matrix, self._shiftable.mass, self._shiftable.sizes_at(0), dissects=dissects
                )
        return self.solvers[without_pivoting]

    def _mumps_size(self, memory: float) -> tuple[float, float, bool] | None:
        """The entries and flops of a factor, and whether MUMPS can hold it, from the cheapest source that can tell."""
        order, ranks = self._order and self._order.found, self._rows.comm.size
        if order and math.isfinite(order.entries):
            return order.entries, order.flops, has_mumps() and _MUMPS_BYTES_PER_ENTRY * order.entries <= memory * ranks
        if not has_mumps():
            return math.inf, math.inf, False
        mumps = self.solver(without_pivoting=False)
        assert isinstance(mumps, MumpsLdl)
        if mumps.status < 0:
            self.obstacle = f"MUMPS's analysis failed with INFOG(1) = {mumps.status}"
            return None
        return mumps.entries, mumps.flops, mumps.bytes_per_rank <= memory

    def _tree_bytes(self, order: Ordering) -> float:
        """On one rank."""
        needed = (
            _TREE_BYTES_PER_ENTRY * order.entries + order.front_bytes + _ANALYSIS_BYTES_PER_ENTRY * self._matrix.nnz
        )
        return needed / order.speed_up if order.entries < 2**31 else math.inf

    def _priced(self, memory: float) -> tuple[FactorPrice, ...]:
        n, order = self._rows.n, self._order and self._order.found
        self._shiftable.setup.ordering = order
        if (size := self._mumps_size(memory)) is None:
            return ()
        entries, flops, fits_mumps = size
        self.bytes = _MUMPS_BYTES_PER_ENTRY * entries / self._rows.comm.size
        ways = [costs.mumps_price(n, entries, flops, self._rows.comm.size)] if fits_mumps else []
        if order and self._tree_bytes(order) <= memory:
            crowding = order.trunk_share * self._rows.comm.size if fits_mumps else 0.0
            ways.append(costs.tree_price(n, order.entries, order.flops, order.speed_up, crowding))
            self.bytes = self._tree_bytes(order) if ways[-1].solve <= ways[0].solve else self.bytes
        self.obstacle = None if ways else "no factor fits in half of the memory"
        return tuple(ways)

    def _search_order(self, node_size: int, earlier: Ordering | None = None) -> OrderSearch:
        return OrderSearch(self._matrix, self._shiftable.mass, self._shiftable.sizes_at(0), node_size, earlier)

    def _pays(self, seconds: float, affordable: float, found: Ordering) -> bool:
        present = costs.unpivoted_price(self._rows.n, found.entries, found.flops)
        return factorizing.reordering_pays(seconds, affordable, present) and self._monitor.has_time_for(seconds)

    def _improve_order(self, affordable: float) -> bool:
        """In ways that take several times as long as the first analysis, and can save more. True if one was tried."""
        if (order := self._order) is None or order.found.is_dissected or self.solvers:
            return False
        first, nnz = order.found, self._matrix.nnz
        # In a flat shell, stretching and bending are not coupled, and whole nodes would join them.
        may_part = self._node_size > 1 and self._fill < _WELL_FILLED and self._can_gather(nnz)
        seconds = costs.analysis(self._edges * self._node_size, nnz)  # alike rows are soon eliminated together
        by_rows = may_part and self._pays(seconds, affordable, first) and self._search_order(1)
        if by_rows and by_rows.found.flops < _ROWS_ADVANTAGE * first.flops:
            order = self._order = by_rows
            vars(self)["_node_size"] = 1
        if self._pays(costs.dissection(self._rows.n // self._node_size, self._edges), affordable, order.found):
            order.dissect()
        return order.found is not first

    def _can_gather(self, edges: int) -> bool:
        return _GATHERED_BYTES_PER_ENTRY * edges <= rank_memory(self._rows.comm) / 2 and self._matrix.nnz < 2**30

    def prices(self, affordable: float | None) -> tuple[FactorPrice, ...]:
        """Of the ways that fit in memory; none if finding out would cost too much. With None, any known ones do."""
        if self._prices is not None:
            if affordable is not None and self._improve_order(affordable):
                self._prices = self._priced(rank_memory(self._rows.comm) / 2)
            return self._prices
        nnz, affordable = self._matrix.nnz, math.inf if affordable is None else affordable
        edges, memory = self._edges, rank_memory(self._rows.comm) / 2
        if math.isfinite(affordable) and self._shiftable.setup.ordering is None:
            seconds = costs.analysis(edges, nnz)
            pays = factorizing.analysis_pays(seconds, affordable, self._rows.comm.size, lambda: self._separator)
            if not (pays and self._monitor.has_time_for(seconds)):
                return ()
        if _ANALYSIS_BYTES_PER_ENTRY * edges > 2 * memory:
            self._prices, self.obstacle = (), "the matrix's pattern does not fit on rank 0, which analyses it"
            return ()
        if self._can_gather(edges):
            self._order = self._search_order(self._node_size, self._shiftable.setup.ordering)
            self._improve_order(affordable)
        self._prices = self._priced(memory)
        return self._prices

    def forgo(self, obstacle: str) -> None:
        self._prices, self._order, self.obstacle = (), None, obstacle

    def close(self) -> None:
        while self.solvers:
            self.solvers.popitem()[1].close()
