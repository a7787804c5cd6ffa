"""Modelled seconds and steps for each kind of work, from which windows, degrees, bases and checks are chosen.

Only the ratios matter. They are constants, not measurements, so that a run is repeatable. The times were
fitted to benchmarks/hardware.py, and the steps to Lanczos runs on evenly spread eigenvalues.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

LARGEST_BASIS = 256  # unless the user says otherwise
PLAIN_BASIS = 128  # with no transform, where restarts are many and the dense work is everything
TRIFLING_SECONDS = 0.25  # work that is never worth avoiding

_USEFUL_SHARE = 0.78  # of a basis, that converged pairs can fill before a run slows down
_STREAM_BYTES = 22e9
_DENSE_FLOPS = 50e9
_CALL = 30e-6
_MESSAGE = 2e-6


@dataclass(frozen=True)
class Rate:
    """How fast Lanczos brings pairs under a transform."""

    per_pair: float  # steps
    overhead: float  # steps that a long run spends whatever it brings
    most: float = _USEFUL_SHARE  # the share of a basis that one run can fill with pairs
    just_enough: bool = False  # whether a run's length is so tight that a few more steps are often needed

    @classmethod
    def of_growth(cls, growth: float) -> "Rate":
        """`growth` is the logarithm of how much the transform magnifies λ₁ beside the unwanted eigenvalues."""
        return cls(1 + 1.2 / growth, 20 + 300 / growth)

    def run_length(self, pairs: float) -> int:
        return math.ceil(pairs * self.per_pair + self.overhead * min(1.0, 0.4 + pairs / 80))

    def runs(self, count: float, basis: int = LARGEST_BASIS) -> int:
        return max(1, math.ceil(count / (self.most * basis)))

    def basis(self, count: float) -> int:
        """Room for equal runs, with a little to spare."""
        return min(LARGEST_BASIS, self.run_length(count / self.runs(count)) + 8)

    def steps(self, count: float) -> float:
        return self.runs(count) * self.run_length(count / self.runs(count))

    def dense_vectors(self, count: float) -> float:
        """The vectors that an average Lanczos step reads: V̂ twice, and half the basis two or four times."""
        return count * (1 - 1 / self.runs(count)) + 1.25 * self.basis(count)


PLAIN = Rate.of_growth(1.0)
INVERT_BELOW = Rate(2.3, 40, 0.4)
INVERT_INSIDE = Rate(1.6, 34, 0.45, just_enough=True)


@dataclass(frozen=True)
class FactorPrice:
    """Seconds for one way to factorize A − sI."""

    serial: bool  # PETSc's own on rank 0, rather than MUMPS on all ranks
    setup: float
    factor: float
    solve: float

    def total(self, factorizations: float, solves: float) -> float:
        """Each factorization is checked by a few solves."""
        return self.setup + factorizations * (self.factor + 3 * self.solve) + solves * self.solve


@dataclass(frozen=True)
class Prices:
    """What work costs on this problem and these ranks."""

    n: int
    rows: int  # on the busiest rank
    product: float  # for each degree of a filter
    least_filter: float = 0.0  # for a whole one
    entries: int | None = None  # None for a matrix that has only a product
    # The ways to factorize that fit in memory; none, if finding out would itself cost more than the argument.
    factorizations: Callable[[float], tuple[FactorPrice, ...]] = lambda affordable: ()
    has_mumps: bool = False
    obstacle: Callable[[], str] = str  # why there is no way to factorize, once that is known

    def dense_step(self, count: float, rate: Rate) -> float:
        return 8 * self.rows * rate.dense_vectors(count) / _STREAM_BYTES + _CALL

    def filter(self, degree: float) -> float:
        return max(degree * self.product, self.least_filter)

    def window(self, count: float, rate: Rate, application: float) -> float:
        """Of finding `count` pairs in one window, if one product with f(A) takes `application`."""
        blocks = 2 * self.rows * count * (1.5 * count + rate.basis(count)) / _DENSE_FLOPS
        return rate.steps(count) * (application + self.dense_step(count, rate)) + blocks + 100 * _CALL

    def gram(self, count: float) -> float:
        return self.rows * count**2 / _DENSE_FLOPS


def sliced_product(loads: int, gathers: int, neighbours: int) -> float:
    return 0.85e-9 * loads + 3.3e-9 * gathers + _MESSAGE * neighbours + 2e-7


def callers_product(rows: int) -> float:
    return 15e-9 * rows + _CALL


def analysis(entries: int) -> float:
    return 2e-7 * entries


def mumps_price(n: int, entries: float, flops: float, ranks: int) -> FactorPrice:
    solve = (0.4e-6 * n + 2e-9 * entries) / ranks**0.5 + 10 * _CALL
    return FactorPrice(False, 0.0, 1.5e-6 * n + flops / (20e9 * ranks**0.8), solve)


def serial_price(n: int, entries: float, flops: float) -> FactorPrice:
    factor = flops / 1.8e9 + 10 * _CALL  # PETSc's symbolic phase walks through the same updates
    return FactorPrice(True, 2e-6 * n + 3e-8 * entries + factor, factor, 1e-9 * entries + 1e-8 * n + _CALL)
