"""Load factors λ of (K + λG)x = 0 are found as eigenvalues ν = −1/λ of G x = ν K x.

On each side of 0, ν rises with λ. G is mostly very singular, so ν = 0 is a huge cluster, which every request must
stay clear of. A horizon says how far.
"""

import math
from typing import Any

import numpy as np

_FURTHEST = 1e6  # times the factor at which a typical row's geometric stiffness equals its elastic one


def horizon(typical_ratio: float) -> float:
    """The largest load factor that is looked for, given a typical row of G beside the same row of K."""
    return float(f"{_FURTHEST / (typical_ratio or 1.0):.0e}")


def reciprocal(values: Any) -> Any:
    """Either of λ and ν from the other."""
    with np.errstate(divide="ignore"):
        return -1 / np.asarray(values, float)


def reciprocal_radii(values: Any, radii: Any) -> Any:
    """Those of the reciprocals. They are kept finite, and a radius of over half its value is no answer anyway."""
    return radii / (np.abs(values) * np.maximum(np.abs(values) - radii, 1e-3 * np.abs(values)))


def sides(lower: float, upper: float, furthest: float) -> list[tuple[float, float]]:
    """The intervals of ν that hold the factors between these ends, the negative factors first.

    An end that the user has given may lie beyond the horizon.
    """
    lower, upper = (end if math.isfinite(end) else math.copysign(furthest, end) for end in (lower, upper))
    negative = [(-1 / lower, -1 / upper if upper < 0 else math.inf)] if lower < 0 else []
    positive = [(-1 / lower if lower > 0 else -math.inf, -1 / upper)] if upper > 0 else []
    return [(first, max(first, last)) for first, last in (*negative, *positive)]
