"""Requests that start from an end or look to one side of a shift, often with a null space just beyond."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import beam, cavity, column, stokes
from mpi4py import MPI
from pencils import random_pencil
from scipy.sparse.linalg import aslinearoperator
from spectra import assert_right, grid, laplace_eigenvalues, second_difference
from support import COMPLETENESS, SHARED, TRANSFORMS, needs_mumps, needs_shared
from tiny import KINDS, check_tiny

import eed_mpi
from eed_mpi.linalg import eigsh
from eed_mpi.runtime.agreement import on_root

GRID, VALUES = grid(14, 14), laplace_eigenvalues(14, 14)


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_count_from_an_end(transform, completeness):
    how = {"transform": transform, "completeness": completeness}
    assert_right(eed_mpi.solve(GRID, count=9, lower=1.0, **how), GRID, VALUES[VALUES >= 1][:9])
    assert_right(eed_mpi.solve(GRID, count=9, upper=7.0, largest=True, **how), GRID, VALUES[VALUES <= 7][-9:])


def test_a_count_from_an_end_of_an_operator():
    assert_right(eed_mpi.solve(aslinearoperator(GRID), count=5, lower=2.5), GRID, VALUES[VALUES >= 2.5][:5])


def test_a_count_includes_the_copies_on_its_end():
    matrix = sp.diags(np.repeat(np.arange(30.0), 3))
    result = eed_mpi.solve(matrix, count=7, lower=4)
    assert_right(result, matrix, [4, 4, 4, 5, 5, 5, 6])
    assert result.summary["splits_cluster"] and result.summary["at_end"] == [0, 1, 2, 6]


@pytest.mark.parametrize("lower", [7.7, 9.0])
def test_a_count_that_runs_out_gives_all_there_are_and_says_so(lower):
    result = eed_mpi.solve(GRID, count=9, lower=lower)
    assert_right(result, GRID, VALUES[lower <= VALUES])
    assert f"only {result.count} eigenvalues" in result.warnings[0]


@needs_mumps
def test_a_count_above_a_null_space_costs_what_its_pairs_cost():
    stiffness, mass, values = cavity(48)  # 2,209 zeros
    result = eed_mpi.solve(stiffness, mass=mass, count=12, lower=1e-6)
    np.testing.assert_allclose(result.eigenvalues, values[:12], rtol=1e-9)
    assert result.proven and result.summary["below"] == 47**2
    assert result.summary["work"]["applications"] < 200


@needs_mumps
def test_an_interval_that_starts_just_above_a_null_space():
    stiffness, mass, values = cavity(30)
    result = eed_mpi.solve(stiffness, mass=mass, lower=1e-3, upper=100)
    np.testing.assert_allclose(result.eigenvalues, values[values < 100], rtol=1e-9)
    assert result.proven and result.summary["work"]["applications"] < 200
    np.testing.assert_allclose(eigsh(stiffness, 8, mass, sigma=0.1, which="LA")[0], values[:8], rtol=1e-9)


@needs_shared
@needs_mumps
def test_the_modes_of_an_exported_cavity():
    case = json.loads((SHARED / "exports/expected.json").read_text())["cavity"]
    stiffness, mass = (SHARED / "exports" / case[part] for part in ("stiffness", "mass"))
    result = eed_mpi.solve(stiffness, mass=mass, count=20, lower=1e-6)
    np.testing.assert_allclose(result.eigenvalues, case["lowest_above_zero"], rtol=1e-9)
    assert result.proven and result.summary["below"] == case["zeros"]


@pytest.mark.parametrize(("lower", "skipped"), [(0, 0), (0.5, 2)])
def test_a_count_of_frequencies_keeps_or_skips_the_rigid_body_modes(lower, skipped):
    stiffness, mass = beam(30, fixed=0)
    values = la.eigvalsh(stiffness.toarray(), mass.toarray())[skipped:][:5]
    result = eed_mpi.solve(stiffness, mass=mass, count=5, lower=lower, hertz=True)
    np.testing.assert_allclose(result.eigenvalues, values, rtol=1e-7, atol=1e-4)


def test_a_stored_count_from_an_end_verifies_and_resumes(folder):
    fixture = Path(__file__).parents[1] / "fixtures/format-3/count-from-an-end"
    on_root(MPI.COMM_WORLD, lambda: shutil.copytree(fixture, folder, dirs_exist_ok=True))
    line, values = second_difference(24), laplace_eigenvalues(24)
    assert_right(stored := eed_mpi.load(folder), line, values[values >= 1.1][:3])
    assert stored.summary["format_version"] == 3 and eed_mpi.verify(folder, line).complete
    resumed = eed_mpi.solve("laplace:24", count=5, lower=1.1, out=folder, resume=True)
    assert_right(resumed, line, values[values >= 1.1][:5])
    assert resumed.summary["resumed"] == 3 and resumed.summary["format_version"] == 4


@pytest.mark.parametrize("mode", ["cayley", "buckling"])
def test_a_mode_whose_shift_lies_below_the_spectrum(mode):
    stiffness, mass = beam(40)
    values = np.sort(1 / la.eigvalsh(mass.toarray(), stiffness.toarray()))[:4]
    np.testing.assert_allclose(np.sort(eigsh(stiffness, 4, mass, sigma=1.0, mode=mode)[0]), values, rtol=1e-7)


@pytest.mark.parametrize("load", [1e-4, 100.0])
def test_buckling_under_loads_below_and_above_the_critical_one(load):
    stiffness, geometric = column(40, 3)
    factors = 1 / la.eigvalsh(load * geometric.toarray(), stiffness.toarray())
    wanted = np.sort(factors[np.argsort(-np.abs(factors / (factors - 1)))[:4]])
    found = eigsh(stiffness, 4, load * geometric, sigma=1.0, mode="buckling")[0]
    np.testing.assert_allclose(np.sort(found), wanted, rtol=1e-7)


@needs_mumps
@pytest.mark.parametrize("pressure_term", [1e-14, 1e-10])
def test_stokes_flow_with_a_tiny_pressure_term(pressure_term):
    stiffness, mass, values = stokes(12, pressure_term)
    np.testing.assert_allclose(np.sort(eigsh(stiffness, 6, mass, sigma=0)[0]), values[:6], rtol=1e-7)


@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
def test_the_highest_of_a_bar_with_a_penalty(penalty):
    bar = second_difference(120).tolil()
    bar[0, 0] = penalty
    result = eed_mpi.solve(bar.tocsr(), count=3, largest=True)
    np.testing.assert_allclose(result.eigenvalues, [*laplace_eigenvalues(119)[-2:], penalty], rtol=1e-9)
    assert result.complete


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_random_tiny_problems(seed, kind):
    check_tiny(seed, kind)


@pytest.mark.parametrize("completeness", COMPLETENESS)
def test_a_count_from_zero_keeps_a_zero_mode_beside_negative_ones(completeness):
    matrix = np.diag([-1.0, 0.0]).astype(complex)
    result = eed_mpi.solve(matrix, mass=np.eye(2), lower=0.0, count=1, completeness=completeness)
    assert result.complete and result.eigenvalues == pytest.approx([0], abs=1e-14)


@pytest.mark.parametrize("completeness", COMPLETENESS)
def test_a_count_from_above_the_spectrum_is_empty(completeness):
    result = eed_mpi.solve(np.diag([1.0, 2, 8, 8]), lower=8.2, count=2, completeness=completeness)
    assert result.complete and result.count == 0


def test_a_cantilever_with_one_mass_at_its_tip_has_one_mode():
    stiffness = beam(8)[0]
    mass = sp.diags(2.0 * (np.arange(16) == 14))
    result = eed_mpi.solve(stiffness, mass=mass, count=1)
    assert result.complete and result.eigenvalues == pytest.approx([3 / 2], rel=1e-9)


@pytest.mark.parametrize("kind", ["singular", "constrained"])
def test_a_round_negative_eigenvalue_is_no_shared_null_vector(kind):
    """At −1, it lies exactly on the shift at which this singular M is examined."""
    stiffness, mass, values = random_pencil(76, kind)
    result = eed_mpi.solve(stiffness, mass=mass, count=4)
    assert values[0] == -1 and result.complete and result.eigenvalues == pytest.approx(values[:4])
