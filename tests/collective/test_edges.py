"""Requests where a slip would be called complete, proven or exact, or would lose what is stored."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from edges import KINDS
from models import linear_elements
from mpi4py import MPI
from planted import stop_at_a_step
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from spectra import laplace_eigenvalues, second_difference
from tiny import check_tiny

import eed_mpi
from eed_mpi.linalg import eigsh

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_random_edges(seed, kind):
    KINDS[kind](seed)


def test_the_checkpoint_of_another_request_is_kept(folder):
    stop_at_a_step("laplace:20x21", 2, {"count": 30, "batch": 5, "out": folder})
    other = eed_mpi.solve("laplace:20x21", count=3, largest=True, out=folder, resume=True)
    assert "checkpoint stays" in other.warnings[-1]
    first = eed_mpi.solve("laplace:20x21", count=30, out=folder, resume=True, overwrite=True)
    assert first.summary["resumed"] and first.eigenvalues == pytest.approx(laplace_eigenvalues(20, 21)[:30])


@pytest.mark.parametrize("seed", [91, 405])
def test_a_probe_for_more_than_there_is(seed):
    check_tiny(seed, "multipliers")


@pytest.mark.parametrize("n", [1, 30])
def test_nothing_dwarfs_the_values_of_a_zero_operator(n):
    result = eed_mpi.solve(aslinearoperator(sp.csr_matrix((n, n))), upper=0.0)
    assert result.complete and result.eigenvalues.tolist() == [0.0] * n


def test_near_in_hertz_is_verified_in_hertz(folder):
    matrix = sp.diags((2 * np.pi * np.array([1.0, 15, 40, 50])) ** 2)
    assert eed_mpi.solve(matrix, hertz=True, near=10, count=1, out=folder).frequencies == pytest.approx([15])
    assert eed_mpi.verify(folder, matrix).complete


def test_an_empty_interval_beyond_the_spectrum_is_proven_only_by_entries():
    matrix, mass = sp.diags(np.linspace(0, 1, 200)), linear_elements(199, 199.0)[1]
    assert not eed_mpi.solve(aslinearoperator(matrix), lower=5.0, count=2).proven
    result = eed_mpi.solve(matrix, mass=mass, lower=50.0, upper=60.0)
    assert result.proven and result.summary["factorizations"] and not result.count


def test_a_count_of_load_factors_across_zero_has_no_false_warning():
    result = eed_mpi.solve(second_difference(50), buckling=-sp.diags(np.arange(50) % 2 * 1.0), lower=-50, count=3)
    assert result.count == 3 and not result.warnings


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("scale", [1e3, 1e7])
def test_one_huge_feature_leaves_the_others_their_digits(scale, is_complex, folder):
    random = np.random.default_rng(0)
    data = random.normal(size=(80, 150)) + (1j * random.normal(size=(80, 150)) if is_complex else 0)
    data[:, 0] *= scale
    gram = LinearOperator((150, 150), lambda vector: data.conj().T @ (data @ vector), dtype=data.dtype)
    expected = np.linalg.svd(data, compute_uv=False)[7::-1] ** 2
    np.testing.assert_allclose(eigsh(gram, 8, which="LA")[0], expected, rtol=1e-11)
    result = eed_mpi.solve(gram, count=8, largest=True, out=folder)
    assert result.complete and (np.abs(result.eigenvalues - expected) <= result.error_radii + 1e-14 * expected).all()
    assert (result.error_radii < 1e-4 * expected).all() and eed_mpi.verify(folder, gram).ok


def test_buckling_mode_gives_unit_length_in_the_stiffness():
    stiffness, mass = sp.diags([-1.0, 4.0, -1.0], [-1, 0, 1], (120, 120)), sp.diags(np.linspace(1, 2, 120))
    vectors = eigsh(stiffness, 3, mass, sigma=1.5, mode="buckling")[1]
    np.testing.assert_allclose(vectors.T @ stiffness @ vectors, np.eye(3), atol=1e-9)


@pytest.mark.parametrize("lumped", [True, False])
def test_overlaps_are_those_of_unit_vectors_in_the_new_mass(lumped):
    stiffness, mass = second_difference(50), sp.eye(50) if lumped else linear_elements(49, 49.0)[1]
    earlier, roots = eed_mpi.solve(stiffness, mass=mass, count=3), sp.diags(np.linspace(2, 3, 50))
    assert eed_mpi.solve(stiffness, mass=0.2 * mass, count=3).match(earlier)[1] == pytest.approx(1, abs=1e-6)
    result, old = eed_mpi.solve(stiffness, mass=(heavier := roots @ mass @ roots), count=3), earlier.eigenvectors()
    expected = np.abs(np.diag(result.eigenvectors().T @ heavier @ old)) / np.diag(old.T @ heavier @ old) ** 0.5
    assert result.match(earlier)[1] == pytest.approx(expected, abs=1e-6 if lumped else 1e-3)
    assert result.match(earlier, mass=heavier)[1] == pytest.approx(expected)


def test_match_goes_by_label():
    networkx = pytest.importorskip("networkx")
    path, shuffled = networkx.path_graph(40), networkx.Graph()
    shuffled.add_nodes_from(np.random.default_rng(0).permutation(41).tolist())
    shuffled.add_edges_from([*path.edges, (39, 40)])
    first, second = (eed_mpi.solve(graph, laplacian=True, count=3) for graph in (path, shuffled))
    indices, overlaps = second.match(first)
    assert indices.tolist() == [0, 1, 2] and ((overlaps > 0.9) & (overlaps <= 1)).all()


def test_a_random_walk_is_told_of_its_pencil():
    weights = sp.random(60, 60, 0.1, random_state=0) + sp.eye(60, k=1)
    weights = weights + weights.T
    with pytest.raises(eed_mpi.MatrixError, match="Solve W with mass=D") as refusal:
        eed_mpi.solve(sp.diags(1 / np.ravel(weights.sum(axis=1))) @ weights, count=4, largest=True)
    assert "symmetrize" not in str(refusal.value)


def test_a_reduced_model_is_symmetric_enough():
    stiffness = np.pi * 1e9 * (second_difference(20_000) + second_difference(20_000) ** 2)
    basis = np.sin(np.pi * np.outer(np.arange(1, 20_001), np.arange(1, 9)) / 20_001) * (2 / 20_001) ** 0.5
    reduced = WORLD.bcast(basis.T @ (stiffness @ basis))
    assert np.abs(reduced - reduced.T).max() > 1e-12 * np.abs(reduced).max()
    assert eed_mpi.solve(reduced, count=3).eigenvalues == pytest.approx(la.eigvalsh(reduced)[:3])


@pytest.mark.parametrize("memory", ["160M", "0.15GiB", 160 << 20])
def test_a_solve_keeps_to_the_memory_that_it_is_given(memory):
    with pytest.raises(eed_mpi.OptionError, match="allow more with `memory`"):
        eed_mpi.solve("laplace:100x100", count=2000, memory=memory)
    assert eed_mpi.solve("laplace:100x100", count=2, memory=memory).complete


@pytest.mark.parametrize("memory", ["lots", "500", -1, "6 GiB each"])
def test_a_size_needs_its_unit(memory):
    with pytest.raises(eed_mpi.OptionError, match="such as 6GiB"):
        eed_mpi.solve("laplace:9", count=1, memory=memory)


@pytest.mark.parametrize(
    "grant", [{"SLURM_MEM_PER_NODE": "200"}, {"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4"}]
)
def test_slurms_grant_is_the_default(grant, monkeypatch):
    for name, value in grant.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(eed_mpi.OptionError, match="the memory is"):
        eed_mpi.solve("laplace:100x100", count=2000)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks; test_ranks.py provides them")
def test_solves_side_by_side_share_their_node(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4000")
    with pytest.raises(eed_mpi.OptionError, match=r"the memory is ([01](\.\d+)? GiB|\d+ MiB)"):
        eed_mpi.solve("laplace:100x100", count=9000, comm=MPI.COMM_SELF)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks; test_ranks.py provides them")
def test_ranks_stay_together_if_no_group_can_hold_a_factor(monkeypatch):
    monkeypatch.setattr(
        "eed_mpi.factorizations.factorizers.rank_memory", lambda comm: 10**9 if comm.size == WORLD.size else 9
    )
    result = eed_mpi.solve("laplace:30x30", lower=1, upper=2, groups=2, transform="invert")
    assert result.proven and result.summary["groups"] == 1 and "as one group" in result.warnings[0]
