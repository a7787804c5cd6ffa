"""How precisely the input gives its numbers. Symmetry and reachable tolerances are judged by that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from eed_mpi.matrices.rows import Floats
from eed_mpi.options import EPSILON

# Fewer digits than C's %g writes mean exact numbers, such as 2 or 0.25, and more mean double precision.
_DIGITS = range(6, 15)
_DIGITS_OF_SINGLE = 9  # it takes this many to write every single-precision number
_BITS_OF_SINGLE, _BITS_OF_ROUND = 24, 16  # numbers that fit the second were not rounded


@dataclass(frozen=True)
class Precision:
    epsilon: float = EPSILON
    name: str = "double precision"


DOUBLE = Precision()
SINGLE = Precision(float(np.finfo(np.float32).eps), "single precision")
_HALF = Precision(float(np.finfo(np.float16).eps), "half precision")


def of_dtype(dtype: Any) -> Precision:
    if np.dtype(dtype).kind not in "fc":
        return DOUBLE
    return {16: _HALF, 32: SINGLE}.get(np.finfo(dtype).bits, DOUBLE)


def _fit_bits(values: Floats, bits: int) -> bool:
    return bool((np.ldexp(np.frexp(values)[0], bits) % 1 == 0).all())


def of_doubles(values: Floats, comm: MPI.Comm) -> Precision:
    """Single precision, if they were computed in it and then cast up. Collective."""
    facts = (_fit_bits(values, _BITS_OF_SINGLE), _fit_bits(values, _BITS_OF_ROUND), bool((values % 1 == 0).all()))
    single, round_, whole = np.all(comm.allgather(facts), axis=0)
    small_integers = whole and comm.allreduce(np.abs(values).max(initial=0), MPI.MAX) < 2**_BITS_OF_SINGLE
    return SINGLE if single and not (round_ or small_integers) else DOUBLE


def _fit_digits(magnitudes: Floats, digits: int) -> bool:
    scaled = magnitudes / 10.0 ** (np.floor(np.log10(magnitudes)) + 1 - digits)
    return bool((np.abs(scaled - np.round(scaled)) <= 4 * EPSILON * scaled).all())


def of_text(values: Floats, comm: MPI.Comm) -> Precision:
    """From the most significant digits that any number has. Collective."""
    magnitudes = np.abs(values[np.abs(values) > 1e-290])
    tried = range(_DIGITS.start - 1, _DIGITS.stop)
    digits = comm.allreduce(next((d for d in tried if _fit_digits(magnitudes, d)), _DIGITS.stop), MPI.MAX)
    small_integers = comm.allreduce(bool((magnitudes % 1 == 0).all() and (magnitudes < 10**digits).all()), MPI.LAND)
    if digits not in _DIGITS or small_integers:
        return DOUBLE
    epsilon = max(10.0 ** (1 - digits), SINGLE.epsilon if digits <= _DIGITS_OF_SINGLE else 0)
    return Precision(epsilon, f"its {digits} digits")


def last_digit(block: Any, comm: MPI.Comm) -> float:
    """The relative size of that of a stored matrix's entries, which may have been written with few. Collective."""
    entries = np.ascontiguousarray(block.data).view(float)
    return max(of_text(entries, comm).epsilon, of_doubles(entries, comm).epsilon)
