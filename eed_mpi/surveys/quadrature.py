"""Counts by stochastic Lanczos quadrature, as in Lin, Saad and Yang, SIAM Review 58(1), 2016."""

from collections.abc import Sequence

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.problems.problem import Problem


def sampled_counts(problem: Problem, ends: Floats, steps: Sequence[int], rounding: float, seed: int) -> Floats:
    """By one run for each number of `steps`: the counts below the ends, and how far quadrature may be off. Collective.

    A run's true share lies within the weights of the nodes on either side (Chebyshev, Markov and Stieltjes).
    """
    samples = []
    for number, length in enumerate(steps, 1):
        signs = np.copysign(1.0, problem.rows.random(seed, 0, number))
        nodes, counts, residuals = problem.lanczos(signs, accurate=True).run_to(length)
        places, unsettled = np.searchsorted(nodes, ends, "right"), np.r_[0, counts * (residuals > rounding), 0]
        samples.append([np.r_[0, np.cumsum(counts)][places], np.maximum(unsettled[places], unsettled[places + 1])])
    return np.swapaxes(samples, 0, 1)
