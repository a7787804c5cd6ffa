import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from spectra import random_symmetric, second_difference

import eed_mpi
from eed_mpi.factorizations.symbolic import Analysis
from eed_mpi.factorizations.tree import Tree
from eed_mpi.kernels import sliced
from eed_mpi.kernels.native import instruction_sets
from eed_mpi.kernels.sliced import SlicedOperator
from eed_mpi.kernels.supernodes import Matrices, Supernodes
from eed_mpi.planning import filters
from eed_mpi.planning.request import Request
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.surveys.plain import estimate
from eed_mpi.surveys.prices import prices_of
from eed_mpi.transforms.chebyshev import BandChebyshev, EdgeChebyshev


def arrow(n):
    matrix = sp.diags(np.arange(n, dtype=float)).tolil()
    matrix[5, :] = matrix[:, 5] = 1.5
    return matrix.tocsr()


def scattered(n):
    random = np.random.default_rng(0)
    half = sp.csr_matrix((random.random(3 * n), random.integers(0, n, (2, 3 * n))), (n, n))
    return half + half.T


def stencil_with_blocks(n):
    random, matrix = np.random.default_rng(0), (second_difference(n) + sp.eye(n, k=7) + sp.eye(n, k=-7)).toarray()
    for _ in range(4):
        rows, vector = random.choice(n, 60, replace=False), random.standard_normal(60)
        matrix[np.ix_(rows, rows)] += np.outer(vector, vector)
    return matrix


def with_hubs(n):
    random, spokes = np.random.default_rng(0), np.zeros((n, n))
    spokes[:: n // 8] = random.random((8, n)) * (random.random((8, n)) < 0.3)
    return spokes + spokes.T + np.eye(n)


SHAPES = {
    "hubs": lambda: with_hubs(400),
    "dense blocks": lambda: stencil_with_blocks(900),
    "stencil": lambda: "laplace:9x11x70",
    "ragged stencil": lambda: "hamiltonian:6",
    "dense": lambda: random_symmetric(1, 45, 1.0),
    "irregular": lambda: random_symmetric(2, 131, 0.05),
    "one long row": lambda: arrow(300),
    "reordered": lambda: scattered(20_000),
    "empty rows": lambda: sp.diags([0.0] * 20 + [1.0]),
    "one entry": lambda: np.array([[2.0]]),
}


@pytest.mark.parametrize("instructions", instruction_sets())
@pytest.mark.parametrize("shape", SHAPES)
def test_recurrence_matches_petsc(shape, instructions, monkeypatch):
    monkeypatch.setenv("EED_MPI_KERNEL", instructions)
    monkeypatch.setattr(sliced, "_WORTH_SPLITTING", 0)
    matrix = eed_mpi.read_matrix(SHAPES[shape]())
    operator, reference = SlicedOperator(matrix), matrix.to_petsc()
    assert operator.name == instructions
    x, product = reference.createVecs()
    steps = np.random.default_rng(3).uniform(-1, 1, (5, 4))
    steps[0, 2:] = 0
    previous, current = np.zeros(matrix.rows.size), matrix.rows.random(7)
    start, out = current.copy(), np.empty(matrix.rows.size)
    for degree, (a, b, c, d) in enumerate(steps, 1):
        x.array[:] = current
        reference.mult(x, product)
        previous, current = current, a * product.array_r + b * current + c * previous + d * start
        operator.recur(steps[:degree], start, out)
        whole = matrix.rows.gather(current)
        assert np.abs(matrix.rows.gather(out) - whole).max() <= 1e-13 * np.abs(whole).max()
    operator.close()


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, -4.5), (-4.9, -4.4), (-0.5, 0.5), (2.0, 2.6), (4.3, 5)])
def test_filter_applies_the_polynomial_that_it_reports(lower, upper, mirrored):
    values = np.linspace(-5, 5, 401)
    with start_job(MPI.COMM_WORLD) as job:
        matrix = eed_mpi.read_matrix(sp.diags(-values if mirrored else values), comm=job.comm)
        problem = Problem(job, matrix, Monitor(job.comm, None, None))
        problem = problem.mirrored() if mirrored else problem
        spectrum = estimate(problem, Request(lower, upper), 0)[0]
        estimates = spectrum, prices_of(problem)
        shared = problem, problem.variable(), 10.0
        if lower == -np.inf:
            filtered = EdgeChebyshev(*shared, filters.edge_filter(*estimates, upper, 20, 1e4))
        else:
            filtered = BandChebyshev(*shared, filters.band_filter(*estimates, lower, upper, 20, 1e4))
        out = np.empty(matrix.rows.size)
        filtered.apply(np.ones(matrix.rows.size), out)
        mapped = filtered.value(values)
        np.testing.assert_allclose(matrix.rows.gather(out), mapped, rtol=1e-10, atol=1e-10)
    threshold = filtered.thresholds(lower, upper)[0]
    assert (mapped[(values >= lower) & (values <= upper)] <= threshold + 1e-12).all() and -1e4 <= mapped.min() < -1.5
    assert threshold <= -1 + 1e-12 and (mapped[(values < lower - 0.15) | (values > upper + 0.15)] > threshold).all()


def test_rows_are_balanced_by_entries():
    matrix = eed_mpi.read_matrix(sp.block_diag([np.ones((150, 150)), sp.eye(1000)]))
    shares = MPI.COMM_WORLD.allgather(matrix.block.nnz)
    assert sum(shares) == matrix.nnz == 150**2 + 1000
    assert max(shares) <= 1.1 * matrix.nnz / len(shares)


def analysed(matrix, order):
    return Analysis(sp.csr_matrix(matrix != 0), 1, np.zeros(len(matrix), bool), order)


@given(seed=st.integers(0, 999), n=st.integers(1, 60), density=st.sampled_from([0.01, 0.03, 0.1, 1.0]))
def test_the_analysis_is_that_of_dense_elimination(seed, n, density):
    matrix = random_symmetric(seed, n, density)
    analysis = analysed(matrix, np.random.default_rng(seed).permutation(n))
    tree = analysis.tree()
    fill = np.triu(matrix[np.ix_(tree.order, tree.order)] != 0) | np.eye(n, dtype=bool)
    for k in range(n):
        fill |= np.triu(np.outer(fill[k], fill[k]))
    assert analysis.entries == fill.sum() and sorted(tree.order) == list(range(n))
    ends = np.cumsum(tree.widths)
    for node, (first, end) in enumerate(zip(ends - tree.widths, ends, strict=True)):
        assert list(tree.tails_of([node])) == list(end + np.flatnonzero(fill[first:end, end:].any(axis=0)))


def test_a_graph_that_is_not_symmetric_has_no_tree():
    assert analysed(np.tril(np.ones((9, 9))), np.arange(9)).tree() is None


def eliminated(matrix, shift, right=None, tree=None):
    """The negative pivots, and the solution."""
    tree = tree or analysed(matrix, np.arange(len(matrix))).tree()
    matrices = Matrices(sp.csr_matrix(matrix), None, tree.order, np.argsort(tree.order).astype(np.int32))
    supernodes = Supernodes(tree.widths, tree.tail_lengths, tree.tails, len(matrix))
    workspace = np.full(supernodes.workspace_size(matrices), np.nan)
    negative = supernodes.factor(matrices, shift, values := supernodes.new_values(), workspace, np.empty(0))
    if right is None:
        return negative
    x = right[tree.order]
    for forwards in (True, False):
        supernodes.substitute(values, x, forwards=forwards)
    return negative, x[matrices.places]


@given(seed=st.integers(0, 999), sizes=st.lists(st.integers(1, 60) | st.just(150), min_size=1, max_size=4))
def test_large_fronts_count_and_solve(seed, sizes):
    """Dense blocks, each of which touches some rows of the last."""
    random, n, last = np.random.default_rng(seed), sum(sizes), sum(sizes[:-1])
    pattern = sp.block_diag([np.ones((size, size)) for size in sizes]).toarray()
    pattern[:last, last:] = np.repeat(random.random((len(sizes), sizes[-1])) < 0.5, sizes, axis=0)[:last]
    upper, signs = np.triu(pattern * random.uniform(0.1, 1, (n, n))), random.choice([-1, 1], n)
    matrix, right = upper + upper.T + np.diag(signs * (3.0 * n + 3)), random.standard_normal((n, 8))
    negative, solution = eliminated(matrix, 0.5, right)
    assert negative == np.sum(signs < 0)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix - 0.5 * np.eye(n), right), rtol=0, atol=1e-14)


def test_fronts_refuse_a_null_pivot_and_a_tree_out_of_order():
    crossed = 3 * np.eye(4) + np.eye(4, k=2) + np.eye(4, k=-2)  # row 0's parent comes after row 1, which is no child
    tree = Tree(*(np.array(part, np.int32) for part in ([1, 1, 1, 1], [1, 1, 0, 0], [2, 3], range(4))))
    assert eliminated(crossed, 0.0, tree=tree) is None
    pair = np.array([[2.0, 1.0], [1.0, 2.0]])
    assert eliminated(pair, 1.5) == 1 and eliminated(pair, 1.0) is None


@given(
    seed=st.integers(0, 999), n=st.integers(1, 90), density=st.sampled_from([0.03, 0.1, 1.0]), is_block=st.booleans()
)
def test_supernodal_solve_is_that_of_lapack(seed, n, density, is_block):
    random = np.random.default_rng(seed)
    matrix = random_symmetric(seed, n, density) + np.diag(random.choice([-1, 1], n) * 3.0 * n)
    right = random.standard_normal((n, 8) if is_block else n)
    solution = eliminated(matrix, 0.0, right, analysed(matrix, random.permutation(n)).tree())[1]
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-14)
