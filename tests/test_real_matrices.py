"""Full-size problems with default settings."""

import itertools

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from spectra import laplace_eigenvalues
from support import SHARED, cli_json, needs_mumps, needs_shared

import eed_mpi
from eed_mpi.factorizations import factorizers

SMALL = ("Si2.mat", "SiH4.mat", "bcsstk13.mtx", "1138_bus.mtx", "hangGlider_2.mtx", "minnesota.mat")
LARGE = ("Si10H16.mat", "worms20_10NN.mat")


@needs_shared
@pytest.mark.parametrize(("name", "ranks"), [*zip(LARGE, (1, 2), strict=True), *itertools.product(SMALL, (1, 2))])
def test_public_matrices(name, ranks, expected_spectra):
    expected = expected_spectra[name]
    flags = ["--laplacian"] if expected["laplacian"] else []
    summary = cli_json("solve", SHARED / "matrices" / name, "--upper", expected["upper"], *flags, ranks=ranks)
    np.testing.assert_allclose(summary["eigenvalues"], expected["eigenvalues"], rtol=0, atol=1e-12 * expected["norm"])
    assert summary["omega"] <= 5 * np.sqrt(expected["count"]) * summary["tol"]
    assert summary["anorm"] == pytest.approx(expected["norm"], rel=0.01)
    assert summary["transform"] == "chebyshev" or name != "Si10H16.mat"


@needs_shared
@pytest.mark.parametrize(("name", "ranks"), [(name, 1 + number % 3) for number, name in enumerate([*LARGE, *SMALL])])
def test_interior_intervals_of_public_matrices(name, ranks, expected_spectra):
    expected = expected_spectra[name]
    values = np.array(expected["eigenvalues"])
    gaps = np.flatnonzero(np.diff(values) > 1e-3 * np.ptp(values))
    first, last = gaps[len(gaps) // 2], gaps[min(len(gaps) - 1, len(gaps) // 2 + 8)]
    lower, upper = (values[[first, last]] + values[[first + 1, last + 1]]) / 2
    flags = ["--lower", lower, "--upper", upper, *(["--laplacian"] if expected["laplacian"] else [])]
    summary = cli_json("solve", SHARED / "matrices" / name, *flags, ranks=ranks)
    np.testing.assert_allclose(
        summary["eigenvalues"], values[first + 1 : last + 1], rtol=0, atol=1e-12 * expected["norm"]
    )
    assert summary["omega"] <= 5 * np.sqrt(summary["count"]) * summary["tol"] and summary["below"] in (first + 1, None)


@pytest.mark.parametrize(
    ("sizes", "ends", "flags", "ranks"),
    [
        ((120, 120), (3.99, 4.01), (), 1),
        ((120, 120), (3.99, 4.01), ("--groups", 2), 2),
        ((24, 25, 26), (2, 2.02), ("--transform", "chebyshev"), 3),
    ],
)
def test_interior_intervals_of_grids(sizes, ends, flags, ranks, tmp_path):
    source, values = "laplace:" + "x".join(map(str, sizes)), laplace_eigenvalues(*sizes, upper=ends[1])
    summary = cli_json("solve", source, "--lower", ends[0], "--upper", ends[1], *flags, "--out", tmp_path, ranks=ranks)
    np.testing.assert_allclose(summary["eigenvalues"], values[values >= ends[0]], rtol=0, atol=1e-11)
    vectors = np.load(tmp_path / "eigenvectors.npy")
    assert np.linalg.norm(vectors.T @ vectors - np.eye(summary["count"])) <= 5 * np.sqrt(summary["count"]) * 1e-8


def test_interior_interval_of_an_operator():
    values = laplace_eigenvalues(24, 25, 26, upper=2.02)
    result = eed_mpi.solve(aslinearoperator(eed_mpi.read_matrix("laplace:24x25x26").block), lower=2, upper=2.02)
    assert result.complete and result.summary["below"] is None
    np.testing.assert_allclose(result.eigenvalues, values[values >= 2], rtol=0, atol=1e-11)


def test_the_cube_whose_copies_other_solvers_drop():
    result = eed_mpi.solve("laplace:40x40x40", upper=0.4)
    assert result.complete and result.count == 232
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(40, 40, 40, upper=0.4), rtol=0, atol=1e-11)
    vectors = result.local_eigenvectors
    assert np.linalg.norm(vectors.T @ vectors - np.eye(232)) <= 5 * np.sqrt(232) * 1e-8


@needs_mumps
def test_a_factor_with_low_rank_compression_proves_nothing(monkeypatch):
    """MUMPS compresses only large fronts, so the matrix cannot be small."""
    monkeypatch.setattr(factorizers, "_GATHERED_BYTES_PER_ENTRY", 1e15)
    compression = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 0.1}
    result = eed_mpi.solve("laplace:30x29x28", upper=0.1, completeness="inertia", petsc_options=compression)
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(30, 29, 28, upper=0.1), atol=1e-10)
    assert result.complete and not result.proven and "errors are too large" in result.warnings[0]
