"""Supports, constraints and directions, as finite-element programs leave them in their matrices."""

import meshio
import models
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI
from spectra import second_difference
from supports import KINDS, STYLES, lowest, supported
from writers import dmig

import eed_mpi
from eed_mpi.linalg import eigsh
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
K, M, PLACES = models.solid((5, 2, 2), clamped=False)
IS_HELD = np.repeat(PLACES[:, 0] == 0, 3)
VALUES = lowest(K, M, np.eye(len(IS_HELD))[:, ~IS_HELD], 5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(16))
def test_random_supports_and_constraints(seed, kind):
    KINDS[kind](seed)


@pytest.mark.parametrize("style", STYLES)
def test_fixed_rows_are_no_modes_and_no_mass(style, folder):
    stiffness, mass = supported(1.1 * K, M, IS_HELD, style)
    problem = {"mass": mass, "coordinates": PLACES}
    result = eed_mpi.solve(stiffness, count=4, out=folder, **problem)
    assert result.eigenvalues == pytest.approx(1.1 * VALUES[:4]) and "every vector: 27." in result.warnings[0]
    assert result.summary["effective_mass"]["total"] == pytest.approx([M[~IS_HELD][:, ~IS_HELD].sum() / 3] * 3)
    assert eed_mpi.verify(folder, stiffness, mass=mass).complete
    assert eed_mpi.solve(stiffness, count=5, out=folder, resume=True, **problem).summary["resumed"] == 4
    assert eed_mpi.count(stiffness, upper=1.1 * VALUES[3:].mean(), **problem).count == 4


def test_with_only_a_mass_fixed_rows_are_refused_if_they_change_the_answer(folder):
    stiffness, mass = supported(1e3 * K, M, IS_HELD, "both")
    for request in ({"count": 3, "out": folder}, {"upper": 2}):
        with pytest.raises(eed_mpi.OptionError, match=r"27 rows.*drop_fixed=True.*drop_fixed=False"):
            eed_mpi.solve(stiffness, mass=mass, **request)
    with pytest.raises(eed_mpi.OptionError, match="27 rows"):
        eed_mpi.count(stiffness, mass=mass, upper=2)
    assert eed_mpi.solve(stiffness, mass=mass, lower=1.5, count=2).eigenvalues == pytest.approx(1e3 * VALUES[:2])
    assert eed_mpi.solve(stiffness, mass=mass, count=3, drop_fixed=False, out=folder).eigenvalues == pytest.approx(1)
    assert eigsh(stiffness, 3, mass, sigma=0)[0] == pytest.approx(1)


def test_rows_that_were_fixed_without_their_columns_need_a_reason():
    stiffness = supported(K, M, IS_HELD, "stiffness rows")[0]
    with pytest.raises(eed_mpi.MatrixError, match=r"row 1 .*drop_fixed=True"):
        eed_mpi.solve(stiffness, count=1)
    expected = np.linalg.eigvalsh(K[~IS_HELD][:, ~IS_HELD].toarray())[:2]
    assert eed_mpi.solve(stiffness, count=2, drop_fixed=True).eigenvalues == pytest.approx(expected)


def test_a_column_on_double_multipliers_is_stored_verified_and_resumed(folder):
    stiffness, geometric = models.beam(30, fixed=0)[0], -models.slopes(30, 1.0)
    pins, unit = sp.eye(62).tocsr()[[0, 60]], sp.eye(2)
    stiffness = sp.bmat([[stiffness, pins.T, pins.T], [pins, -unit, unit], [pins, unit, -unit]])
    problem = {"buckling": sp.block_diag([geometric, 0 * unit, 0 * unit])}
    eed_mpi.solve(stiffness, count=2, out=folder, **problem)
    assert eed_mpi.verify(folder, stiffness, **problem).complete
    result = eed_mpi.solve(stiffness, count=3, out=folder, resume=True, groups=WORLD.size, **problem)
    assert result.eigenvalues == pytest.approx((np.pi * np.arange(1, 4)) ** 2, rel=1e-4) and not result.warnings


def test_a_shape_with_neither_stiffness_nor_mass_is_held():
    """One freedom is written as the sum of two."""
    split = sp.vstack([sp.eye(30), sp.eye(30).tocsr()[7]]).tocsr()
    mass = models.linear_elements(29, 29.0)[1]
    result = eed_mpi.solve(split @ second_difference(30) @ split.T, mass=split @ mass @ split.T, count=3)
    assert result.eigenvalues == pytest.approx(la.eigvalsh(second_difference(30).toarray(), mass.toarray())[:3])
    assert result.proven and result.warnings[0].endswith("held at one row: 1.")


def test_masses_that_rounding_made_negative_are_zero():
    masses = np.tile([1.0, -1e-17, 1.0, 2e-17], 10)
    result = eed_mpi.solve(second_difference(40), mass=sp.diags(masses), upper=np.inf)
    assert result.eigenvalues == pytest.approx(lowest(second_difference(40), np.diag(masses.round()), np.eye(40), 20))
    with pytest.raises(eed_mpi.MatrixError, match="indefinite"):
        eed_mpi.solve(second_difference(40), mass=sp.diags(np.tile([1.0, -1e-3], 20)), count=1)


def with_inner_freedoms():
    """Each of the clamped nodes' rows gets a twin that strains on its own, and adds to its motion."""
    stiffness, mass, places = models.solid((5, 2, 2))
    differences = sp.eye(len(places) * 3) - sp.eye(len(places) * 3, k=3)
    twins = 0.01 * differences.T @ sp.diags(1.0 * (np.arange(len(places) * 3) < 3 * len(places) - 3))
    coupling = 0.01 * differences.T[:, :-3]
    stiffness = sp.bmat([[stiffness + twins @ differences, coupling], [coupling.T, sp.eye(coupling.shape[1])]])
    return stiffness, sp.block_diag([mass, sp.eye(coupling.shape[1])]), np.r_[places, places[:-1]]


MISLEADING = {
    "a deflection and a slope": (*models.beam(20), np.c_[np.arange(1.0, 21), np.zeros(20)]),
    "swapped columns": (*models.solid((6, 2, 3))[:2], models.solid((6, 2, 3))[2][:, [1, 0, 2]]),
    "inner freedoms": with_inner_freedoms(),
}


@pytest.mark.parametrize("case", MISLEADING)
def test_directions_that_fail_the_test_give_no_masses_and_no_shapes(case, folder):
    stiffness, mass, places = MISLEADING[case]
    result = eed_mpi.solve(stiffness, mass=mass, coordinates=places, count=1, out=folder)
    assert result.summary["effective_mass"] is None and not (folder / "modes.vtu").exists()
    assert any("no effective masses or mode shapes, since" in warning for warning in result.warnings)


def test_labels_place_the_shapes_unless_a_grid_has_its_own_axes(folder):
    stiffness, mass, places = models.solid((5, 3))
    labels = [(1 + row // 2, (1, 3)[row % 2]) for row in range(stiffness.shape[0])]
    deck, path = dmig("free", labels, KAAX=stiffness.toarray(), MAAX=mass.toarray()), folder / "plane.pch"
    problem = {"mass": f"{path}:MAAX", "coordinates": np.insert(places, 1, 0, axis=1), "count": 1}
    on_root(WORLD, lambda: path.write_bytes(deck))
    result = eed_mpi.solve(f"{path}:KAAX", out=folder / "run", **problem)
    assert result.summary["effective_mass"]["total"] == pytest.approx([mass.sum() / 2, 0, mass.sum() / 2])
    shape = meshio.read(folder / "run/modes.vtu").point_data["mode_001"]
    assert np.array_equal(shape[:, [0, 2]].ravel(), result.eigenvectors()[:, 0]) and not shape[:, 1].any()
    for card in (b"GRID,3,,0.,0.,0.,7\n", b"GRDSET,,,,,,7\n"):
        on_root(WORLD, lambda card=card: path.write_bytes(card + deck))
        result = eed_mpi.solve(f"{path}:KAAX", **problem)
        assert result.summary["effective_mass"] is None and "coordinate system of its own" in result.warnings[-1]


@pytest.mark.parametrize("size", [1e160, 1e307, 1e-170])
def test_coordinates_of_any_size(size):
    stiffness, mass, places = models.solid((5, 2, 2))
    result = eed_mpi.solve(stiffness, mass=mass, coordinates=size * places, count=3, preconditioner="multigrid")
    assert result.eigenvalues == pytest.approx(VALUES[:3]) and result.summary["effective_mass"]


def test_an_unstable_mode_is_explained():
    stiffness, mass = models.beam(9)
    result = eed_mpi.solve(stiffness - 20 * mass, mass=mass, count=2, hertz=True)
    assert result.frequencies[0] < 0 and "unstable modes" in result.warnings[0]
    assert "stands for a negative eigenvalue" in result._repr_html_()
