"""Gives the random searches misleading starts, which must change no answer. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/starts.py FIRST LAST [FLAW]
"""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse as sp
from pencils import KINDS, check_random_pencil
from planted import check_planted, search_seeds

import eed_mpi
from eed_mpi.planning import starting

FLAWS = ("lacking", "shifted", "repeated", "random", "unrelated", "noisy", "mixed", "perturbed")


def flawed(flaw, random, answer, whole):
    """From the vectors of the answer, and those of the whole spectrum."""
    n, count = answer.shape
    if flaw == "lacking":
        return answer[:, random.random(count) < random.choice([0.5, 0.9])]
    if flaw == "shifted":
        return whole[:, random.integers(whole.shape[1]) :][:, : count + 1]
    if flaw == "repeated":
        return answer[:, random.integers(max(1, count), size=2 * count)] * random.choice([1, -1, 0, 1e-9], 2 * count)
    if flaw == "random":
        return random.standard_normal((n, count + 1))
    if flaw == "unrelated":
        return np.cos(np.outer(np.arange(n) + 0.5, np.arange(count + 1)) * np.pi / n)
    if flaw == "noisy":
        return answer * (1 + 10 ** random.uniform(-10, -1) * random.standard_normal((n, count)))
    return answer @ (np.eye(count) + 10 ** random.uniform(-8, 0) * random.standard_normal((count, count)))


def perturbed(matrix, random, times):
    """An operator stays as it is."""
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
        return matrix
    scaling = 1 + times * 10 ** random.uniform(-9, -0.5) * random.uniform(-1, 1, matrix.shape[0])
    return sp.csr_matrix(sp.csr_matrix(matrix).multiply(np.outer(scaling, scaling)), dtype=matrix.dtype)


def _solve_from(flaw, seed, solve, matrix, **options):
    plain = {name: value for name, value in options.items() if name not in ("out", "resume", "progress")}
    if flaw == "perturbed":  # a whole result, which also hands on its eigenvalues and the vectors that its probe left
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", eed_mpi.IncompleteWarning)
            earlier = None
            for times in (2, 1)[seed // 2 % 2 :]:  # after two, the drift is carried on
                earlier = solve(perturbed(matrix, np.random.default_rng([seed, 7]), times), start=earlier, **plain)
        return solve(matrix, start=earlier, **options)
    whole = solve(matrix, mass=options.get("mass"), upper=np.inf).eigenvectors()
    start = flawed(flaw, np.random.default_rng([seed, 7]), solve(matrix, **plain).eigenvectors(), whole)
    result = solve(matrix, start=start, **options)
    assert result.summary["started"] == start.shape[1]
    return result


def check_a_bad_start(seed, flaw):
    """Every other seed corrects the start under a polynomial, even where that would not pay."""
    route = ("auto", "chebyshev", "invert", "multigrid", "none", "pencil", "pencil")[seed % 7]
    with (
        mock.patch.object(eed_mpi, "solve", partial(_solve_from, flaw, seed, eed_mpi.solve)),
        mock.patch.object(starting, "_ADVANTAGE", np.inf if seed % 2 else starting._ADVANTAGE),
    ):
        if route == "pencil":
            check_random_pencil(seed, KINDS[seed // 7 % len(KINDS)], seed % 5 == 0)
        else:
            check_planted(seed, route, seed % 5 == 0)


if __name__ == "__main__":
    search_seeds(check_a_bad_start, FLAWS)
