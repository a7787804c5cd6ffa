"""Draws requests that lie where a slip is easy: on a null space, beside an end, or over a stored result. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/edges.py FIRST LAST [KIND]
"""

import shutil
import tempfile
import warnings
from contextlib import ExitStack, suppress

import models
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI
from planted import draw_request, search_seeds
from spectra import grid, laplace_eigenvalues, with_spectrum

import eed_mpi

WORLD = MPI.COMM_WORLD


def check_null_space(seed):
    random = np.random.default_rng([seed, 22])
    shape = random.integers(10, 90, 2)
    weights = sp.csr_matrix(random.uniform(0.1, 1, shape) * (random.random(shape) < random.choice([0.03, 0.1])))
    matrix, shift = sp.bmat([[None, weights], [weights.T, None]]), random.choice([0, 0, 1.5])
    sizes = np.abs(np.linalg.eigvalsh(matrix.toarray()))
    if ((sizes > 1e-13) & (sizes < 1e-6)).any():
        return
    width = random.choice([0, 1e-13, 1e-12, 1e-10, 1e-8])
    request = {"lower": shift - width * random.integers(2), "upper": shift + width}
    matrix, zeros = matrix + shift * sp.eye(len(sizes)), int((sizes < 1e-13).sum())
    result, counted = eed_mpi.solve(matrix, **request), eed_mpi.count(matrix, completeness="inertia", **request)
    assert result.complete and result.count == zeros, (request, result.count, zeros, result.warnings)
    assert abs(counted.count - zeros) <= counted.error, (request, counted, zeros)


def check_count_beside_an_end(seed):
    random = np.random.default_rng([seed, 23])
    copies = int(random.choice([1, 4, 70]))
    stiffness, mass = (part.toarray() for part in models.beam(int(random.integers(5, 12 if copies > 4 else 40))))
    if seed % 3:
        masses = np.tile([mass[0, 0], 0], len(mass) // 2)
        rest = stiffness[::2, 1::2] @ la.solve(stiffness[1::2, 1::2], stiffness[1::2, ::2])
        values, mass = la.eigvalsh(stiffness[::2, ::2] - rest) / masses[0], sp.diags(masses)
    else:
        values, mass = la.eigvalsh(stiffness), None
    place, offset = int(random.integers(len(values) // 2, len(values))), random.choice([1e-9, -1e-9, 1e-7, -1e-7])
    end, side = values[place] * (1 + offset), random.choice(["lower", "upper"])
    mass = None if mass is None else sp.block_diag([mass] * copies)
    counted = eed_mpi.count(sp.block_diag([stiffness] * copies), mass=mass, **{side: end})
    expected = copies * int(np.sum(values >= end if side == "lower" else values <= end))
    assert abs(counted.count - expected) <= counted.error, (counted, expected, offset)
    assert counted.exact or copies > 64


def check_two_requests(seed):
    """The second is refused, or keeps every pair of the first."""
    random, values = np.random.default_rng([seed, 24]), laplace_eigenvalues(7, 8 - seed % 2)
    matrix = grid(7, 8 - seed % 2)
    (first, stored), (second, expected) = (draw_request(random, values, np.full(len(values), 1e-6)) for _ in range(2))
    with ExitStack() as stack:
        folder = WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None)
        stack.callback(shutil.rmtree if WORLD.rank == 0 else str, folder)
        stack.callback(WORLD.Barrier)
        eed_mpi.solve(matrix, out=folder, **first)
        held = [np.sum(np.abs(each[:, None] - stored) < 1e-6, axis=0) for each in (stored, expected)]
        is_kept = bool((held[1] >= held[0]).all())
        with suppress(*() if is_kept else (eed_mpi.FolderError,)):
            eed_mpi.solve(matrix, out=folder, resume=True, **second)
        np.testing.assert_allclose(eed_mpi.load(folder).eigenvalues, expected if is_kept else stored, atol=1e-7)


def check_near_in_hertz(seed):
    random = np.random.default_rng([seed, 25])
    frequencies = np.sort(np.r_[np.zeros(random.choice([0, 3])), 10 ** random.uniform(0, 2, random.integers(4, 120))])
    near, count = random.choice([0.4, 1]) * 10 ** random.uniform(0, 2), int(random.integers(1, 5))
    matrix = with_spectrum((2 * np.pi * frequencies) ** 2, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", eed_mpi.IncompleteWarning)
        result = eed_mpi.solve(
            matrix, hertz=True, near=near, count=count, completeness=random.choice(["auto", "probe"])
        )
    expected = np.sort(frequencies[np.argsort(np.abs(frequencies - near), kind="stable")[:count]])
    np.testing.assert_allclose(result.frequencies, expected, atol=1e-4)


KINDS = {
    "null space": check_null_space,
    "count": check_count_beside_an_end,
    "two requests": check_two_requests,
    "hertz": check_near_in_hertz,
}

if __name__ == "__main__":
    search_seeds(lambda seed, kind: KINDS[kind](seed), KINDS)
