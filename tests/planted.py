"""Draws a matrix with a known spectrum, a request and a way to run it, and checks the answer. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/planted.py FIRST LAST [TRANSFORM]
"""

import itertools
import os
import shutil
import sys
import tempfile
import traceback
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from unittest import mock

import numpy as np
from eed_mpi.kernels._native import lib
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator
from spectra import assert_right, graded, made_complex, planted
from support import HAS_MUMPS, TRANSFORMS

import eed_mpi
from eed_mpi.factorizations import tree
from eed_mpi.planning import choice

WORLD = MPI.COMM_WORLD


def _draw_matrix(random, seed, may_be_graded):
    """The matrix, the same in double precision, its eigenvalues, and how far apart they must be to be told apart."""
    kind = random.choice(["plain", "plain", "single", "graded" if may_be_graded else "plain"])
    if kind == "graded":
        matrix, values = graded(seed, int(random.integers(2, 70)), random.choice([8, 14, 20, 36]))
        sign = random.choice([1, 1, -1])
        values = np.sort(sign * values)
        return sign * matrix, sign * matrix, values, 1e-4 * np.abs(values)
    given = matrix = planted(seed)[0]
    if kind == "single":
        given = matrix.astype(np.float32)
        given += np.triu(np.spacing(given), 1) * (given != 0)
        matrix = (given.astype(float) + given.T) / 2
    values = np.linalg.eigvalsh(matrix)
    return given, matrix, values, np.full(len(values), 1e-6 * np.abs(values).max())


def draw_request(random, values, resolution):
    """Options for `solve`, and the eigenvalues that they ask for."""
    clear = np.flatnonzero(np.diff(values) > np.maximum(resolution[1:], resolution[:-1]))
    beyond = 0.1 * np.abs(values[[0, -1]]) + resolution[[0, -1]]
    gaps = np.r_[values[0] - beyond[0], (values[clear] + values[clear + 1]) / 2, values[-1] + beyond[1]]
    lower, upper = np.sort(random.choice(gaps, 2))
    count = int(random.integers(1, len(values) + 1))
    kind = random.choice(["upper", "lower", "both", "both", "lowest", "largest", "near", "near"])
    from_an_end = count % 3 == 0
    if kind == "near":
        near = random.choice([random.choice(values), lower + 0.37 * (upper - lower)])
        order = np.argsort(np.abs(values - near), kind="stable")
        distances = np.abs(values - near)[order]
        tied = np.abs(distances - distances[count - 1]) < resolution[order] + 1e-6 * abs(near)
        if not tied[count:].any() or np.ptp(values[order][tied]) == 0:
            return {"count": count, "near": near}, np.sort(values[order[:count]])
    if kind in ("lowest", "near"):
        if from_an_end:
            return {"count": count, "lower": lower}, values[values >= lower][:count]
        return {"count": count}, values[:count]
    if kind == "largest" and from_an_end:
        return {"count": count, "largest": True, "upper": upper}, values[values <= upper][-count:]
    if kind == "largest":
        return {"count": count, "largest": True}, values[-count:]
    ends = {"upper": {"upper": upper}, "lower": {"lower": lower}, "both": {"lower": lower, "upper": upper}}[kind]
    return ends, values[(values >= ends.get("lower", -np.inf)) & (values <= ends.get("upper", np.inf))]


def _cuts_on_eigenvalues(seed, values):
    """In place of the planner's cuts: a few that fall exactly on eigenvalues, clusters included."""

    def cuts(_setting, lower, upper, _windows):
        both = np.r_[values, -values]  # the search may have mirrored the problem
        inside = both[(both > lower) & (both < upper)]
        chosen = np.random.default_rng(seed).choice(inside, 1 + seed % 4) if len(inside) else []
        return lower, *sorted(set(map(float, chosen))), upper

    return cuts


def stop_at_a_step(source, step, options):
    def stop(progress):
        assert progress.steps < step

    with suppress(eed_mpi.CallbackError):
        eed_mpi.solve(source, progress=stop, **options)


def check_planted(seed, transform, is_complex=False):
    """`transform` may also be "multigrid"."""
    random, preconditioner = np.random.default_rng([seed, 1]), "auto"
    if transform == "multigrid":
        transform, preconditioner = "auto", transform
    given, matrix, values, resolution = _draw_matrix(random, seed, transform in ("auto", "invert"))
    request, expected = draw_request(random, values, resolution)
    is_graded = resolution[0] != resolution[-1]
    if is_complex:
        given = matrix = made_complex(seed * (1 + is_graded), matrix)[0]
    options = {"transform": transform, "completeness": random.choice(["inertia" if HAS_MUMPS else "auto", "probe"])}
    options["preconditioner"] = preconditioner
    if (
        not is_graded
        and given is matrix
        and transform != "invert"
        and options["completeness"] == "probe"
        and seed % 4 == 0
    ):
        given = aslinearoperator(given)
    with ExitStack() as stack:
        if random.random() < 0.4 and not is_graded:
            stack.enter_context(mock.patch.object(choice, "_cuts", _cuts_on_eigenvalues(seed, values)))
        if random.random() < 0.4:
            folder = WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None)
            stack.callback(shutil.rmtree if WORLD.rank == 0 else str, folder)
            options |= {"out": folder, "resume": True}
            first = {"groups": int(random.integers(1, WORLD.size + 1)), "batch": int(random.integers(1, 9))}
            stop_at_a_step(given, random.integers(1, 6), options | request | first)
        result = eed_mpi.solve(given, groups=int(random.integers(1, WORLD.size + 1)), **options, **request)
        assert_right(result, matrix, expected)
        assert result.proven or options["completeness"] != "inertia", result.warnings
        assert sum(window["count"] for window in result.summary["windows"]) == result.count
        if is_graded:
            assert (np.abs(result.eigenvalues - expected) <= result.error_radii + 1e-13 * np.abs(expected)).all()
            assert (result.error_radii <= 1e-4 * np.abs(expected)).all()
        if result.summary["below"] is not None and "count" not in request:
            assert result.summary["below"] == np.sum(values < request.get("lower", -np.inf))
        if "out" in options and seed % 3 == 0:
            checked = eed_mpi.verify(options["out"], given)
            assert checked.ok and checked.complete, checked.faults


@contextmanager
def small_parts():
    """Threads share even the least work."""
    least, lib.least_part = lib.least_part, 8.0
    try:
        with mock.patch.multiple(tree, _LEAST_SHARED=0, _FLOPS_PER_FRONT_ENTRY=0):
            yield
    finally:
        lib.least_part = least


def search_seeds(check, cases):
    """Over the range of seeds on the command line, for the cases named there or else for all."""
    trials, failures = list(itertools.product(range(int(sys.argv[1]), int(sys.argv[2])), sys.argv[3:] or cases)), 0
    for seed, case in trials:
        try:
            with small_parts() if os.environ.get("OMP_NUM_THREADS", "1") != "1" else nullcontext():
                check(seed, case)
        except Exception:
            failures += 1
            if WORLD.rank == 0:
                print(f"Seed {seed}, {case}:", *traceback.format_exc(-1).splitlines()[1:], flush=True)
    if WORLD.rank == 0:
        print(f"{failures} of {len(trials)} failed.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    search_seeds(
        lambda seed, transform: check_planted(seed, transform, seed % 5 == 0), ["auto", "multigrid", *TRANSFORMS]
    )
