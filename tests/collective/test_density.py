"""`density` against exact spectra."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import solid
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator
from spectra import grid, laplace_eigenvalues, made_complex

import eed_mpi


def assert_holds(found, values):
    true = np.histogram(np.clip(values, found.edges[0], None) if found.edges[0] == 0 else values, found.edges)[0]
    assert (np.abs(found.counts - true) <= found.errors).all(), (found.counts, found.errors, true)


@pytest.mark.parametrize("seed", range(6))
def test_the_error_bars_hold_beside_clusters_and_gaps(seed):
    random = np.random.default_rng(seed)
    values = np.r_[random.normal(size=700), np.repeat(random.uniform(-5, 5, 5), 60), 6 + random.exponential(0.01, 99)]
    rotation = sp.block_diag([la.qr(random.standard_normal((157, 157)))[0] for _ in range(7)])
    found = eed_mpi.density(aslinearoperator(rotation @ sp.diags(random.permutation(values)) @ rotation.T), seed=seed)
    assert found.method == "stochastic" and found.counts.sum() == pytest.approx(len(values))
    assert_holds(found, values)


def test_the_error_bars_are_narrow_enough_to_be_of_use():
    found = eed_mpi.density("laplace:24x24x24", lower=1, upper=7, bins=6)
    assert_holds(found, laplace_eigenvalues(24, 24, 24))
    assert (found.errors[2:] < 0.25 * found.counts[2:]).all()


def test_a_complex_operator_counts_each_eigenvalue_once():
    matrix = made_complex(0, grid(14, 15).toarray())[0]
    assert_holds(eed_mpi.density(aslinearoperator(matrix), bins=4), laplace_eigenvalues(14, 15))


@pytest.mark.parametrize("is_singular", [False, True])
def test_the_lowest_modes_of_a_free_body_are_counted_exactly(is_singular):
    stiffness, mass, _ = solid((8, 3, 2), clamped=False)
    mass = sp.diags(mass.diagonal() * (np.arange(mass.shape[0]) // 3 % 4 > 0)) if is_singular else mass
    inverses = la.eigvalsh(mass.toarray(), (stiffness + mass).toarray())
    found = eed_mpi.density(stiffness, mass=mass, hertz=True, upper=0.1, bins=5)
    assert found.method == "inertia" and found.counts[0] >= 6
    assert_holds(found, np.sqrt(np.abs(1 / inverses[inverses > 1e-9] - 1)) / (2 * np.pi))


@pytest.mark.parametrize("request_", [{"bins": 0}, {"bins": 2.5}, {"lower": 9}, {"lower": 2, "upper": 1}, {"tol": 0.1}])
def test_what_cannot_be_drawn_is_refused(request_):
    with pytest.raises(eed_mpi.OptionError):
        eed_mpi.density("laplace:20x20", **request_)


def test_the_picture(tmp_path):
    found = eed_mpi.density("laplace:20x20")
    if MPI.COMM_WORLD.rank == 0:
        found.draw(tmp_path / "density.png")
        assert (tmp_path / "density.png").read_bytes()[:4] == found._repr_png_()[:4] == b"\x89PNG"
