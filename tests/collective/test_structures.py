"""Models whose ends, rigid-body modes or infinite eigenvalues could make a wrong answer look complete."""

import sys
import warnings

import models
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from physical import KINDS, check_physical
from spectra import second_difference
from support import COMPLETENESS, needs_mumps

import eed_mpi
from eed_mpi.linalg import eigsh
from eed_mpi.problems.horizon import find_horizon

CANTILEVER = np.array([1.87510406871, 4.69409113297, 7.85475743824]) ** 4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_random_physical_models(seed, kind):
    check_physical(seed, kind)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mass", [1e-10, 1e-16])
def test_a_light_freedom_beside_a_massless_one(mass, sign):
    stiffness, masses = second_difference(60).tolil(), np.r_[0, np.ones(59)]
    stiffness[30, 30], masses[30] = 2 * sign, mass
    result = eed_mpi.solve(stiffness, mass=sp.diags(masses), count=1, largest=sign > 0)
    assert result.proven and result.eigenvalues == pytest.approx([2 * sign / mass], rel=1e-8)


@pytest.mark.parametrize("compliance", [1e-9, -1e-9, 1e-13])
def test_the_mode_of_a_stiff_spring_in_mixed_form(compliance):
    stiffness, mass, _ = models.tied_chain(60, [(10, 40)], compliance)
    ends = dict(zip(("lower", "upper"), sorted([1 / compliance, 10 / compliance]), strict=True))
    for request in (ends, {"count": 1, "largest": compliance > 0}):
        result = eed_mpi.solve(stiffness, mass=mass, **request)
        assert result.proven and abs(result.eigenvalues - 2 / compliance - 2) <= result.error_radii < 1e-7 / abs(
            compliance
        )
    counted = eed_mpi.count(stiffness, mass=mass, upper=np.inf)
    assert (counted.count, counted.exact) == (60, True)


def test_each_multiplier_takes_one_finite_eigenvalue_away():
    stiffness, mass, _ = models.tied_chain(20, [(1, 9), (4, 15)], 0)
    assert eed_mpi.solve(stiffness, mass=mass, upper=np.inf).count == 18
    with pytest.raises(eed_mpi.OptionError, match="only 18 eigenvalues are finite"):
        eed_mpi.solve(stiffness, mass=mass, count=19)


def test_nothing_is_claimed_beyond_the_last_count_that_could_be_trusted():
    horizon = find_horizon(lambda shift: 9 * (shift > 0) if abs(shift) < 1e8 else None, (-1, 0), (0, 10), [1e3], 0)
    assert (horizon.distance, horizon.unseen, horizon.is_blurred) == (1e6, (0, 1), False)
    assert not horizon.doubt(-np.inf, 5) and "no further than ±1e+06" in horizon.doubt(0, np.inf)
    assert horizon.mirrored().doubt(-np.inf, 0)


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize("seed", [14, 16])
def test_a_zero_mode_on_the_lower_end_of_a_graded_graph(seed, completeness):
    laplacian = models.weighted_tree(seed, 240, 8)
    upper = 0.99 * np.linalg.eigvalsh(laplacian.toarray())[1]
    result = eed_mpi.solve(laplacian, lower=0, upper=upper, transform="invert", completeness=completeness)
    assert result.complete and result.at_end.tolist() == [True]


@needs_mumps
@pytest.mark.parametrize(("ends", "count"), [({"upper": 100}, 1), ({"upper": 0}, 0), ({"lower": 13, "upper": 4e3}, 2)])
def test_the_count_of_a_fine_beam_keeps_to_its_ends(ends, count):
    stiffness, mass = models.beam(1200)
    counted = eed_mpi.count(stiffness, mass=mass, **ends)
    assert (counted.count, counted.exact) == (count, True)


@pytest.mark.parametrize("request_", [{"upper": 480}, {"count": 1}, {"lower": 1, "upper": 100}], ids=str)
def test_a_fine_cantilever_has_tight_radii(request_, folder):
    stiffness, mass = models.beam(1200)
    result = eed_mpi.solve(stiffness, mass=mass, out=folder, **request_)
    assert result.complete and result.count == 1 and not result.at_end.any()
    assert abs(result.eigenvalues[0] - CANTILEVER[0]) <= result.error_radii[0] < 1
    assert eed_mpi.verify(folder, stiffness, mass=mass).ok


@pytest.mark.parametrize(("lower", "rigid"), [(0, 6), (1, 0)])
def test_one_hertz_leaves_out_the_rigid_body_modes_of_a_small_cube(lower, rigid):
    stiffness, mass = models.elastic_body([models.linear_elements(4, 0.01)] * 3)
    elastic = scipy.linalg.eigvalsh(stiffness.toarray(), mass.toarray())[6:]
    elastic, request = elastic[elastic < (2 * np.pi * 210e3) ** 2], {"hertz": True, "lower": lower, "upper": 210e3}
    result = eed_mpi.solve(stiffness, mass=mass, **request)
    np.testing.assert_allclose(result.eigenvalues, np.r_[np.zeros(rigid), elastic], rtol=1e-9, atol=5)
    counted = eed_mpi.count(stiffness, mass=mass, **request)
    assert result.complete and abs(counted.count - result.count) <= counted.error


@pytest.mark.parametrize("digits", [17, 8])
def test_zero_hertz_keeps_rigid_body_modes_and_warns_of_unstable_ones(digits, folder):
    (free, free_mass), (buckled, buckled_mass) = models.beam(9, 0.9, 1 / 3, fixed=0), models.beam(9)
    stiffness, mass = (
        sp.block_diag([free, buckled - 500 * buckled_mass]).tocsr(),
        sp.block_diag([free_mass, buckled_mass]),
    )
    stiffness.data = np.array([float(f"{entry:.{digits}g}") for entry in stiffness.data])
    request = {"mass": mass, "hertz": True, "lower": 0, "upper": 3}
    result = eed_mpi.solve(stiffness, out=folder, **request)
    np.testing.assert_allclose(result.eigenvalues, [0, 0, 4.730041**4 / 3 / 0.9**4], rtol=1e-3, atol=0.1)
    assert result.complete and result.summary["below"] == 2 and "unstable modes" in " ".join(result.warnings)
    assert eed_mpi.verify(folder, stiffness, mass=mass).ok
    counted = eed_mpi.count(stiffness, **request)
    assert not counted.exact or (counted.count == 3 and "unstable modes" in counted.warnings[0])


def test_the_top_of_an_ill_conditioned_overlap():
    energy, overlap = models.gaussian_orbitals(200, 1e10)
    result = eed_mpi.solve(energy, mass=overlap, count=3, largest=True)
    assert result.complete and result.error_radii.max() < 1e-3
    np.testing.assert_allclose(
        result.eigenvalues, scipy.linalg.eigvalsh(energy.toarray(), overlap.toarray())[-3:], 1e-4
    )


@pytest.mark.parametrize("lumped", [True, False])
def test_fixed_rows_with_the_least_double_as_their_mass(lumped):
    stiffness, _, _ = models.linear_elements(40, 1.0)
    mass = sp.eye(41) if lumped else models.linear_elements(40, 1.0)[1]
    expected = scipy.linalg.eigvalsh(stiffness.toarray(), mass.toarray())[:3]
    stiffness, mass = sp.block_diag([stiffness, sp.eye(2)]), sp.block_diag([mass, sys.float_info.min * sp.eye(2)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(eigsh(stiffness, 3, mass, sigma=-1)[0], expected, atol=1e-9)
