"""Sweeps with tiny slices, so that cuts fall in clusters and gaps, against dense LAPACK. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/sweeps.py FIRST LAST [KIND]
"""

import shutil
import tempfile
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from loads import check_random_load
from mpi4py import MPI
from physical import KINDS as PHYSICAL
from physical import check_physical
from planted import check_planted, draw_request, search_seeds, stop_at_a_step
from spectra import made_complex

import eed_mpi
from eed_mpi.certificate import sketch
from eed_mpi.planning import choice, costs
from eed_mpi.planning.choice import Choice, Survey

WORLD = MPI.COMM_WORLD
KINDS = ("plain", "complex", "pencil", "lumped", "physical", "windows", "planted", "buckling")


@contextmanager
def small_slices(pairs, *, sketched=True):
    """Every model sweeps, however small it is."""
    with ExitStack() as stack:
        for owner, name, value in (
            (costs, "SLICES", (pairs,)),
            (costs, "_LEAST_FOR_BLOCKS", (0, 0)),
            (costs, "_LEAST_DIMENSION_FOR_BLOCKS", 1),
            (costs.Prices, "slice", lambda *_: 1e-9),
            (Choice, "freely", lambda self, may_start_lower: self.of("invert", "", may_start_lower)),
            (sketch, "_LEAST_SKETCHED", (2, 0) if sketched else (np.inf, 0)),
        ):
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


@contextmanager
def small_windows(pairs):
    """As if no more fitted in memory."""
    most_held = property(lambda survey: pairs if survey.sheds else np.inf)
    with mock.patch.object(Survey, "most_held", most_held), mock.patch.object(choice, "_SMALLEST_WINDOW", 2):
        yield


def new_folder(stack):
    folder = WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None)
    stack.callback(shutil.rmtree if WORLD.rank == 0 else str, folder)
    return folder


def always_with_a_folder(stack):
    solve = eed_mpi.solve
    with_folder = lambda matrix, **options: solve(matrix, **{"out": new_folder(stack), **options})  # noqa: E731
    stack.enter_context(mock.patch.object(eed_mpi, "solve", with_folder))


def clustered(random, n):
    """Even stretches, gaps, and clusters of exact and of near copies."""
    steps = random.exponential(1, n) * np.where(random.random(n) < 0.02, 40, 1)
    for first in random.integers(0, n, random.integers(0, 7)):
        steps[first : first + random.choice([1, 2, 5, 11, 30])] *= random.choice([0, 0, 1e-11, 1e-7, 1e-3])
    return (np.cumsum(steps) - random.choice([0, steps[0], n / 3])) * 10.0 ** random.integers(-3, 4)


def draw_problem(random, seed, kind):
    """K, M and the finite eigenvalues. A lumped mass leaves a chain of massless rows hanging on the others."""
    values = clustered(random, n := int(random.integers(150, 330)))
    rotation = la.qr(random.standard_normal((n, n)))[0]
    stiffness, mass = rotation * values @ rotation.T, None
    if kind == "complex":
        stiffness = made_complex(seed, stiffness)[0]
    if kind == "pencil":
        root = np.diag(random.uniform(1, 3, n)) + np.diag(random.uniform(0, 0.5, n - 1), 1)
        stiffness, mass = root.T @ stiffness @ root, root.T @ root
    if kind == "lumped":
        ties = np.c_[random.standard_normal((20, n)) / n**0.5, -np.eye(20)]
        stiffness = la.block_diag(stiffness, np.zeros((20, 20))) + np.abs(values).max() * ties.T @ ties
        mass = sp.diags(np.r_[np.ones(n), np.zeros(20)])
    return (stiffness + stiffness.conj().T) / 2, mass, values


def assert_right_sweep(result, stiffness, mass, expected, size):
    assert result.complete and result.count == len(expected), result.warnings
    assert result.proven or result.summary["completeness"]["reason"] == "a probe was asked for"
    # Each radius reaches an eigenvalue. Where those are as close as that, only all radii together pair them in order.
    distances, radii = np.abs(result.eigenvalues[:, None] - expected), result.error_radii + 1e-12 * size
    assert (distances.min(axis=1, initial=np.inf) <= radii).all()
    assert (distances.diagonal() ** 2 <= (distances <= 4 * radii) @ radii**2).all()
    assert result.error_radii.max(initial=0) <= 1e-6 * size
    assert sum(window["count"] for window in result.summary["windows"]) == result.count
    if not result.summary["vectors"]:
        return
    vectors = result.eigenvectors()
    weighed = vectors if mass is None else mass @ vectors
    assert np.abs(stiffness @ vectors - weighed * result.eigenvalues).max(initial=0) <= 1e-6 * size
    omega = np.linalg.norm(vectors.conj().T @ weighed - np.eye(result.count))
    assert omega <= min(2 * result.certificate.omega + 1e-12, 5e-8 * result.count**0.5)


def check_sweep(seed, kind):
    random = np.random.default_rng([seed, 7])
    with ExitStack() as stack:
        pairs = int(random.choice([6, 10, 16]))
        if kind in ("windows", "planted", "buckling"):
            stack.enter_context(small_windows(pairs * 3 if kind == "windows" else 3))
        else:
            stack.enter_context(small_slices(pairs, sketched=kind != "physical" and seed % 3))
        if kind in ("physical", "planted", "buckling"):
            always_with_a_folder(stack)
        if kind == "physical":
            stack.enter_context(small_windows(3))
            return check_physical(seed, random.choice(list(PHYSICAL)))
        if kind == "planted":
            return check_planted(seed, random.choice(["auto", "chebyshev", "invert"]))
        if kind == "buckling":
            return check_random_load(seed)
        stiffness, mass, values = draw_problem(random, seed, kind)
        request, expected = draw_request(random, values, np.full(len(values), 1e-6 * np.abs(values).max()))
        options = {"mass": mass, "vectors": random.random() < 0.7, **request}
        if kind == "windows":
            options |= {
                "transform": random.choice(["chebyshev", "invert"]),
                "completeness": random.choice(["inertia", "probe"]),
            }
        if random.random() < 0.6:
            options |= {"out": new_folder(stack), "resume": True}
            for _ in range(random.integers(3)):
                groups = random.integers(1, WORLD.size + 1)
                stop_at_a_step(stiffness, random.integers(1, 12), options | {"groups": groups})
        result = eed_mpi.solve(stiffness, groups=int(random.integers(1, WORLD.size + 1)), **options)
        assert_right_sweep(result, stiffness, mass, expected, np.abs(values).max())
        if "out" in options:
            checked = eed_mpi.verify(options["out"], stiffness, mass=mass)
            assert checked.ok and checked.complete, checked.faults
        return result


if __name__ == "__main__":
    search_seeds(check_sweep, KINDS)
