"""What keeps a solve by factorization cheap: few factors, shared trees, and short cuts for large matrices."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from models import solid, tied_chain
from mpi4py import MPI
from pencils import assert_right_pencil
from spectra import assert_right, grid, laplace_eigenvalues, random_symmetric
from support import needs_mumps

import eed_mpi
from eed_mpi.deflation.eigensolver import Eigensolver
from eed_mpi.factorizations.mumps import MumpsLdl
from eed_mpi.factorizations.order import OrderSearch
from eed_mpi.factorizations.symbolic import Analysis, first_analysis
from eed_mpi.factorizations.tree import TRUNK, share_tree
from eed_mpi.factorizations.tree_ldl import TreeLdl
from eed_mpi.kernels import products
from eed_mpi.kernels.native import instruction_sets
from eed_mpi.matrices.checks import make_symmetric
from eed_mpi.matrices.pencils import obtain_both
from eed_mpi.matrices.rows import Rows
from eed_mpi.options import Options
from eed_mpi.planning import costs
from eed_mpi.problems.routes import problem_for
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor

WORLD = MPI.COMM_WORLD
K, M, PLACES = solid((10, 4, 3))
VALUES = la.eigvalsh(K.toarray(), M.toarray())


def with_massless_fixed_rows():
    stiffness, mass, places = solid((10, 4, 3), clamped=False)
    free = sp.diags(np.repeat(1.0 * (places[:, 0] > 0), 3))
    return (free @ stiffness @ free + sp.eye(free.shape[0]) - free).tocsr(), (free @ mass @ free).tocsr()


@pytest.mark.parametrize("pencil", [(K, M), with_massless_fixed_rows()], ids=["removed", "massless"])
@pytest.mark.parametrize("groups", sorted({1, WORLD.size}))
def test_the_lowest_modes_take_a_factor_to_solve_and_one_to_count(pencil, groups, folder):
    result = eed_mpi.solve(pencil[0], mass=pencil[1], count=4, transform="invert", groups=groups, out=folder)
    assert_right_pencil(result, *pencil, VALUES[:4], 1e-12)
    assert result.proven and (groups > 1 or result.summary["factorizations"] == 2)
    assert not result.eigenvectors()[pencil[1].diagonal() == 0].any()
    assert eed_mpi.verify(folder, pencil[0], mass=pencil[1]).complete
    assert eed_mpi.count(pencil[0], mass=pencil[1], upper=np.inf).count == len(VALUES)


def with_hidden_null_space(clamped):
    """Fifty pairs of nodes carry only their mean motion's mass. Also the finite eigenvalues."""
    stiffness, mass, _ = solid((12, 6, 5), clamped=clamped)
    pairs = sp.kron(sp.eye(50), sp.kron(np.full((2, 2), 0.5), sp.eye(3)))
    means = sp.block_diag([pairs, sp.eye(mass.shape[0] - 300)])
    mass = (means @ mass @ means).tocsr()
    inverses = la.eigvalsh(mass.toarray(), (stiffness + mass).toarray())
    return stiffness, mass, 1 / inverses[:149:-1] - 1


@pytest.mark.parametrize("clamped", [False, True])
def test_a_singular_mass_is_counted_out_only_for_a_request_that_needs_it(clamped, monkeypatch):
    monkeypatch.setattr(costs, "_LEAST_FOR_BLOCKS", (0, 0))  # as for a large model
    stiffness, mass, values = with_hidden_null_space(clamped)
    lowest = eed_mpi.solve(stiffness, mass=mass, count=12, groups=1)
    # Of M, below the modes, and above them. A thick free body needs a second try for its shift.
    assert lowest.proven and lowest.summary["factorizations"] == (3 if clamped else 4)
    np.testing.assert_allclose(lowest.eigenvalues, values[:12], rtol=1e-8, atol=1e-11)
    assert eed_mpi.count(stiffness, mass=mass, upper=np.inf).count == len(values)
    np.testing.assert_allclose(eed_mpi.solve(stiffness, mass=mass, count=2, largest=True).eigenvalues, values[-2:])
    with pytest.raises(eed_mpi.OptionError, match=f"only {len(values)} eigenvalues are finite"):
        eed_mpi.solve(stiffness, mass=mass, count=len(values) + 1)


@pytest.mark.parametrize("seed", range(4))
def test_multipliers_need_no_pivoting(seed, monkeypatch):
    monkeypatch.setattr(MumpsLdl, "factor", lambda *_: pytest.fail("MUMPS had to take over"))
    ties = np.random.default_rng(seed).permutation(90)[:40].reshape(-1, 2)
    stiffness, mass, joints = tied_chain(90, ties, 0)
    free, rows = la.null_space(joints.toarray()), np.random.default_rng(seed).permutation(110)
    values = la.eigvalsh(free.T @ (stiffness[:90, :90] @ free))
    pencil = (stiffness[rows][:, rows], mass[rows][:, rows])
    result = eed_mpi.solve(pencil[0], mass=pencil[1], count=5)
    assert_right_pencil(result, *pencil, values[:5], 1e-12)
    assert result.proven


def tied_solid(seed):
    """Twenty multipliers each tie two freedoms together. Also the eigenvalues."""
    unit = sp.eye(len(VALUES), format="csr")
    first, second = np.random.default_rng(seed).permutation(len(VALUES))[:40].reshape(2, -1)
    free = la.null_space((ties := unit[first] - unit[second]).toarray())
    pencil = sp.bmat([[K, ties.T], [ties, None]]).tocsr(), sp.block_diag([M, sp.csr_matrix((20, 20))]).tocsr()
    return *pencil, la.eigvalsh(free.T @ (K @ free), free.T @ (M @ free))


def test_a_survey_weighs_smooth_modes_fairly_beside_multipliers():
    """A consistent mass makes them three times too heavy, and a count's first guess then falls short."""
    stiffness, mass, _ = tied_solid(0)
    modes = np.pad(la.eigh(K.toarray(), M.toarray(), subset_by_index=(0, 19))[1], ((0, 20), (0, 0)))
    with start_job(WORLD) as job:
        given = obtain_both(stiffness, Options(count=1, mass=mass), job.comm)
        problem = problem_for(job, *given, Monitor(job.comm, None, None))
        own = problem.users.from_the_user(modes[given[0].rows.start : given[0].rows.stop].T)
        weights = [problem.space.inner(own, problem.random(draw)) ** 2 for draw in range(40)]
    assert np.mean(weights) * len(modes) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_pairs_beside_multipliers_pass_at_the_first_attempt(seed, monkeypatch):
    monkeypatch.setattr(Eigensolver, "second_attempt", lambda *_: pytest.fail("Lanczos lost orthogonality"))
    stiffness, mass, values = tied_solid(seed)
    assert_right_pencil(eed_mpi.solve(stiffness, mass=mass, count=20), stiffness, mass, values[:20], 1e-12)


def test_a_shift_beside_an_eigenvalue_costs_no_extra_steps():
    result = eed_mpi.solve("solid:40x3x2", mass="solid-mass:40x3x2", count=100, transform="invert")
    assert result.proven and result.summary["work"]["applications"] < 3 * result.count


@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_ranks_get_whole_subtrees(ranks):
    graph = solid((24, 12, 12))[1][::3, ::3].tocsr()
    tree = first_analysis(graph, 3, np.zeros(graph.shape[0], bool)).tree()
    owners, speed_up = share_tree(tree, 3, ranks)
    above = owners[tree.parents]
    assert ((above == owners) | (above == TRUNK)).all() and len(set(owners)) > 2 and 1.2 < speed_up <= ranks


@pytest.mark.parametrize("trunk", [3, 130, 250])
@pytest.mark.parametrize("instructions", instruction_sets())
def test_ranks_eliminate_the_trunk_together(trunk, instructions, monkeypatch):
    """Three cliques hang on a fourth."""
    monkeypatch.setenv("EED_MPI_KERNEL", instructions)
    monkeypatch.setattr("eed_mpi.factorizations.tree._LEAST_SHARED", 0)
    edges = la.block_diag(*[np.ones((size, size)) for size in (150, 150, 150, trunk)])
    edges[-trunk:] = edges[:, -trunk:] = 1
    dense = np.diag(edges.sum(axis=1) + 1) - edges
    matrix, values = eed_mpi.read_matrix(dense), np.linalg.eigvalsh(dense)
    order = OrderSearch(matrix, None, np.ones(matrix.rows.size), 1)
    assert (order.shared_tree()[1] == TRUNK).any() == (WORLD.size > 1)
    solver, own, right = (
        TreeLdl(matrix, None, order),
        slice(matrix.rows.start, matrix.rows.stop),
        np.cos(edges[0] + values),
    )
    assert solver.factor(np.nan) is None
    for shift in (0.5, 1.5, trunk + 7.3, trunk + 170.7):
        assert solver.factor(shift) == np.sum(values < shift)
        solver.solve(right[own], solution := np.empty(matrix.rows.size))
        expected = np.linalg.solve(dense - shift * np.eye(len(dense)), right)[own]
        np.testing.assert_allclose(solution, expected, atol=1e-9)
        solver.solve(block := np.outer(right[own], np.arange(8.0)), block)
        np.testing.assert_allclose(block, np.outer(expected, np.arange(8.0)), atol=1e-8)


def test_a_null_pivot_in_the_trunk_fails_on_every_rank(monkeypatch):
    """The last pivot of a star's Laplacian is exactly 0."""
    monkeypatch.setattr("eed_mpi.factorizations.tree._LEAST_SHARED", 0)
    star = sp.bmat([[sp.eye(400), -np.ones((400, 1))], [-np.ones((1, 400)), [[400.0]]]]).tocsr()
    matrix = eed_mpi.read_matrix(star)
    solver = TreeLdl(matrix, None, OrderSearch(matrix, None, np.ones(matrix.rows.size), 1))
    assert solver.factor(0.0) is None and solver.factor(0.5) == 1


def test_groups_do_not_analyse_the_pattern_again(monkeypatch):
    analyses, analyse = [], Analysis.__init__
    monkeypatch.setattr(Analysis, "__init__", lambda *given: analyses.append(1) or analyse(*given))
    result = eed_mpi.solve(grid(60, 50), upper=0.6, transform="invert", groups=WORLD.size)
    assert_right(result, grid(60, 50), laplace_eigenvalues(60, 50, upper=0.6))
    assert result.proven and WORLD.allreduce(len(analyses)) == 1


@needs_mumps
def test_the_analysis_of_another_pattern_changes_no_answer(monkeypatch):
    """As if two patterns had one checksum."""
    monkeypatch.setattr("eed_mpi.matrices.setup.checksum", lambda _: 0)
    earlier = eed_mpi.solve(grid(30, 40), count=5, transform="invert")
    result = eed_mpi.solve(grid(40, 30), upper=0.1, transform="invert", start=earlier)
    assert_right(result, grid(40, 30), laplace_eigenvalues(40, 30, upper=0.1))


def test_a_trunk_that_would_crowd_the_ranks_is_left_to_mumps():
    size = (100_000, 7e7, 1e11)
    assert costs.tree_price(*size, 6.0, 0.8).factor < costs.mumps_price(*size, 8).factor
    assert costs.tree_price(*size, 4.5, 2.8).total(2, 100) > costs.mumps_price(*size, 8).total(2, 100)


@pytest.mark.parametrize("transform", ["invert", "chebyshev"])
def test_the_products_for_large_matrices_change_no_answer(transform, monkeypatch):
    monkeypatch.setattr(products, "_LARGE", 0)
    result = eed_mpi.solve(K, mass=M, count=30, transform=transform)
    assert_right_pencil(result, K, M, VALUES[:30], 1e-12)
    vectors = result.eigenvectors()
    residuals = K @ vectors - M @ vectors * result.eigenvalues
    norms = np.sqrt(np.sum(residuals * np.linalg.solve(M.toarray(), residuals), axis=0))
    np.testing.assert_allclose(result.residuals, norms, rtol=0.02, atol=1e-13)


@given(st.integers(0, 999), st.integers(2, 30), st.sampled_from([0.0, 1e-15, 1e-9, 1.0]))
def test_only_rounding_is_averaged_away(seed, n, gap):
    dense, rows = random_symmetric(seed, n) + 9 * np.eye(n), Rows.even(WORLD, n)
    dense[0, -1] = dense[-1, 0] = 1
    dense[seed % 2 - 1, -(seed % 2)] -= gap
    block = sp.csr_matrix(dense)[rows.start : rows.stop]
    assert make_symmetric(block, rows) == (gap < 1e-13)
    expected = (dense + dense.T) / 2 if gap < 1e-13 else dense
    np.testing.assert_array_equal(block.toarray(), expected[rows.start : rows.stop])


def test_freedoms_that_are_not_coupled_are_ordered_apart():
    """Each node has three fields that meet and one that does not, as stretching and bending in a flat shell."""
    plane = sp.kron(*[abs(grid(100)) + 3 * sp.eye(100)] * 2)
    matrix = sp.kron(plane, sp.csr_matrix(la.block_diag([[2, 1, 1], [1, 2, 1], [1, 1, 2]], 1.5)), "csr")
    result = eed_mpi.solve(matrix, count=6, transform="invert")
    line = 5 + 2 * np.cos(np.pi * np.arange(1, 101) / 101)
    assert_right(result, matrix, np.sort(np.outer(line, line).ravel()).repeat(2)[:6])
    whole_nodes = OrderSearch(stored := eed_mpi.read_matrix(matrix), None, np.ones(stored.rows.size), 4).found
    assert result._setup.ordering.entries < 0.7 * whole_nodes.entries
