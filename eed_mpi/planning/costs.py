"""Modelled seconds and steps for each kind of work, from which windows, degrees, bases and checks are chosen.

Only the ratios matter. They are constants, not measurements, so that a run is repeatable. The times were
fitted to benchmarks/hardware.py, and the steps to Lanczos runs on evenly spread eigenvalues.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

LARGEST_BASIS = 320  # unless the user says otherwise
LONGEST_VIEW = LARGEST_BASIS // 8 - 6  # steps of block Lanczos; a view cannot restart, and the search adds a few
PLAIN_BASIS = 128  # with no transform, where restarts are many and the dense work is everything
WORTH_GROUPING = 0.5  # seconds of work, from which copying the matrix to groups and joining their pairs pays
UNEVEN_GROUPS = 1.08  # the most that one group sweeps, beside an equal share
FEW_PAIRS = 32  # up to which an operator's products outweigh the dense work
TRIFLING_SECONDS = 0.25  # work that is never worth avoiding
BLOCK_STEPS = 30  # that the block solver takes for its first block, under a good preconditioner
STARTED_BLOCK_STEPS = 12  # the same from the vectors of a nearby problem

SLICES = (32, 48, 64, 80, 104, 136)  # pairs, that one factorization of a sweep may bring
_USEFUL_SHARE = 0.83  # of a basis, that converged pairs can fill before a run slows down
_EARLY = 0.8  # of a run's overhead: going on after a look costs less than going too far
_SOONEST, _LEAST_STEADY = 0.96, 24  # of a steady run's length, if it is for at least so many pairs
_STREAM_BYTES = 22e9
_CACHE_BYTES, _MEMORY_BYTES, _LARGEST_CACHED = 40e9, 18e9, 24e6
_DENSE_FLOPS = 50e9
_CALL = 30e-6
_MESSAGE = 2e-6
_SERIAL_SHARE = 0.2  # of the work that threads share: the top of a factor's solves, small eigenproblems and Python
_SKETCH_WORK = 250  # pairs, from which a sketch costs less than their Gram matrix
_PROBE_COLUMNS = 220
_LEAST_FOR_A_PROOF = 12.0
_LARGEST_BLOCK_BASIS = 496  # with the next two blocks, as many as tall.h takes
_LEAST_DIMENSION_FOR_BLOCKS = 3 * _LARGEST_BLOCK_BASIS
_LEAST_FOR_BLOCKS = (6e-4, 5e-8)  # seconds of a solve, and more for each row
_MOST_CROWDING, _SMALL_FACTOR, _PRICED_OUT = 1.4, 4e6, 0.02
_FIRST_PARTIAL_STEP, _FIRST_PARTIAL_BYTES = 16, 2 << 20
# In runs for 6 to 45 pairs of grids, graphs and structures, a shift among them saved a solve a pair and ten more.
_LEAST_FOR_A_SHIFT, _SOLVES_SAVED = 5, 10


@dataclass(frozen=True)
class ConvergenceRate:
    """How fast Lanczos brings pairs under a transform."""

    per_pair: float  # steps
    overhead: float  # steps that a long run spends whatever it brings
    most: float = _USEFUL_SHARE  # the share of a basis that one run can fill with pairs
    steady: bool = False  # whether runs vary so little that an early look would only cost a restart

    @classmethod
    def of_growth(cls, growth: float) -> "ConvergenceRate":
        """`growth` is the logarithm of how much the transform magnifies λ₁ beside the unwanted eigenvalues."""
        return cls(1 + 1.2 / growth, 20 + 300 / growth)

    @staticmethod
    def growth_to_fit(pairs: float) -> float:
        """The least at which one run brings these pairs without a restart, with room for late copies."""
        return (1.2 * pairs + 300) / max(1.0, 0.89 * LARGEST_BASIS - 20 - pairs)

    def run_length(self, pairs: float) -> int:
        return math.ceil(pairs * self.per_pair + self.overhead * min(1.0, 0.4 + pairs / 80))

    def first_look(self, pairs: float) -> int:
        """The steps after which a run may already be done. A few pairs often come much sooner than modelled."""
        if self.steady and pairs >= _LEAST_STEADY:
            return math.ceil(_SOONEST * self.run_length(pairs))
        return math.ceil(pairs * self.per_pair + self.overhead * min(_EARLY, 0.15 + pairs / 120))

    def runs(self, count: float, basis: int = LARGEST_BASIS) -> int:
        return max(1, math.ceil(count / (self.most * basis)))

    def basis(self, count: float) -> int:
        """Room for equal runs, with a little to spare."""
        each = count / self.runs(count)
        return min(LARGEST_BASIS, max(self.run_length(each) + 8, math.ceil(each / self.most)))

    def steps(self, count: float) -> float:
        return self.runs(count) * self.run_length(count / self.runs(count))

    def dense_vectors(self, count: float, first_partial: float) -> float:
        """The vectors that an average Lanczos step reads: V̂ twice, and half the basis two or four times.

        Past the `first_partial` vectors of a basis, a step reads about a third as many, and a dozen of its own.
        """
        basis = self.basis(count)
        spared = max(0.0, 0.8 * basis - 12) * max(0.0, 1 - (first_partial / basis) ** 2)
        return count * (1 - 1 / self.runs(count)) + 1.25 * basis - spared


PLAIN = ConvergenceRate.of_growth(1.0)
TYPICAL_FILTER = ConvergenceRate.of_growth(6.0)
PROBE_STEPS = 45  # of a filter: a probe, and its share of the runs for the copies that it brings to light
PLAIN_START = ConvergenceRate(1.6, 50)  # the soonest that well-separated pairs come
INVERT_BELOW = ConvergenceRate(2.3, 40, 0.4)
INVERT_LOWEST = ConvergenceRate(1.6, 34, 0.45)  # with the shift among the lowest pairs
INVERT_INSIDE = ConvergenceRate(1.75, 48, 0.48, steady=True)  # with unwanted eigenvalues on both sides


@dataclass(frozen=True)
class FactorPrice:
    """Seconds for one way to factorize A − sI."""

    without_pivoting: bool  # by our own LDLᵀ, rather than by MUMPS
    setup: float
    factor: float
    solve: float
    speed_up: float = 1.0  # that is in these prices, over those of one rank

    @property
    def solve_in_blocks(self) -> float:
        """For eight vectors at once."""
        return (1.2 if self.without_pivoting else 2.2) * self.solve

    def shared(self, speed_up: float) -> "FactorPrice":
        times = speed_up / self.speed_up
        return FactorPrice(self.without_pivoting, self.setup, self.factor / times, self.solve / times, speed_up)

    def total(self, factorizations: float, solves: float) -> float:
        """Each factorization is checked by a few solves."""
        return self.setup + factorizations * (self.factor + 3 * self.solve) + solves * self.solve

    def repays_a_shift(self, pairs: float) -> bool:
        """Whether to factorize again among the lowest pairs, rather than solve from below them."""
        return pairs >= _LEAST_FOR_A_SHIFT and self.factor <= (pairs + _SOLVES_SAVED) * self.solve


@dataclass(frozen=True)
class Prices:
    """What work costs on this problem and these ranks."""

    n: int
    rows: int  # on the busiest rank
    product: float  # for each degree of a filter
    least_filter: float = 0.0  # for a whole one
    mass_product: float = 0.0  # with M⁻¹K, if a polynomial applies M⁻¹
    stiffness_product: float = 0.0
    entries: int | None = None  # None for a matrix that has only a product
    # The ways to factorize that fit in memory; none, if finding out would itself cost more than the argument.
    # With None, those that are known already will do.
    factorizations: Callable[[float | None], tuple[FactorPrice, ...]] = lambda affordable: ()
    has_mumps: bool = False
    spare_ranks: int = 1  # that could each factorize for windows of their own, if the user has not fixed the groups
    obstacle: Callable[[], str | None] = lambda: None  # why there is no way to factorize, once that is known
    reads_partly: bool = True  # whether partial reorthogonalization is possible
    multigrid_setup: float = 0.0
    cycle: Callable[[], float] = float  # for each column of a block step: the preconditioner and the products
    is_mesh: Callable[[], bool] = bool
    may_use_blocks: bool = False  # whether block Lanczos may go ahead of Krylov-Schur
    may_sweep: bool = True  # unless a sweep has failed
    threads: int = 1

    def serial(self, seconds: float) -> float:
        """Prices are those of one thread. So work that the threads do not share weighs more beside the rest."""
        return seconds / (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / self.threads)

    def dense_step(self, count: float, rate: ConvergenceRate) -> float:
        first_partial = first_partial_step(self.rows) if self.reads_partly and rate != PLAIN else math.inf
        return 8 * self.rows * rate.dense_vectors(count, first_partial) / _STREAM_BYTES + _CALL

    def filter(self, degree: float) -> float:
        return max(degree * self.product, self.least_filter)

    def window(self, count: float, rate: ConvergenceRate, application: float) -> float:
        """Of finding `count` pairs in one window, if one product with f(A) takes `application`."""
        blocks = 2 * self.rows * count * (1.5 * count + rate.basis(count)) / _DENSE_FLOPS
        return rate.steps(count) * (application + self.dense_step(count, rate)) + blocks + 100 * _CALL

    def prefers_blocks(self, price: FactorPrice) -> bool:
        """Block Lanczos saves readings of the factor and adds dense work, so the factor must outweigh the vectors."""
        has_room = self.n >= _LEAST_DIMENSION_FOR_BLOCKS
        return (
            self.may_use_blocks and has_room and price.solve >= _LEAST_FOR_BLOCKS[0] + _LEAST_FOR_BLOCKS[1] * self.rows
        )

    def block_step(self, price: FactorPrice, count: float) -> float:
        """Of block Lanczos, in a run for so many pairs."""
        return price.solve_in_blocks + self.rows * (2e-7 + 7e-10 * block_basis(count)) + 20 * _CALL

    def inverse_window(self, count: float, rate: ConvergenceRate, price: FactorPrice) -> float:
        if not self.prefers_blocks(price):
            return self.window(count, rate, price.solve)
        # Each further run seeks pairs that lie further from the shift, and reads all that were found before it.
        steps = block_lanczos_steps(count, rate) * max(1.0, count / block_pairs(_LARGEST_BLOCK_BASIS))
        dense = 10 * self.rows * count**2 + 400 * block_basis(count) ** 3  # the latter for a dozen small eigenproblems
        return steps * self.block_step(price, count) + dense / _DENSE_FLOPS

    def slice(self, price: FactorPrice, pairs: int) -> float:
        """Of a sweep: one factorization, and the block steps that bring so many pairs."""
        steps = slice_basis(pairs) / 8
        step = price.solve_in_blocks + self.rows * (6e-8 + 2.2e-10 * 8 * steps)
        dense = 6 * self.rows * pairs**2 + 100 * (8 * steps) ** 3
        return price.total(1, 6) - price.setup + steps * (step + 20 * _CALL) + dense / _DENSE_FLOPS

    def slice_pairs(self, price: FactorPrice, room: float) -> int:
        """The cheapest for each pair, of those whose basis fits in the `room`. It is 0 if there can be no sweep."""
        may_sweep = self.may_sweep and self.prefers_blocks(price)
        fitting = [pairs for pairs in SLICES if may_sweep and slice_basis(pairs) + 2 * pairs <= room]
        return min(fitting, key=lambda pairs: self.slice(price, pairs) / pairs, default=0)

    def repays_a_shift(self, price: FactorPrice, count: float) -> bool:
        """Blocks save too few steps by it."""
        return price.repays_a_shift(count) and not self.prefers_blocks(price)

    def _block_column(self, count: float, width: int) -> float:
        return (self.cycle() or 6 * self.product) + self.rows * (6 + 0.6 * width + 0.05 * count) * 1e-9 + _CALL

    def block_probe(self, count: float, width: int) -> float:
        return _PROBE_COLUMNS * self._block_column(count, width)

    def block_solve(self, count: float, width: int) -> float:
        """With its probe. A column works longer for each later pair, whose neighbours lie nearer."""
        return block_columns(count) * self._block_column(count, width) + self.block_probe(count, width)

    def gram(self, count: float) -> float:
        """Or its sketch."""
        return self.rows * count * min(count, _SKETCH_WORK) / _DENSE_FLOPS


def block_columns(count: float) -> float:
    """The widths of all the block solver's steps, added up."""
    return BLOCK_STEPS * (count + 4) * (1 + count / 100) ** 0.4


def block_lanczos_steps(count: float, rate: ConvergenceRate) -> float:
    return 5 + rate.run_length(count) / 7


def block_basis(count: float) -> int:
    """A whole number of blocks."""
    return 8 * math.ceil(min(_LARGEST_BLOCK_BASIS, max(2 * count + 40, 96)) / 8)


def slice_basis(pairs: float) -> int:
    """That a run for so many pairs on both sides of its shift usually fills."""
    return 8 * math.ceil(min(_LARGEST_BLOCK_BASIS, 1.7 * pairs + 110) / 8)


def block_pairs(basis: int) -> int:
    """The most that one run brings."""
    return basis * 5 // 8


def multigrid_setup(rows: int, entries: float) -> float:
    return 5e-6 * rows + 1.6e-7 * entries


def multigrid_cycle(rows: int, entries: float, node_size: int) -> float:
    return 1.5e-9 * entries if node_size == 1 else 12e-9 * rows + 0.36e-9 * entries


def worth_of_a_proof(seconds: float) -> float:
    """Beside a block solve that takes so long: as much again, and a few seconds in any case."""
    return max(seconds, _LEAST_FOR_A_PROOF)


def first_partial_step(rows: int) -> int:
    """The size of a basis from which partial reorthogonalization repays its own vectors and calls."""
    return max(_FIRST_PARTIAL_STEP, _FIRST_PARTIAL_BYTES // (8 * max(1, rows)))


def sliced_product(loads: int, gathers: int, layout_bytes: int) -> float:
    reading = layout_bytes / (_CACHE_BYTES if layout_bytes < _LARGEST_CACHED else _MEMORY_BYTES)
    return max(0.85e-9 * loads + 3.3e-9 * gathers, reading) + 2e-7


def compressed_product(entries: int) -> float:
    return 0.6e-9 * entries


def messages(neighbours: int) -> float:
    return _MESSAGE * neighbours


def callers_product(rows: int) -> float:
    return 15e-9 * rows + _CALL


def outweighs_a_copy(product: float, rows: int) -> bool:
    """Whether a product takes far longer than keeping its vector."""
    return product > 3e-9 * rows


def analysis(edges: int, entries: int) -> float:
    return 2e-7 * edges + 1.5e-8 * entries


def dissection(n: int, entries: int) -> float:
    return 3e-6 * n + 4e-7 * entries


def lanczos_step(rows: int, product: float) -> float:
    """Of a survey, which keeps no basis."""
    return product + 3e-9 * rows + _CALL / 2


def mumps_price(n: int, entries: float, flops: float, ranks: int) -> FactorPrice:
    solve = (0.4e-6 * n + 2e-9 * entries) / ranks**0.5 + 10 * _CALL
    return FactorPrice(False, 1e-6 * n + 100 * _CALL, 1.5e-6 * n + flops / (20e9 * ranks**0.8), solve)


def unpivoted_price(n: int, entries: float, flops: float) -> FactorPrice:
    factor = flops / 36e9 + 11e-9 * entries + 6e-8 * n + 5 * _CALL
    return FactorPrice(True, 0.0, factor, (0.7e-9 if entries < 3e6 else 0.95e-9) * entries + 5e-9 * n + _CALL / 3)


def tree_price(n: int, entries: float, flops: float, speed_up: float, crowding: float) -> FactorPrice:
    """`crowding` is the trunk beside one rank's share of the factor.

    Every rank assembles the trunk's fronts whole, so where they are large only groups use the tree.
    """
    is_crowded = crowding > _MOST_CROWDING and entries > _SMALL_FACTOR
    return unpivoted_price(n, entries, flops).shared(_PRICED_OUT if is_crowded else speed_up)


def correction(prices: Prices, vectors: int, products: float) -> float:
    """Of a start's vectors, with so many products in single precision and in blocks."""
    entries = (prices.entries or 0) * prices.rows / prices.n
    column = 5.5e-11 * entries + prices.rows * (1e-9 + 3e-12 * vectors) + _CALL / 8
    return products * column + 4 * prices.rows * 3 * vectors**2 / _DENSE_FLOPS + 5e-9 * entries
