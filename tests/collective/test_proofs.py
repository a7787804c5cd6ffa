"""What `proven` and `complete` rest on is checked: fresh starts, orthogonality and the factorization."""

from contextlib import suppress

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from pencils import element_eigenvalues
from scipy.sparse.linalg import aslinearoperator
from spectra import laplace_eigenvalues, random_symmetric
from support import needs_mumps

import eed_mpi
from eed_mpi.deflation.coordinator import Coordinator, Step
from eed_mpi.factorizations import factorizers, mumps, orderings, tree
from eed_mpi.factorizations.order import OrderSearch
from eed_mpi.factorizations.tree_ldl import TreeLdl
from eed_mpi.matrices.reordering import moved
from eed_mpi.matrices.rows import Rows
from eed_mpi.planning import costs
from eed_mpi.runtime.monitor import Monitor


@pytest.fixture
def only_mumps(monkeypatch):
    monkeypatch.setattr(factorizers, "_TREE_BYTES_PER_ENTRY", 1e15)


@pytest.fixture
def without_cholmod(monkeypatch):
    monkeypatch.setattr(orderings, "has_cholmod", lambda *_: False)


@pytest.fixture
def factorized(monkeypatch):
    """The solvers that have made a numeric factorization, in order."""
    calls = []
    for solver in (mumps.MumpsLdl, TreeLdl):
        monkeypatch.setattr(solver, "factor", lambda *given, f=solver.factor: calls.append(given[0]) or f(*given))
    return calls


def test_a_resumed_probe_finds_the_copy_that_the_first_start_lacked(folder):
    options = {"upper": 0.06, "transform": "none", "completeness": "probe", "out": folder, "resume": True}
    with pytest.raises(eed_mpi.CallbackError):
        eed_mpi.solve("laplace:30x30", progress=lambda now: 1 / (now.steps - 1), **options)
    result = eed_mpi.solve("laplace:30x30", **options)
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(30, 30)[:3], atol=1e-10)


def test_no_job_draws_a_start_that_saved_vectors_depend_on(folder, monkeypatch):
    jobs, honest = [], Rows.random
    monkeypatch.setattr(Rows, "random", lambda rows, *seed: jobs[-1].add(seed) or honest(rows, *seed))
    options = {"transform": "none", "completeness": "probe", "out": folder, "resume": True, "batch": 2}
    for upper, last_step in ((0.3, 1), (0.3, 2), (0.3, 99), (0.5, 99)):
        jobs.append(set())
        with suppress(eed_mpi.CallbackError):
            eed_mpi.solve("laplace:40", upper=upper, progress=lambda now, s=last_step: 1 / (now.steps - s), **options)
    starts = [seed for job in jobs for seed in job if seed[1:2] > (0,)]
    assert len(starts) == len(set(starts)) >= len(jobs)


@needs_mumps
def test_a_pair_taken_twice_is_never_proven(monkeypatch):
    monkeypatch.setattr(Coordinator, "test", lambda _, pairs: Step(pairs, np.arange(len(pairs.values)), 1.001))
    monkeypatch.setattr(eed_mpi.deflation.shell.DeflatedOperator, "add_low_rank", lambda *_: None)
    with pytest.warns(eed_mpi.IncompleteWarning, match="far from orthogonal"):
        result = eed_mpi.solve(sp.diags([0.0, 0.5, *range(2, 30)]), upper=1, transform="none", batch=1)
    assert not result.proven


@needs_mumps
def test_a_factor_of_a_slightly_different_matrix_proves_nothing(monkeypatch):
    for solver in (mumps.MumpsLdl, TreeLdl):
        monkeypatch.setattr(solver, "factor", lambda self, shift, f=solver.factor: f(self, shift - 0.05))
    result = eed_mpi.solve("laplace:20x20", upper=0.25, transform="chebyshev", completeness="inertia")
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(20, 20, upper=0.25), atol=1e-10)
    assert result.complete and not result.proven and "errors are too large" in result.summary["completeness"]["reason"]


@needs_mumps
def test_a_failed_analysis_is_not_priced_as_free(factorized, monkeypatch):
    monkeypatch.setattr(factorizers, "_GATHERED_BYTES_PER_ENTRY", 1e15)
    wrong_block_size = {"mat_mumps_icntl_15": -7}
    result = eed_mpi.solve("laplace:59", upper=1.01, petsc_options=wrong_block_size)
    assert result.complete and result.count == 20 and not factorized
    assert "analysis failed" in result.summary["completeness"]["reason"]
    with pytest.raises(eed_mpi.InputError, match="analysis failed"):
        eed_mpi.solve("laplace:59", upper=1.01, transform="invert", petsc_options=wrong_block_size)


@needs_mumps
def test_the_memory_guard_counts_the_factor_and_only_one_is_held(only_mumps, factorized):
    matrix = eed_mpi.read_matrix("laplace:200x200")
    solver = mumps.MumpsLdl(matrix, None, np.ones(matrix.rows.size))
    assert solver.bytes_per_rank * matrix.rows.comm.size >= 8 * solver.entries > 8 * matrix.nnz
    solver.close()
    assert eed_mpi.solve("laplace:20x20", upper=0.5, transform="invert").proven
    assert len(factorized) > 1 and len(set(factorized)) == 1


@pytest.mark.parametrize("engine", ["without_cholmod", "kernel", pytest.param("mumps", marks=needs_mumps)])
def test_factors_count_and_solve_like_lapack(engine, monkeypatch, request):
    if engine == "without_cholmod":
        request.getfixturevalue(engine)
    monkeypatch.setattr(tree, "_LEAST_SHARED", 0)
    for seed, n in enumerate((1, 2, 7, 40, 40, 90, 201, 333)):
        dense, weights = random_symmetric(seed, n, 0.15), random_symmetric(seed + 9, n, 0.1) / 30 + np.eye(n)
        weights = weights if seed % 2 else np.eye(n)
        values, matrix = scipy.linalg.eigvalsh(dense, weights), eed_mpi.read_matrix(dense)
        mass = moved(eed_mpi.read_matrix(weights), matrix.rows) if seed % 2 else None
        own, ones = slice(matrix.rows.start, matrix.rows.stop), np.ones(matrix.rows.size)
        is_ours = engine != "mumps"
        solver = (
            TreeLdl(matrix, mass, OrderSearch(matrix, mass, ones, 1)) if is_ours else mumps.MumpsLdl(matrix, mass, ones)
        )
        for shift in (values[0] - 1, values[-1] + 1, 0.377):
            assert solver.factor(shift) == np.sum(values < shift)
            for right in (np.cos(np.arange(n)), np.cos(np.arange(8 * n)).reshape(n, 8)):
                solver.solve(right[own], solution := np.empty_like(right[own]))
                expected = np.linalg.solve(dense - shift * weights, right)
                np.testing.assert_allclose(solution, expected[own], rtol=0, atol=1e-8 * np.abs(expected).max())
        solver.close()


@pytest.mark.skipif(not orderings.has_cholmod(), reason="this PETSc has no CHOLMOD")
@pytest.mark.parametrize(("sizes", "shrinks"), [((13, 14, 15), True), ((3000,), False)], ids=str)
def test_nested_dissection_is_kept_where_it_fills_less(sizes, shrinks, monkeypatch):
    flops, dissect = [], OrderSearch.dissect

    def watched(self):
        before = self.found.flops
        dissect(self)
        flops.append(self.found.flops / before)

    monkeypatch.setattr(OrderSearch, "dissect", watched)
    monkeypatch.setattr(costs, "dissection", lambda n, entries: 0.0)
    name = "x".join(map(str, sizes))
    result = eed_mpi.solve(f"stiffness:{name}", mass=f"mass:{name}", count=5, transform="invert")
    assert result.proven and result.eigenvalues == pytest.approx(element_eigenvalues(*sizes)[:5], rel=1e-8)
    assert flops[0] < 0.8 if shrinks else flops[0] <= 1


def test_a_solid_is_proven_without_cholmod(without_cholmod, monkeypatch):
    monkeypatch.setattr(costs, "dissection", lambda n, entries: 0.0)
    result = eed_mpi.solve("stiffness:9x10x11", mass="mass:9x10x11", count=5, transform="invert")
    assert result.proven and result.eigenvalues == pytest.approx(element_eigenvalues(9, 10, 11)[:5], rel=1e-8)


def test_no_factorization_begins_beyond_memory(monkeypatch, factorized):
    monkeypatch.setattr(factorizers, "rank_memory", lambda comm: 100_000)
    with pytest.raises(eed_mpi.OptionError, match="memory"):
        eed_mpi.solve("laplace:40x40", upper=0.1, transform="invert")
    assert not factorized


def test_no_factorization_begins_that_cannot_end_in_time(monkeypatch, factorized):
    for name, without_pivoting in (("unpivoted_price", True), ("mumps_price", False)):
        monkeypatch.setattr(
            costs, name, lambda *_, without_pivoting=without_pivoting: costs.FactorPrice(without_pivoting, 0, 1000, 0)
        )
    with pytest.warns(eed_mpi.IncompleteWarning, match="a factorization could not end"):
        eed_mpi.solve("laplace:20x20", upper=0.5, transform="invert", max_seconds=500)
    assert not factorized


def test_a_limit_of_zero_allows_only_a_moments_work():
    monitor = Monitor(eed_mpi.read_matrix("laplace:9").rows.comm, 0, None)
    assert monitor.has_time_for(0.01) and not monitor.has_time_for(5)


def test_a_count_inside_a_cluster_of_communities_needs_no_factorization():
    random, size, n = np.random.default_rng(0), 30, 600
    inner = np.repeat(np.arange(n), 4)
    ends = (
        np.r_[inner, random.integers(0, n, n)],
        np.r_[inner // size * size + random.integers(0, size, 4 * n), np.arange(n)],
    )
    weights = sp.coo_matrix((np.r_[np.ones(4 * n), 10 ** random.uniform(-9, -6, n)], ends)).toarray()
    scaling = (weights + weights.T).sum(axis=1) ** -0.5
    matrix = np.eye(n) - scaling[:, None] * (weights + weights.T) * scaling
    few, whole = (eed_mpi.solve(matrix, count=count) for count in (3, 20))
    np.testing.assert_allclose(few.eigenvalues, np.linalg.eigvalsh(matrix)[:3], rtol=0, atol=1e-13)
    assert few.summary["transform"] == "chebyshev" and few.summary["matvecs"] <= 2 * whole.summary["matvecs"]


def test_a_count_among_many_zero_modes_costs_less_than_twice_all_of_them():
    operator = aslinearoperator(sp.diags(np.r_[np.zeros(70), np.linspace(0.1, 1, 930)]))  # more than a basis can span
    few, whole = (eed_mpi.solve(operator, count=count) for count in (8, 70))
    assert few.complete and np.abs(few.eigenvalues).max() < 1e-12
    assert few.summary["matvecs"] <= 2 * whole.summary["matvecs"]


@pytest.mark.parametrize("count", [1, 6, 20])
def test_a_few_pairs_of_a_stiff_matrix_take_few_factorizations(count, factorized):
    result = eed_mpi.solve("laplace:3000", count=count)
    np.testing.assert_allclose(result.eigenvalues, laplace_eigenvalues(3000)[:count], rtol=0, atol=1e-13)
    assert result.proven and len(factorized) <= 4
