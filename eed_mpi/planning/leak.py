"""Whether pairs lie clearly enough inside an interval for a matching count to be a proof."""

import math

import numpy as np

from eed_mpi.matrices.rows import Floats

LARGEST_LEAK = 0.5


def leak(values: Floats, radii: Floats, lower: float, upper: float) -> tuple[float, float]:
    """Bounds on how far the pairs that may lie between the ends reach into the eigenvectors below, and above.

    This is Davis and Kahan's sin θ theorem, a pair at a time. If both are well below 1 and the pairs are as
    many as the eigenvalues between the ends, they span those eigenvectors, and none is missing.
    """
    near = (values + radii >= lower) & (values - radii <= upper) & (lower < upper)
    below, above = (
        math.inf if (distances <= 0).any() else float(np.linalg.norm(radii[near] / distances))
        for distances in (values[near] - lower, upper - values[near])
    )
    return below, above
