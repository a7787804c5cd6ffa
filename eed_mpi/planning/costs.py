"""Modelled seconds and steps for each kind of work, from which degrees, bases and checks are chosen.

Only the ratios matter. They are constants, not measurements, so that a run is repeatable.
`growth` is the logarithm of how much the transform magnifies λ₁ beside the unwanted eigenvalues.
"""

import math

LARGEST_BASIS = 256  # unless the user says otherwise
PLAIN_BASIS = 128  # with no transform, where restarts are many and the dense work is everything
INVERT_GROWTH = 2.0
USEFUL_SHARE = 0.78  # of a basis, that converged pairs can fill before a run slows down

_STREAM_BYTES = 22e9
_CALL = 30e-6
_MESSAGE = 2e-6


def sliced_product(loads: int, gathers: int, neighbours: int) -> float:
    return 0.85e-9 * loads + 3.3e-9 * gathers + _MESSAGE * neighbours + 2e-7


def callers_product(rows: int) -> float:
    return 15e-9 * rows + _CALL


def run_length(pairs: float, growth: float) -> int:
    """Lanczos steps for one run to bring this many pairs. A part of them is spent whatever it brings."""
    return math.ceil(pairs * (1 + 1.2 / growth) + (20 + 300 / growth) * min(1.0, 0.4 + pairs / 80))


def runs(count: float, basis: int = LARGEST_BASIS) -> int:
    return max(1, math.ceil(count / (USEFUL_SHARE * basis)))


def basis(count: float, growth: float) -> int:
    """Room for equal runs, with a little to spare."""
    return min(LARGEST_BASIS, run_length(count / runs(count), growth) + 8) if growth else PLAIN_BASIS


def steps(count: float, growth: float) -> float:
    return runs(count) * run_length(count / runs(count), growth)


def dense_vectors(count: float, growth: float) -> float:
    """The vectors that an average Lanczos step reads: V̂ twice, and half the basis two or four times."""
    return count * (1 - 1 / runs(count)) + 1.25 * basis(count, growth)


def dense_step(rows: int, count: float, growth: float) -> float:
    return 8 * rows * dense_vectors(count, growth) / _STREAM_BYTES + _CALL


def analysis(entries: int) -> float:
    return 2e-7 * entries


def mumps_factor(n: int, flops: float, ranks: int) -> float:
    return 2e-6 * n + flops / (20e9 * ranks**0.8)


def mumps_solve(n: int, entries: float, ranks: int) -> float:
    return (0.4e-6 * n + 2e-9 * entries) / ranks**0.5 + 10 * _CALL


def serial_factor(n: int, flops: float) -> float:
    return 2e-6 * n + flops / 1e9


def serial_solve(entries: float) -> float:
    return 3e-9 * entries + _CALL
