"""One factorization of K − sM at a time: what it counts, what it solves, and whether it can be trusted."""

import math
from collections.abc import Iterator

import numpy as np

from eed_mpi.factorizations.factorizers import Factorizers, Ldl, Shiftable
from eed_mpi.factorizations.mumps import MumpsLdl
from eed_mpi.kernels.block_matrix import as_block, copy_transposed
from eed_mpi.kernels.products import multiply_all
from eed_mpi.kernels.supernodes import BLOCK
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning import costs, factorizing
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.runtime.turns import cached_property

_SLOWEST_CONTRACTION = 0.2  # of the error in one step of iterative refinement
_LEFT_OVER = 1e-7  # a direction that does not shrink hides below this share of a random vector about as rarely
_MOST_REFINEMENTS = 2
_NARROWEST_BLOCK = 4  # vectors; fewer are solved faster one by one


class Factorization:
    """Shifts, counts and solves are those of sign·K."""

    def __init__(self, shiftable: Shiftable, sign: int, monitor: Monitor) -> None:
        self._shiftable, self._sign, self._monitor = shiftable, sign, monitor
        self._matrix, self._operator, self._rows = shiftable.matrix, shiftable.operator, shiftable.matrix.rows
        self.origins = shiftable.origins
        self._factorizers = Factorizers(shiftable, monitor)
        self._ready: Ldl | None = None
        self._negative: int | None = None
        self._refinements = 0
        self.shift = self.definite_shift = math.nan  # the latest, and the latest that lay below all eigenvalues
        self.solves = 0
        self.failure: str | None = None  # why the latest count could not be had

    @property
    def _weights(self) -> Floats:
        """The sizes of the rows at the latest shift."""
        return self._shiftable.sizes_at(self.shift)

    def obstacle(self) -> str | None:
        return self._factorizers.obstacle

    @property
    def bytes(self) -> float:
        """Of a factor on one rank, once it has been priced."""
        return self._factorizers.bytes

    def forgo(self, obstacle: str) -> None:
        """From now on there is no way to factorize. Collective."""
        self.close()
        self._factorizers.forgo(obstacle)

    def prices(self, affordable: float | None) -> tuple[costs.FactorPrice, ...]:
        """The ways that fit in memory, unless even finding out is too costly. Collective."""
        return self._factorizers.prices(affordable)

    def cheapest(self, factorizations: int, solves: int, affordable: float = math.inf) -> costs.FactorPrice | None:
        """Collective."""
        return min(self.prices(affordable), key=lambda way: way.total(factorizations, solves), default=None)

    def _attempts(self, without_pivoting: bool, *, only_counts: bool = False) -> list[costs.FactorPrice]:
        return factorizing.attempts(self._factorizers.prices(None), without_pivoting, only_counts)

    def _with_more_pivoting(self, ways: list[costs.FactorPrice]) -> Iterator[costs.FactorPrice]:
        """Each in turn, and MUMPS once more if the caller is still not content."""
        yield from ways
        if isinstance(mumps := self._factorizers.solvers.get(False), MumpsLdl) and mumps.pivot_more():
            self._ready = None
            yield from (way for way in ways if not way.without_pivoting)

    def _holds(self, shift: float, way: costs.FactorPrice) -> bool:
        return (
            self._ready is not None
            and self._ready is self._factorizers.solvers.get(way.without_pivoting)
            and shift == self.shift
        )

    def _factor(self, shift: float, way: costs.FactorPrice, *, below_all: bool = False) -> int | None:
        """`below_all` is only a guess."""
        solver = self._factorizers.solvers.get(way.without_pivoting)
        if not self._holds(shift, way):
            self._monitor.require_time_for(way.factor + (0 if solver else way.setup), "a factorization")
            for other in self._factorizers.solvers.values():
                if other is not solver:
                    other.release()
            with self._monitor.timing("prepare"):
                self._ready, self.shift = self._factorizers.solver(way.without_pivoting), shift
                self._monitor.factorizations += 1
                self._negative, self._refinements = self._ready.factor(self._sign * shift), 0
                vars(self).pop("_has_true_inertia", None)
        if self._negative is None or self._negative % self._shiftable.copies:
            return None
        negative = self._negative // self._shiftable.copies
        below = negative - self.origins[0] if self._sign > 0 else self.origins[1] - negative
        self.definite_shift = shift if below_all and not below else self.definite_shift
        return below

    def _shifted_product(self, x: Floats) -> Floats:
        if x.ndim > 1:
            copy_transposed(x, vectors := np.empty(x.shape[::-1]))
            mass, products = (
                self._shiftable.mass_operator,
                multiply_all(self._operator, vectors, np.empty_like(vectors)),
            )
            weighed = vectors if mass is None else multiply_all(mass, vectors, np.empty_like(vectors))
            return as_block(self._sign * products - self.shift * weighed)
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
        self.solves += math.prod(x.shape[1:])

    def solve(self, x: Floats, out: Floats) -> None:
        """out = (K − sM)⁻¹ x, at the latest shift, for a vector or for a block of `BLOCK` columns. Collective."""
        self._solve_once(x, out)
        for _ in range(self._refinements):
            correction = x - self._shifted_product(out)
            self._solve_once(correction, correction)
            out += correction

    def solve_all(self, vectors: Floats) -> None:
        """In place, with a vector in each row. Collective."""
        for part in np.split(vectors, range(BLOCK, len(vectors), BLOCK)):
            if len(part) < _NARROWEST_BLOCK:
                for vector in part:
                    self.solve(vector.copy(), vector)
                continue
            self.solve(block := as_block(part), solved := np.empty_like(block))
            copy_transposed(solved[:, : len(part)], part)

    def _length(self, x: Floats, power: float) -> float:
        """In the norm in which all rows have the same size."""
        scaled = x * self._weights**power
        return self._rows.comm.bcast(math.sqrt(self._rows.dot(scaled, scaled)))

    @cached_property
    def _noise(self) -> Floats:
        return self._rows.random(0, 0, 0, 2)

    def _random(self, power: float) -> Floats:
        return self._noise * self._weights**power

    @cached_property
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

    def count_below(self, shift: float, without_pivoting: bool, *, below_all: bool = False) -> int | None:
        """None if no factorization at this shift can be trusted, as on an eigenvalue. Collective."""
        attempts = self._attempts(without_pivoting, only_counts=not below_all)
        self.failure = self.obstacle()
        for way in self._with_more_pivoting(attempts):
            with np.errstate(all="ignore"):
                if (below := self._factor(shift, way, below_all=below_all)) is not None and self._has_true_inertia:
                    return below
            self.failure = "the factorization failed" if below is None else "the factorization's errors are too large"
        return None

    def count_near(self, shift: float, without_pivoting: bool, multiples: tuple[float, ...]) -> int | None:
        """At the first of these multiples of the shift that can be counted. Collective."""
        counts = (self.count_below(times * shift, without_pivoting) for times in multiples)
        return next((count for count in counts if count is not None), None)

    def is_definite(self, shift: float, without_pivoting: bool) -> bool:
        """Whether the shift lies below every eigenvalue. No pivoting is needed there. Collective."""
        return any(self._factor(shift, way, below_all=True) == 0 for way in self._attempts(without_pivoting)[:1])

    def invert_at(self, shift: float, without_pivoting: bool, backward_error: float, *, checked: bool) -> bool:
        """Make `solve` this accurate, relative to the rows' sizes. False if nothing does. Collective."""
        for way in self._with_more_pivoting(
            sorted(self._attempts(without_pivoting), key=lambda way: not self._holds(shift, way))
        ):
            with np.errstate(all="ignore"):
                if self._factor(shift, way) is None or (checked and not self._has_true_inertia):
                    continue
                for self._refinements in range(_MOST_REFINEMENTS + 1):
                    if self._backward_error() <= backward_error:
                        return True
        return False

    def close(self) -> None:
        """Collective. Whatever is needed later is built again."""
        self._factorizers.close()
        self._ready = None
