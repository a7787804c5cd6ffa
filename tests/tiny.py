"""Problems of a few rows with round eigenvalues, which land exactly on shifts and on the ends of requests."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from planted import search_seeds
from scipy.sparse.linalg import aslinearoperator

import eed_mpi

KINDS = ("standard", "operator", "definite", "singular", "multipliers", "buckling")
ROUND_VALUES = ([-4, -2, -1, -0.5, 0, 0, 0.5, 1, 1, 2, 4], [0, 0.5, 1, 1, 2, 3, 4, 8])


def draw_problem(random, kind):
    """The matrix, the keywords that complete the problem, and the eigenvalues."""
    n = int(random.integers(1, 12))
    finite = int(random.integers(1, n + 1)) if kind == "singular" else n
    values = np.sort(random.choice(ROUND_VALUES[random.integers(2)], finite))
    couplings = random.integers(-1, 2, (n, n)) * (random.random((n, n)) < random.choice([0, 0.25, 0.5]))
    mixing = np.eye(n) + np.triu(couplings, 1) * (1j if random.random() < 0.25 else 1)
    mixing = np.linalg.qr(mixing.T)[0] if kind in KINDS[:2] else mixing
    first, second = (
        mixing @ np.diag(np.r_[diagonal, np.full(n - finite, rest)]) @ mixing.conj().T
        for diagonal, rest in ((values, 1), (np.ones(finite), 0))
    )
    first[np.abs(first) < 1e-14] = 0  # rows of mere rounding would pass for those of a graded matrix
    if kind == "multipliers":
        unit = np.eye(random.integers(1, 4))
        first = la.block_diag(first, np.block([[unit, unit], [unit, 0 * unit]]))
        second = la.block_diag(second, unit, 0 * unit)
    first, second = sp.csr_matrix(first), sp.csr_matrix(second)
    if kind == "buckling":
        return second, {"buckling": first}, np.sort(-1 / values[values < 0])
    if kind in KINDS[:2]:
        return (aslinearoperator(first) if kind == "operator" else first), {}, values
    return first, {"mass": second}, values


def draw_request(random, values, is_buckling):
    """The keywords, and the eigenvalues that they ask for."""
    count = int(random.integers(1, len(values) + 1))
    lower, upper = np.sort(random.choice(np.r_[values, values + 0.2, values - 0.2], 2))
    upper, above = upper + (upper == lower), values[values >= lower]
    requests = [
        ({"count": count}, values[:count]),
        ({"upper": upper}, values[values <= upper]),
        ({"lower": lower, "upper": upper}, above[above <= upper]),
        ({"lower": lower, "count": count}, above[:count]),
        ({"lower": lower}, above),
        ({"count": count, "largest": True}, values[-count:]),
        (
            {"count": count, "near": lower + 0.013},
            np.sort(sorted(values, key=lambda v: abs(v - lower - 0.013))[:count]),
        ),
    ]
    return requests[random.integers(4 if is_buckling else len(requests))]


def check_tiny(seed, kind):
    random = np.random.default_rng([seed, 9])
    matrix, problem, values = draw_problem(random, kind)
    if not len(values):
        return
    request, expected = draw_request(random, values, kind == "buckling")
    request["completeness"] = str(random.choice(["auto", "probe"]))
    result = eed_mpi.solve(matrix, max_seconds=60, drop_fixed=False, **problem, **request)
    assert result.complete, (request, result.warnings)
    assert result.count == len(expected), (request, result.eigenvalues, values)
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=0, atol=1e-6, err_msg=str(request))


if __name__ == "__main__":
    search_seeds(check_tiny, KINDS)
