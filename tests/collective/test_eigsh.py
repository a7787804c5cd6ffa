"""`eed_mpi.linalg.eigsh` against dense LAPACK, and against SciPy's own."""

import inspect
import warnings
from contextlib import suppress

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as scipy_linalg
from calls import COMBINATIONS, DTYPES, SHIFTS, WHICH, assert_pairs, check_call, check_random_call, dense, wanted
from mpi4py import MPI
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, aslinearoperator, splu
from sklearn.manifold import _spectral_embedding, spectral_embedding
from sklearn.neighbors import kneighbors_graph
from spectra import (
    cube_laplacian,
    laplace_eigenvalues,
    path_laplacian,
    random_symmetric,
    second_difference,
    with_spectrum,
)

import eed_mpi
from eed_mpi.linalg import eigsh

WORLD = MPI.COMM_WORLD
LINE, VALUES = second_difference(60), laplace_eigenvalues(60)
MASS = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (60, 60)).tocsr() / 6


def agrees_with_scipy(arguments, ours):
    """False where SciPy has no answer to compare with."""
    if arguments["A"].dtype.kind == "c" and (arguments["which"] == "BE" or arguments["mode"] != "normal"):
        return False  # it refuses the first and ignores the second
    start = np.random.default_rng(0).standard_normal(arguments["A"].shape[0])
    with suppress(ArpackError):
        theirs = scipy_linalg.eigsh(**arguments, v0=start, maxiter=300)[0]
        assert theirs.dtype == ours.dtype
        np.testing.assert_allclose(ours, np.sort(theirs), atol=np.finfo(ours.dtype).eps ** 0.4, rtol=0)
        return True
    return False


@pytest.mark.parametrize("shift", SHIFTS, ids=str)
@pytest.mark.parametrize("which", WHICH)
def test_every_combination_on_six_rows(which, shift):
    calls = [(seed, call) for seed, call in enumerate(COMBINATIONS) if call[:2] == (which, shift)]
    assert len(calls) == 24
    calls = calls if WORLD.size == 1 else calls[WORLD.size :: 11]
    compared = [agrees_with_scipy(*check_call(seed, 6, 2 + seed % 2, *call)) for seed, call in calls]
    assert sum(compared) >= len(calls) // 2 or WORLD.size > 1


@pytest.mark.parametrize("seed", range(0, 10, 2))
def test_a_sample_on_a_thousand_rows(seed):
    _, _, with_mass, dtype, form = COMBINATIONS[np.random.default_rng(seed).integers(len(COMBINATIONS))]
    shift = SHIFTS[(seed + seed // 5) % 5]
    form = "sparse" if shift[0] is not None else form  # SciPy's GMRES on an operator takes minutes
    agrees_with_scipy(*check_call(seed, 1001, 5, WHICH[seed % 5], shift, with_mass, dtype, form))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("which", WHICH)
def test_random_calls(which, seed):
    check_random_call(seed, which)


def test_signature_is_scipys():
    ours, theirs = (inspect.signature(function).parameters for function in (eigsh, scipy_linalg.eigsh))
    defaults = [[(name, parameters[name].default) for name in parameters] for parameters in (ours, theirs)]
    assert defaults[0][: len(theirs)] == defaults[1] and "rng" in ours


@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("vectors", [False, True])
def test_order_is_scipys(vectors, which, sigma):
    matrix = sp.diags(np.arange(-9.6, 10)).tocsr()
    ours, theirs = (
        function(matrix, 5, sigma=sigma, which=which, return_eigenvectors=vectors)
        for function in (eigsh, scipy_linalg.eigsh)
    )
    np.testing.assert_allclose(*((ours[0], theirs[0]) if vectors else (ours, theirs)), atol=1e-10)


@pytest.mark.parametrize("dtype", [*DTYPES, np.int32, np.bool_])
def test_k_up_to_and_beyond_n(dtype):
    matrix = abs(path_laplacian(6)).astype(dtype)
    exact = np.linalg.eigvalsh(dense(matrix))
    np.testing.assert_allclose(eigsh(matrix, 5, which="LA")[0], exact[1:], atol=1e-6)
    np.testing.assert_allclose(eigsh(matrix, 6)[0], exact, atol=1e-6)
    with pytest.warns(RuntimeWarning, match="only 6"):
        values, vectors = eigsh(matrix, 9)
    assert vectors.shape == (6, 6) and vectors.dtype == (dtype if dtype in DTYPES else float)
    np.testing.assert_allclose(values, exact, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"which": "SM"}, [0] + [2] * 7 + [4] * 2),
        ({"sigma": 0}, [0] + [2] * 7 + [4] * 2),
        ({}, [10] * 2 + [12] * 7 + [14]),
        ({"which": "BE"}, [0] + [2] * 4 + [12] * 4 + [14]),
        ({"sigma": 2, "which": "LM"}, None),
        ({"which": "SA", "v0": np.ones(128)}, [0] + [2] * 7 + [4] * 2),
        ({"which": "LA", "v0": np.ones(128), "ncv": 11, "tol": 1e-3, "rng": 7}, [10] * 2 + [12] * 7 + [14]),
    ],
)
def test_every_copy_is_there_even_from_an_eigenvector_or_a_singular_shift(arguments, expected):
    cube = cube_laplacian(7)
    expected = expected or [2] * 7
    assert_pairs(*eigsh(cube, len(expected), **arguments), cube, None, expected)


@pytest.mark.parametrize("mode", ["normal", "buckling", "cayley"])
def test_the_callers_inverses_serve_operators(mode):
    exact = scipy.linalg.eigvalsh(LINE.toarray(), MASS.toarray())
    used = []

    def inverse(matrix):
        solve = splu(matrix.tocsc()).solve
        return LinearOperator(matrix.shape, lambda x: used.append(1) or solve(x), dtype=float)

    operators = {"A": aslinearoperator(LINE), "M": aslinearoperator(MASS), "k": 4}
    pairs = eigsh(**operators, sigma=1.5, mode=mode, OPinv=inverse(LINE - 1.5 * MASS))
    assert_pairs(*pairs, LINE, MASS, wanted(exact, 4, "LM", 1.5, mode), mode)
    assert len(used) > 20
    if mode == "normal":
        used.clear()
        assert_pairs(*eigsh(**operators, Minv=inverse(MASS)), LINE, MASS, exact[-4:])
        assert len(used) > 20


def test_buckling_takes_an_indefinite_geometric_stiffness():
    geometric = sp.diags(np.linspace(-1, 2, 60)).tocsr()
    exact = np.sort(1 / scipy.linalg.eigvalsh(geometric.toarray(), LINE.toarray()))
    values, vectors = eigsh(LINE, 4, geometric, 0.05, mode="buckling")
    np.testing.assert_allclose(values, wanted(exact, 4, "LM", 0.05, "buckling"), rtol=1e-9)
    np.testing.assert_allclose(LINE @ vectors, geometric @ vectors * values, atol=1e-8)


def test_too_few_iterations_raise_scipys_error_with_what_converged():
    matrix = aslinearoperator(sp.diags(np.r_[np.linspace(0, 1, 3000), 50, 100]))
    with pytest.raises(ArpackNoConvergence, match="not all found") as caught:
        eigsh(matrix, 8, maxiter=2, transform="none")
    values, vectors = caught.value.eigenvalues, caught.value.eigenvectors
    np.testing.assert_allclose(values, [50, 100])
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-8)


@pytest.mark.parametrize(
    "arguments",
    [
        {"k": 0},
        {"k": 2.5},
        {"which": "LR"},
        {"sigma": 1, "mode": "reverse"},
        {"sigma": 1j},
        {"maxiter": 0},
        {"ncv": 6},
        {"OPinv": LINE},
        {"Minv": LINE},
        {"v0": np.ones(3)},
        {"M": sp.eye(59)},
        {"M": -MASS},
        {"A": np.ones((3, 4))},
        {"A": sp.triu(LINE)},
        {"upper": 1},
    ],
    ids=lambda arguments: "-".join(arguments),
)
def test_faults_are_value_errors(arguments):
    with pytest.raises(ValueError) as caught:
        eigsh(**{"A": LINE} | arguments)
    assert isinstance(caught.value, eed_mpi.EedError)


@pytest.mark.parametrize("normed", [False, True])
def test_scikit_learn_embeds_alike(normed, monkeypatch):
    points = np.random.default_rng(0).random((400, 2)) * [3, 1]
    graph = kneighbors_graph(points, 8)
    options = {"n_components": 4, "eigen_solver": "arpack", "random_state": 0, "norm_laplacian": normed}
    theirs, calls = spectral_embedding(graph + graph.T, **options), []
    monkeypatch.setattr(_spectral_embedding, "eigsh", lambda *args, **kwargs: calls.append(1) or eigsh(*args, **kwargs))
    monkeypatch.setattr(_spectral_embedding, "lobpcg", None)  # it would hide our failure
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours = spectral_embedding(graph + graph.T, **options)
    assert calls == [1] and scipy.linalg.subspace_angles(ours, theirs).max() < 1e-8


@pytest.mark.parametrize(("n", "condition"), [(6, 1e3), (60, 3)])
def test_no_tolerance_means_rounding_for_two_operators(n, condition):
    matrix, mass = random_symmetric(2, n, 0.9), with_spectrum(np.geomspace(1, condition, n))
    values, vectors = eigsh(aslinearoperator(matrix), 2, aslinearoperator(mass), which="LA")
    residuals = np.linalg.norm(matrix @ vectors - mass @ vectors * values, axis=0) / np.linalg.norm(vectors, axis=0)
    assert residuals.max() <= 2e-13 * np.linalg.norm(matrix, 2)
