"""Input in single precision, or written with few digits, is judged by the precision that it has."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator
from spectra import random_symmetric

import eed_mpi
from eed_mpi.runtime.agreement import on_root


def normalized_laplacian_in_single(n=120):
    weights = np.abs(random_symmetric(3, n, 0.1)).astype(np.float32)
    scaling = 1 / np.sqrt(weights.sum(axis=1))
    matrix = np.eye(n, dtype=np.float32) - scaling[:, None] * weights * scaling
    assert matrix.dtype == np.float32 and not np.array_equal(matrix, matrix.T)
    return matrix


SINGLE = normalized_laplacian_in_single()
VALUES = np.linalg.eigvalsh((SINGLE.astype(float) + SINGLE.T) / 2)[:6]


def written(folder, matrix, digits):
    rows, columns = np.nonzero(matrix)
    lines = [f"{i + 1} {j + 1} {matrix[i, j]:.{digits}g}\n" for i, j in zip(rows, columns, strict=True)]
    header = f"%%MatrixMarket matrix coordinate real general\n{len(matrix)} {len(matrix)} {len(lines)}\n"
    on_root(MPI.COMM_WORLD, lambda: (folder / "a.mtx").write_text(header + "".join(lines)))
    return folder / "a.mtx"


@pytest.mark.parametrize("form", ["dense", "sparse", "file", "cast up"])
def test_single_precision_matrices(form, folder):
    on_root(MPI.COMM_WORLD, lambda: np.save(folder / "a.npy", SINGLE))
    forms = {
        "dense": SINGLE,
        "sparse": sp.csr_matrix(SINGLE),
        "file": folder / "a.npy",
        "cast up": SINGLE.astype(float),
    }
    result = eed_mpi.solve(forms[form], count=6)
    np.testing.assert_allclose(result.eigenvalues, VALUES, atol=1e-12)
    assert result.complete and "single precision" in result.warnings[0]


@pytest.mark.parametrize("digits", [6, 7, 8, 9])
def test_text_with_few_digits(digits, folder):
    result = eed_mpi.solve(written(folder, SINGLE, digits), count=6)
    np.testing.assert_allclose(result.eigenvalues, VALUES, atol=10.0 ** (1 - digits))
    assert f"{digits} digits" in result.warnings[0]


def test_real_asymmetry_is_still_refused(folder):
    spoilt = SINGLE.copy()
    spoilt[0, 1] += 1e-4
    integers, double = np.array([[1, 2000000], [2000001, 1]]), SINGLE.astype(float) / 3
    for source in (
        lambda: spoilt,
        lambda: double,
        lambda: integers,
        lambda: np.array([[2.0**27, 1.5], [0.5, 2.0**27]]),
        lambda: written(folder, spoilt, 7),
        lambda: written(folder, integers, 7),
    ):
        with pytest.raises(eed_mpi.MatrixError, match="not symmetric"):
            eed_mpi.read_matrix(source())


@pytest.mark.parametrize("declared", [np.float32, np.float64])
@pytest.mark.parametrize("request_", [{"count": 6}, {"upper": (VALUES[4] + VALUES[5]) / 2}], ids=["count", "upper"])
def test_single_precision_operators(request_, declared):
    operator = LinearOperator(SINGLE.shape, lambda x: (SINGLE @ x.astype(np.float32)).astype(declared), dtype=declared)
    result = eed_mpi.solve(operator, **request_)
    assert (
        result.complete
        and (np.abs(result.eigenvalues - VALUES[: request_.get("count", 5)]) <= result.error_radii).all()
    )
    assert (
        result.error_radii.max() < 1e-5 and result.summary["tol"] == 1e-6 and "single precision" in result.warnings[0]
    )
    with pytest.raises(eed_mpi.OptionError, match="rounding of the operator's product"):
        eed_mpi.solve(operator, tol=1e-10, **request_)
