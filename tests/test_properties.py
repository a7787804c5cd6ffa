"""The certificate's algebra, and whole solves, on random matrices against dense LAPACK."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pencils import KINDS, assert_right_pencil, check_random_pencil, random_pencil
from planted import check_planted
from scipy.linalg import eigvalsh_tridiagonal
from spectra import random_symmetric
from support import TRANSFORMS

import eed_mpi
from eed_mpi.certificate import bounds
from eed_mpi.deflation.coordinator import Coordinator, Target
from eed_mpi.deflation.pairs import AcceptedPairs, Candidates
from eed_mpi.matrices.checks import row_maxima
from eed_mpi.planning.accuracy import Accuracy
from eed_mpi.planning.leak import leak
from eed_mpi.planning.outcomes import Ending
from eed_mpi.planning.shifts import inner_shifts
from eed_mpi.planning.spectrum import Spectrum

seeds = st.integers(0, 10**6)


def measured(matrix, old, new):
    values = np.einsum("ij,ij->j", new, matrix @ new)
    residuals, both = matrix @ new - new * values, np.hstack([old, new])
    norms = np.linalg.norm(residuals, axis=0)
    return Candidates(values, norms, both.T @ new, both.T @ residuals, errors=norms, rounding=np.zeros(len(norms)))


@st.composite
def noisy_pairs(draw):
    """Eigenvectors spoilt by noise, accepted in two batches."""
    seed, n = draw(seeds), draw(st.integers(4, 30))
    count, noise = draw(st.integers(2, n)), 10.0 ** draw(st.integers(-11, -2))
    matrix = random_symmetric(seed, n, 1.0)
    spectrum, vectors = np.linalg.eigh(matrix)
    vectors = vectors[:, :count] + noise * np.random.default_rng(seed).standard_normal((n, count))
    vectors /= np.linalg.norm(vectors, axis=0)
    accepted, split = AcceptedPairs(), draw(st.integers(1, count - 1))
    for first, last in ((0, split), (split, count)):
        accepted = accepted.extended(
            measured(matrix, vectors[:, :first], vectors[:, first:last]), np.arange(last - first)
        )
    anorm = np.abs(spectrum).max()
    return matrix, vectors, accepted, accepted.values.max() + anorm * draw(st.sampled_from([1.0, 0.5, 1e-2])), anorm


@settings(max_examples=100)
@given(noisy_pairs())
def test_identity_for_e(case):
    matrix, vectors, accepted, mu, anorm = case
    deflated, norms = matrix.copy(), []
    for value, vector in zip(accepted.values, vectors.T, strict=True):
        norms.append(np.linalg.norm(deflated @ vector - value * vector))
        deflated += (mu - value) * np.outer(vector, vector)
    np.testing.assert_allclose(accepted.deflated_residuals(mu), norms, rtol=1e-6, atol=1e-14 * anorm)
    assert (replace(accepted, projected=None).deflated_residuals(mu) >= np.array(norms) - 1e-14 * anorm).all()


@settings(max_examples=100)
@given(noisy_pairs())
def test_exact_backward_error_and_both_bounds(case):
    matrix, vectors, accepted, mu, anorm = case
    residuals = matrix @ vectors - vectors * accepted.values
    tol = accepted.deflated_residuals(mu).max() / anorm
    gram = residuals.T @ residuals if bounds.needs_residual_gram(accepted) else None
    certificate = bounds.certify(accepted, bounds.Promise(mu, anorm, tol), gram)
    left, _, right = np.linalg.svd(vectors, full_matrices=False)
    basis = left @ right
    misfit = matrix @ basis - basis * accepted.values
    change = basis @ (basis.T @ misfit) @ basis.T - misfit @ basis.T - basis @ misfit.T
    np.testing.assert_allclose((matrix + change) @ basis, basis * accepted.values, atol=1e-12 * anorm)
    assert certificate.backward_error == pytest.approx(np.linalg.norm(change), rel=1e-5, abs=1e-13 * anorm)
    if gram is None:
        bounded = bounds.backward_error(replace(accepted, projected=None), None)
        assert certificate.backward_error <= bounded + 1e-13 * anorm <= 2 * certificate.backward_error + 2e-13 * anorm
    assert (certificate.omega_bound is None) == (certificate.tau * certificate.omega >= 2**0.5)
    for measure, limits in (
        (certificate.omega, (certificate.omega_bound, certificate.omega_apriori_bound)),
        (np.linalg.norm(change), (certificate.backward_error_bound, certificate.backward_error_apriori_bound)),
    ):
        assert all(measure <= limit for limit in limits if limit is not None)


@pytest.mark.parametrize("transform", ["auto", *TRANSFORMS])
@settings(max_examples=40)
@example(seed=1331)  # a window whose only pair lies on its end
@example(seed=62)  # saved pairs of a graded matrix, beside a window that is 1e33 times their size
@example(seed=2028)  # two windows find the same pair beyond their ends, and a third takes it over
@example(seed=22493)  # the last window takes over the pairs of all others, which still overlap
@example(seed=20399)  # the inverse near a target is blind to far larger negative eigenvalues
@given(seed=seeds)
def test_planted_spectra(transform, seed):
    check_planted(seed, transform)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(seed=seeds)
def test_random_pencils(kind, seed):
    check_random_pencil(seed, kind)


@pytest.mark.parametrize("seed", [210, 960, 20160])
def test_a_window_whose_pairs_keep_failing_is_split(seed):
    check_random_pencil(seed, "singular", True)


def test_no_probe_is_made_once_every_finite_pair_is_deflated():
    check_random_pencil(2554, "singular")


@pytest.mark.parametrize(
    ("seed", "kind", "count"),
    [
        (95, "ill-conditioned", 2),  # the first window is only rounding wide
        (97, "constrained", 2),
        (99, "lumped with zeros", 2),
        (479, "consistent", 6),  # the count narrows the window to below its shift
    ],
)
def test_rigid_body_modes_nearest_to_zero(seed, kind, count):
    stiffness, mass, values = random_pencil(seed, kind)
    result = eed_mpi.solve(stiffness, mass=mass, count=count, near=0.0, transform="invert")
    assert_right_pencil(result, stiffness, mass, np.zeros(count), 1e-11 * values.max())
    assert result.error_radii.max() < 1e-8 * values.max()


def test_coordinator_accepts_only_new_accurate_pairs():
    matrix, unit = np.diag([1.0, 2, 3, 10]), np.eye(4)
    accuracy = Accuracy(tol=1e-8, scale=10, rounding=1e-14, detail=2.5)
    coordinator = Coordinator(Target(-np.inf, 3.5, accuracy, expected=3), AcceptedPairs(), np.empty(0))
    sloppy = (unit[:, 1] + 1e-3 * unit[:, 3]) / np.hypot(1, 1e-3)
    coordinator.take_in(step := coordinator.test(measured(matrix, unit[:, :0], np.c_[unit[:, 0], sloppy])))
    assert (step.accepted.tolist(), step.mu, coordinator.done) == ([0], 11, False)
    coordinator.take_in(step := coordinator.test(measured(matrix, unit[:, :1], unit[:, :3])))
    assert step.accepted.tolist() == [1, 2]
    assert coordinator.ending is Ending.COUNTED


def test_a_pair_on_the_limit_spoils_the_proof():
    values, radii = np.array([1.0, 2.0, 9.0]), np.full(3, 0.01)
    assert leak(values, radii, -np.inf, 3.0) == pytest.approx((0, np.hypot(0.005, 0.01)))
    assert leak(values, radii, -np.inf, 2.005)[1] > 1 and leak(values, radii, -np.inf, 1.995)[1] == np.inf
    assert leak(values, radii, 1.5, 3.0) == pytest.approx((0.02, 0.01)) and leak(values, radii, 2.005, 3)[0] == np.inf


def test_a_shift_keeps_clear_of_eigenvalues_that_are_found_or_sharply_seen():
    def first_shift(node, error, *found):
        spectrum = Spectrum(np.array([node]), np.ones(1), np.array([error]), 0.0, 9.0, 9.0)
        return inner_shifts(spectrum, (1.0, 3.0), np.array(found))[0]

    usual = first_shift(8.0, 0.0)
    assert abs(usual - 2) < 0.05 and first_shift(usual, 0.5) == usual
    assert 0.04 <= abs(first_shift(usual, 1e-6) - usual) < 0.2
    assert first_shift(8.0, 0.0, usual) == first_shift(usual, 1e-6)


def layered_tridiagonal(random):
    """A band with far outliers, copies or a tight cluster beside it: too many rows for one run to find them all."""
    n, extra = int(random.integers(500, 1500)), int(random.choice([3, 30, 500]))
    beside = random.choice([-300, -0.5, 0, 1e3]) + random.choice([0, 1e-7, 10]) * random.random(extra)
    return np.r_[2 + random.choice([0, 2]) * random.random(n), beside], np.r_[-np.ones(n - 1), np.zeros(extra)]


@settings(max_examples=25)
@given(seed=seeds, count=st.sampled_from([1, 4, 12]), largest=st.booleans())
def test_a_count_beside_outliers_and_clusters(seed, count, largest):
    diagonal, beside = layered_tridiagonal(np.random.default_rng(seed))
    values = eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")
    result = eed_mpi.solve(sp.diags([beside, diagonal, beside], [-1, 0, 1]), count=count, largest=largest)
    assert result.complete
    expected = values[-count:] if largest else values[:count]
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=0, atol=1e-9 * np.abs(values).max())


@given(seed=seeds, phase=st.sampled_from([1, -1, 1j]), density=st.sampled_from([0.02, 0.9]))
def test_the_largest_entry_of_each_row(seed, phase, density):
    block = phase * sp.random(60, 60, density, "csr", random_state=np.random.default_rng(seed))
    np.testing.assert_array_equal(row_maxima(block), np.abs(block.toarray()).max(axis=1))
