"""Draws a physical model and a request, and checks that what is called complete or exact is right. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/physical.py FIRST LAST [KIND]
"""

import shutil
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import dataclass

import models
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from planted import search_seeds
from spectra import second_difference
from support import HAS_MUMPS

import eed_mpi

WORLD = MPI.COMM_WORLD
EPSILON = np.finfo(float).eps


class Incomplete(AssertionError):
    """No wrong answer, but none that is of use either."""


@dataclass
class Model:
    stiffness: object
    mass: object
    values: np.ndarray  # all finite eigenvalues
    errors: np.ndarray  # of those, with what rounding in the entries may do
    rigid: int = 0  # modes that stand for 0


def from_both_ends(stiffness, mass, shift, rigid=0):
    """LAPACK is accurate only beside the largest eigenvalue, so the low ones come from (K − shift·M)⁻¹M."""
    stiffness, mass = (sp.csr_matrix(part).toarray() for part in (stiffness, mass))
    units = np.outer(*[mass.diagonal() ** -0.5] * 2)
    direct, vectors = scipy.linalg.eigh(stiffness * units, mass * units)
    inverses = scipy.linalg.eigvalsh(mass * units, (stiffness - shift * mass) * units)[::-1]
    with np.errstate(divide="ignore"):
        errors = 200 * EPSILON * np.array([np.full(len(direct), np.abs(direct).max()), inverses[0] / inverses**2])
        values = np.where(errors[0] < errors[1], direct, shift + 1 / inverses)
    sizes = [np.sum(np.abs(vectors) * (np.abs(part * units) @ np.abs(vectors)), axis=0) for part in (stiffness, mass)]
    values[:rigid] = 0
    return values, errors.min(axis=0) + 40 * EPSILON * (sizes[0] + np.abs(values) * sizes[1])


def _units(random):
    """A length, a bending stiffness and a density: in metres, in millimetres and tonnes, or for a micromachine."""
    return [(2.0, 1.7e4, 8.0), (2e3, 1.7e10, 8e-6), (1e-4, 1e-13, 5e-8), (1.0, 1.0, 1.0)][random.integers(4)]


def draw_beam(random):
    (length, bending, density), fixed = _units(random), random.choice([0, 1, 2, 2])
    stiffness, mass = models.beam(int(random.choice([3, 20, 60, 150])), length, bending, density, fixed)
    spectrum = from_both_ends(stiffness, mass, -10 * bending / density / length**4, 2 - fixed)
    return Model(stiffness, mass, *spectrum, 2 - fixed)


def draw_plate(random):
    (length, bending, density), rigid = _units(random), random.choice([0, 3])
    shape = (*random.integers(2, 8, 2), length, length * random.choice([1, 0.2, 3]))
    stiffness, mass = models.plate(*shape, bending, density, 0 if rigid else 2)
    return Model(stiffness, mass, *from_both_ends(stiffness, mass, -10 * bending / density / length**4, rigid), rigid)


def draw_multipliers(random):
    n, compliance = int(random.integers(8, 120)), random.choice([0, 0, 1e-3, 1e-9, 1e-13, -1e-9])
    ties = random.permutation(n)[: 2 * random.integers(1, 4)].reshape(-1, 2)
    stiffness, mass, joints = models.tied_chain(n, ties, compliance)
    chain, free, pulled = second_difference(n), scipy.linalg.null_space(joints.toarray()), joints.toarray().T / 2**0.5
    values = np.linalg.eigvalsh(free.T @ (chain @ free))
    errors = np.full(len(values), 1e-13 + 8 * abs(compliance))
    if compliance > 1e-6:
        vectors = np.linalg.eigh((chain + joints.T @ joints / compliance).toarray())[1]
        # Rayleigh quotients are right to the last digits.
        values = np.sum(vectors * (chain @ vectors), 0) + np.sum((joints @ vectors) ** 2, 0) / compliance
        errors = np.full(n, 100 * EPSILON / compliance)
    elif compliance:
        stiff = 2 / compliance + np.linalg.eigvalsh(pulled.T @ (chain @ pulled))
        values, errors = np.r_[values, stiff], np.r_[errors, 1e-13 * np.abs(stiff)]
    units = sp.diags(np.r_[np.ones(n), np.full(len(ties), 10.0 ** random.choice([0, 0, 6, -5]))])
    return Model(units @ stiffness @ units, mass, np.sort(values), errors[np.argsort(values)])


def draw_light(random):
    """A chain with massless nodes, and a few so light that they move alone. Those may be unstable."""
    n, lightness = int(random.integers(20, 120)), random.choice([1e-10, 1e-14])
    chosen = 3 * random.permutation(n // 3)
    light, massless = np.split(chosen[: random.integers(2, len(chosen))], [random.integers(0, 3)])
    chain, masses = second_difference(n).toarray(), random.uniform(0.5, 2, n)
    chain[light, light] = random.choice([2.0, 3.0, -2.0], len(light))
    masses[light], masses[massless] = lightness * masses[light], 0
    heavy, rest = masses > 0.1, masses < 0.1
    condensed = chain[heavy][:, heavy] - chain[heavy][:, rest] / chain.diagonal()[rest] @ chain[rest][:, heavy]
    values = np.r_[scipy.linalg.eigvalsh(condensed, np.diag(masses[heavy])), chain[light, light] / masses[light]]
    values.sort()
    return Model(sp.csr_matrix(chain), sp.diags(masses), values, (1e-13 + 100 * lightness) * (1 + np.abs(values)))


def draw_overlap(random):
    condition = 10.0 ** random.integers(3, 11)
    energy, overlap = models.gaussian_orbitals(int(random.integers(20, 120)), condition)
    values, errors = from_both_ends(energy, overlap, -1)
    return Model(energy, overlap, values, errors + 4 * EPSILON * condition * values)


def draw_tree(random):
    laplacian = models.weighted_tree(random.integers(2**30), int(random.integers(20, 200)), random.choice([2, 6, 8]))
    identity = sp.eye(laplacian.shape[0])
    return Model(laplacian, None, *from_both_ends(laplacian, identity, -1e-4, 1), 1)


KINDS = {
    "beam": draw_beam,
    "plate": draw_plate,
    "multipliers": draw_multipliers,
    "light": draw_light,
    "overlap": draw_overlap,
    "tree": draw_tree,
}


def draw_request(random, model):
    """Options for `solve`, and the places of the eigenvalues that they ask for."""
    values, errors, n = model.values, model.errors, len(model.values)
    sizes = np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
    apart = np.diff(values) > 30 * (errors[1:] + errors[:-1]) + 1e-4 * sizes
    cuts = np.r_[0, np.flatnonzero(apart) + 1, n]
    near_an_end = min(len(cuts) - 1, 25)
    lowest = random.choice([0, 0, len(cuts) - 1 - near_an_end, random.integers(len(cuts) - near_an_end)])
    first, last = np.sort(random.choice(cuts[lowest : lowest + near_an_end + 1], 2, replace=False))

    def end(inside, outside):
        """In the gap between two eigenvalues, or on the inner one if that is known well enough."""
        if random.random() < 0.3 and (inside < model.rigid or errors[inside] < 1e-10 * abs(values[inside])):
            return values[inside]
        beyond = values[outside] if 0 <= outside < n else values[inside] + (outside - inside) * np.abs(values).max()
        return values[inside] + random.choice([0.1, 0.5, 0.9]) * (beyond - values[inside])

    lower, upper, few = end(first, first - 1), end(last - 1, last), int(random.integers(1, min(n, 12) + 1))
    kind = random.choice(["upper", "lower", "both", "both", "lowest", "largest", "hertz"])
    if kind == "hertz" and values[0] >= 0 and upper > 0 and last < 60:
        return {"hertz": True, "lower": 0, "upper": upper**0.5 / (2 * np.pi)}, slice(last)
    if kind == "upper" and last < 60:
        return {"upper": upper}, slice(last)
    if kind == "lower" and n - first < 60:
        return {"lower": lower}, slice(first, n)
    if kind in ("lowest", "largest"):
        return ({"count": few}, slice(few)) if kind == "lowest" else ({"count": few, "largest": True}, slice(-few, n))
    return {"lower": lower, "upper": upper}, slice(first, last)


def check_physical(seed, kind):
    random = np.random.default_rng([seed, 6])
    model = KINDS[kind](random)
    request, wanted = draw_request(random, model)
    values, errors, problem = model.values[wanted], model.errors[wanted], {"mass": model.mass, **request}
    if "count" not in request:
        counted = eed_mpi.count(model.stiffness, **problem)
        assert abs(counted.count - len(values)) <= counted.error, (counted, len(values), request)
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", eed_mpi.IncompleteWarning)
        folder = WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None)
        stack.callback(shutil.rmtree if WORLD.rank == 0 else str, folder)
        completeness = random.choice(["inertia" if HAS_MUMPS else "auto", "auto", "probe"])
        result = eed_mpi.solve(model.stiffness, completeness=completeness, out=folder, **problem)
        if not result.complete:
            raise Incomplete(f"Incomplete, for {request}: {result.warnings[0]}")
        assert result.count == len(values), (result.count, len(values), request, completeness)
        assert (np.abs(result.eigenvalues - values) <= result.error_radii + errors).all(), request
        sizes = np.maximum(np.abs(values), np.abs(model.values[model.rigid :]).min())
        assert (np.abs(result.eigenvalues - values) <= 1e-3 * sizes + errors).all(), ("true only by its radii", request)
        assert (result.error_radii <= 0.01 * sizes.max()).all(), ("huge radii", request)
        if seed % 3 == 0:
            checked = eed_mpi.verify(folder, model.stiffness, mass=model.mass)
            assert checked.ok and checked.complete, (checked, request)


if __name__ == "__main__":
    search_seeds(check_physical, KINDS)
