"""The block solver and its preconditioners, against dense LAPACK and closed forms."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from misses import MODELS, check_a_miss_is_seen, probed
from models import beam, solid
from mpi4py import MPI
from petsc4py import PETSc
from planted import check_planted
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from spectra import assert_right, flux_lattice, grid, laplace_eigenvalues, path_laplacian
from support import COMPLETENESS, TRANSFORMS, needs_mumps

import eed_mpi
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.kernels.block_matrix import BlockMatrix
from eed_mpi.kernels.native import instruction_sets
from eed_mpi.kernels.tall import tall_combine, tall_inner
from eed_mpi.matrices.coordinates import with_coordinates
from eed_mpi.matrices.nodes import size_from_pattern
from eed_mpi.matrices.rows import Rows
from eed_mpi.planning import costs, preconditioning
from eed_mpi.planning.outcomes import Ending
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
K, M, PLACES = solid((12, 5, 4))
VALUES = la.eigvalsh(K.toarray(), M.toarray())
CUBE, CUBE_VALUES = grid(11, 11, 11), laplace_eigenvalues(11, 11, 11)
MULTIGRID = {"preconditioner": "multigrid", "completeness": "probe"}


def assert_modes(result, stiffness, mass, values, preconditioner="multigrid"):
    """Found by the block solver alone, unless there is no `preconditioner`."""
    assert result.complete and result.summary["preconditioner"] == preconditioner, result.warnings
    assert not (preconditioner and result.summary["work"]["applications"])
    np.testing.assert_allclose(result.eigenvalues, values, rtol=1e-8, atol=1e-11)
    vectors = result.eigenvectors()
    np.testing.assert_allclose(vectors.conj().T @ (mass @ vectors), np.eye(len(values)), atol=1e-8)
    residuals = stiffness @ vectors - mass @ vectors * result.eigenvalues
    norms = np.sqrt(
        np.abs(np.sum(residuals.conj() * splu(sp.csc_matrix(mass, dtype=vectors.dtype)).solve(residuals), 0))
    )
    assert (norms <= result.error_radii + 1e-12).all() and result.certificate.stable


@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([8, 16, 24, 40, 56]), st.sampled_from(["f4", "f8"]))
def test_the_block_product_is_scipys(seed, side, width, dtype):
    random = np.random.default_rng(seed)
    rows, columns = (Rows(WORLD, side * Rows.even(WORLD, nodes).offsets) for nodes in random.integers(1, 30, 2))
    whole = sp.random(rows.n, columns.n, 0.2, "csr", random_state=seed)
    own, others = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
    matrix, (left, right) = BlockMatrix(whole[own], columns, side), (np.ones(each.n) for each in (rows, columns))
    if dtype == "f4":
        left, right = random.uniform(1, 2, rows.n), random.uniform(1, 2, columns.n)
        matrix = matrix.in_single_precision(left[own], right[others])
    x, addend, carried = (random.standard_normal((n, width)).astype(dtype) for n in (columns.n, rows.n, rows.n))
    expected = -2 * left[:, None] * (whole @ (right[:, None] * x)) + np.arange(width) * addend + carried
    matrix.multiply(x[others], carried[own], -2.0, addend[own], np.arange(width), carried[own])
    np.testing.assert_allclose(carried[own], expected[own], atol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("instructions", instruction_sets())
@given(st.integers(0, 450), st.lists(st.sampled_from([8, 16, 24, 40]), min_size=1, max_size=4))
def test_tall_products_are_numpys(instructions, rows, widths):
    random = np.random.default_rng(rows)
    blocks = [random.standard_normal((rows, width)) for width in widths]
    whole, mixing = np.hstack(blocks), random.standard_normal((sum(widths), sum(widths[:2])))
    with mock.patch.dict("os.environ", EED_MPI_KERNEL=instructions):
        np.testing.assert_allclose(tall_inner(blocks, blocks[-2:]), whole.T @ np.hstack(blocks[-2:]), atol=1e-11)
        tall_combine(blocks, mixing, blocks[:2])
    np.testing.assert_allclose(np.hstack(blocks[:2]), whole @ mixing, atol=1e-12)


@pytest.mark.parametrize("cells", [(1, 1, 1), (5, 3, 2)], ids=str)
def test_the_generator_is_the_assembled_solid(cells):
    name, (*matrices, places) = "x".join(map(str, cells)), solid(cells)
    for kind, expected in zip(("solid", "solid-mass"), matrices, strict=True):
        built = eed_mpi.read_matrix(f"{kind}:{name}")
        np.testing.assert_allclose(
            built.block.toarray(), expected[built.rows.start : built.rows.stop].toarray(), atol=1e-15
        )
        np.testing.assert_array_equal(built.nodes.places(np.arange(len(places))), places)


def test_the_pattern_tells_the_rows_of_a_node():
    frame = sp.kron(grid(12, 12), np.ones((6, 6)))
    for source, size in (
        (K, 3),
        ("solid:9x9x9", 3),
        (solid((11, 11))[0], 2),
        (frame, 6),
        ("stiffness:12x12x12", 1),
        (grid(60), 1),
    ):
        matrix = eed_mpi.read_matrix(source)
        assert size_from_pattern(matrix.block, matrix.rows) == size


@pytest.mark.parametrize("completeness", COMPLETENESS)
@pytest.mark.parametrize("count", [1, 20, 70])
def test_the_lowest_modes_of_a_solid(count, completeness):
    how = {"mass": M, "coordinates": PLACES, "preconditioner": "multigrid", "completeness": completeness}
    for request in ({"count": count}, {"upper": VALUES[count - 1 : count + 1].mean()}):
        result = eed_mpi.solve(K, **request, **how)
        assert_modes(result, K, M, VALUES[:count])
        assert result.proven == (completeness == "inertia") == bool(result.summary["factorizations"])


@pytest.mark.parametrize("request_", [{"count": 3}, {"count": 12}, {"upper": 0}, {"count": 5, "lower": 1e-6}], ids=str)
def test_a_free_body(request_):
    stiffness, mass, places = solid((8, 5, 4), clamped=False)
    values = la.eigvalsh(stiffness.toarray(), mass.toarray())[6 * ("lower" in request_) :][: request_.get("count", 6)]
    assert_modes(
        eed_mpi.solve(stiffness, mass=mass, coordinates=places, **request_, **MULTIGRID), stiffness, mass, values
    )


def block_steps(result):
    """Infinite if multigrid was given up as too slow."""
    return result.summary["work"]["block_steps"] if result.summary["preconditioner"] else np.inf


def test_coordinates_save_steps_and_change_no_answer():
    results = [eed_mpi.solve("solid:40x3x3", mass="solid-mass:40x3x3", count=6, **MULTIGRID)]
    stiffness, mass, places = solid((40, 3, 3))
    results += [
        eed_mpi.solve(stiffness, mass=mass, count=6, coordinates=given, **MULTIGRID) for given in (places, None)
    ]
    for result in results[1:]:
        np.testing.assert_allclose(result.eigenvalues, results[0].eigenvalues, rtol=1e-7)
    assert max(map(block_steps, results[:2])) < 0.8 * block_steps(results[2])


@pytest.mark.parametrize("lumped", [False, True])
def test_shuffled_nodes(lumped):
    stiffness, mass, places = solid((16, 9, 8))
    mass = sp.diags(np.ravel(mass.sum(axis=1))).tocsr() if lumped else mass
    values = eed_mpi.solve(stiffness, mass=mass, count=8, transform="invert").eigenvalues
    nodes = np.random.default_rng(0).permutation(len(places))
    rows = (3 * nodes[:, None] + np.arange(3)).ravel()
    stiffness, mass = stiffness[rows][:, rows], mass[rows][:, rows]
    result = eed_mpi.solve(stiffness, mass=mass, coordinates=places[nodes], count=8, **MULTIGRID)
    assert_modes(result, stiffness, mass, values)
    assert result.summary["matvecs"] < 1500


@pytest.mark.parametrize("scale", [1e-90, 1.0, 1e90])
def test_every_copy_in_a_cube(scale):
    result = eed_mpi.solve(scale * CUBE, upper=scale * 1.5, **MULTIGRID)
    assert_right(result, scale * CUBE, scale * CUBE_VALUES[CUBE_VALUES <= 1.5])
    assert result.summary["preconditioner"] == "multigrid" and not result.summary["work"]["applications"]


@pytest.mark.parametrize("normalized", [False, True])
def test_a_graph_with_more_components_than_the_block_has_columns(normalized):
    parts = [sp.kronsum(path_laplacian(20), path_laplacian(25)), *[path_laplacian(5)] * 50, sp.csr_matrix((4, 4))]
    laplacian = sp.block_diag(parts).tocsr()
    weights = sp.diags(laplacian.diagonal()) - laplacian
    scaling = sp.diags(np.maximum(laplacian.diagonal(), 1) ** (-0.5 * normalized))
    matrix = scaling @ laplacian @ scaling
    result = eed_mpi.solve(weights, laplacian=True, normalized=normalized, count=60, **MULTIGRID)
    assert_right(result, matrix, np.linalg.eigvalsh(matrix.toarray())[:60])
    assert result.summary["preconditioner"] == "multigrid"


def test_a_complex_and_an_indefinite_matrix():
    wells = sp.diags(-4.0 * (np.arange(CUBE.shape[0]) % 400 == 7))
    for matrix in (flux_lattice(24, 1 / 576) + 4 * sp.eye(576), CUBE + wells):
        result = eed_mpi.solve(matrix, count=9, **MULTIGRID)
        assert_right(result, matrix, np.linalg.eigvalsh(matrix.toarray())[:9])
        assert result.summary["preconditioner"] == "multigrid", result.summary["transform_reason"]


@settings(max_examples=20)
@given(st.integers(1, 60), st.integers(1, 60), st.sampled_from(["auto", *TRANSFORMS]))
def test_matrices_that_are_smaller_than_the_block(n, count, transform):
    result = eed_mpi.solve(grid(n), count=min(n, count), preconditioner="multigrid", transform=transform)
    assert_right(result, grid(n), laplace_eigenvalues(n)[:count])


@pytest.mark.parametrize("name", MODELS)
def test_the_probe_sees_a_withheld_pair_and_clears_a_whole_set(name):
    for seed in range(5):
        check_a_miss_is_seen(seed, name)
    assert probed(0, name, withholds=False) is Ending.CLEAR


def test_a_copy_that_the_block_solver_is_blind_to_is_found():
    """The preconditioner gives nothing outside the first of two equal parts."""
    part = grid(9, 10)
    matrix, inverse = sp.block_diag([part, part]), la.block_diag(np.linalg.inv(part.toarray()), np.zeros((90, 90)))
    result = eed_mpi.solve(matrix, upper=0.6, preconditioner=inverse, completeness="probe")
    assert_right(result, matrix, np.repeat(laplace_eigenvalues(9, 10, upper=0.6), 2))


def as_petsc(matrix, block_size=1):
    nodes = Rows.even(WORLD, matrix.shape[0] // block_size)
    own, size = matrix[block_size * nodes.start : block_size * nodes.stop], (block_size * nodes.size, matrix.shape[0])
    own.sort_indices()
    return PETSc.Mat().createAIJ((size, size), block_size, csr=(own.indptr, own.indices, own.data), comm=WORLD)


@pytest.mark.parametrize("kind", ["function", "operator", "petsc"])
@pytest.mark.parametrize("stored", [True, False])
def test_the_users_preconditioner(kind, stored):
    lumped, factor = sp.diags(np.ravel(M.sum(axis=1))), splu(K.tocsc())
    if kind == "petsc":
        given = PETSc.PC().create(WORLD)
        given.setOperators(as_petsc(K, 3))
        given.setType("redundant")
    else:
        given = factor.solve if kind == "function" else LinearOperator(K.shape, factor.solve)
    source = K if stored else aslinearoperator(K)
    result = eed_mpi.solve(source, mass=lumped, count=10, preconditioner=given, completeness="probe")
    assert_modes(result, K, lumped, la.eigvalsh(K.toarray(), lumped.toarray())[:10], "user")


def test_a_petsc_matrix_brings_its_near_null_space():
    stiffness, mass, places = solid((40, 3, 3))
    matrix, nodes = as_petsc(stiffness, 3), Rows.even(WORLD, len(places))
    own = places[nodes.start : nodes.stop]
    plain, local = (eed_mpi.solve(matrix, mass=mass, count=6, coordinates=given, **MULTIGRID) for given in (None, own))
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(own.ravel(), bsize=3)))
    informed = eed_mpi.solve(matrix, mass=mass, count=6, **MULTIGRID)
    assert_modes(informed, stiffness, mass, local.eigenvalues)
    assert max(block_steps(informed), block_steps(local)) < 0.8 * block_steps(plain)


USELESS = {
    "identity": lambda block: block,
    "zero": np.zeros_like,
    "nan": lambda block: block * np.nan,
    "noise": lambda block: np.random.default_rng(block.shape[1]).standard_normal(block.shape),
    "lopsided": lambda block: np.roll(block, 1, axis=0),
}


@pytest.mark.parametrize("name", USELESS)
def test_a_useless_preconditioner_is_dropped_within_a_few_steps(name):
    calls, matrix = [], grid(3000)
    result = eed_mpi.solve(matrix, count=6, preconditioner=lambda block: calls.append(1) or USELESS[name](block))
    assert_right(result, matrix, laplace_eigenvalues(3000)[:6])
    assert result.summary["preconditioner"] is None and len(calls) <= 6
    assert "converged too slowly" in result.warnings[0]


def test_a_preconditioner_that_does_not_fit_is_refused():
    with pytest.raises(eed_mpi.OptionError, match="is 5 × 5, but the matrix has 40 rows"):
        eed_mpi.solve("laplace:40", count=2, preconditioner=np.eye(5))
    with pytest.raises(eed_mpi.CallbackError, match="returned the shape"):
        eed_mpi.solve("laplace:40", count=2, preconditioner=lambda block: block[:5])
    with pytest.raises(eed_mpi.OptionError, match="auto, multigrid, none"):
        eed_mpi.solve("laplace:40", count=2, preconditioner="ilu")


@pytest.mark.parametrize(
    ("source", "options", "why"),
    [
        (CUBE, {"count": 3, "largest": True}, "only the low end"),
        (CUBE, {"count": 3, "near": 5}, "only the low end"),
        (CUBE, {"lower": 5, "upper": 5.05}, "lie below the interval"),
        (aslinearoperator(CUBE), {"count": 3}, "needs the entries"),
        (CUBE + sp.diags(1e30 * (np.arange(1331) < 121)), {"count": 3}, "graded"),
    ],
)
def test_multigrid_says_why_it_cannot_serve(source, options, why):
    result = eed_mpi.solve(source, preconditioner="multigrid", **options)
    assert result.complete and result.summary["preconditioner"] is None and why in result.warnings[0]


@pytest.fixture
def costly_factors(monkeypatch):
    """As for a large model."""
    monkeypatch.setattr(preconditioning, "_LEAST_ROWS", 0)
    for name, without_pivoting in (("unpivoted_price", True), ("tree_price", True), ("mumps_price", False)):
        monkeypatch.setattr(
            costs,
            name,
            lambda *_, without_pivoting=without_pivoting: costs.FactorPrice(without_pivoting, 0, 0.2 / WORLD.size, 0),
        )
    monkeypatch.setattr(costs, "_LEAST_FOR_A_PROOF", 0)
    monkeypatch.setattr(costs.Prices, "filter", lambda *_: 1.0)


@needs_mumps
@pytest.mark.parametrize(("poisson", "chosen"), [(0.3, "multigrid"), (0.49999, None)])
def test_auto_takes_multigrid_only_where_it_converges(poisson, chosen, costly_factors, monkeypatch):
    steps, step = [], Lobpcg.step
    monkeypatch.setattr(Lobpcg, "step", lambda *given: steps.append(1) or step(*given))
    stiffness, mass, places = solid((12, 8, 7), poisson=poisson)
    values = eed_mpi.solve(stiffness, mass=mass, count=10, transform="invert").eigenvalues
    assert not steps
    assert_modes(eed_mpi.solve(stiffness, mass=mass, coordinates=places, count=10), stiffness, mass, values, chosen)
    assert chosen or 0 < len(steps) <= 20


def test_krylov_schur_finishes_what_the_block_solver_leaves(monkeypatch):
    step = Lobpcg.step
    monkeypatch.setattr(Lobpcg, "step", lambda solver, deflated, width: len(deflated) or step(solver, deflated, width))
    result = eed_mpi.solve(K, mass=M, coordinates=PLACES, count=30, **MULTIGRID)
    assert_modes(result, K, M, VALUES[:30], None)
    assert "Krylov-Schur finishes" in result.summary["transform_reason"]


def test_a_beam_that_defeats_multigrid_is_still_right():
    stiffness, mass = beam(400)
    result = eed_mpi.solve(stiffness, mass=mass, count=4, preconditioner="multigrid")
    assert result.complete and result.eigenvalues**0.25 == pytest.approx(
        [1.875104, 4.694091, 7.854757, 10.995541], 1e-5
    )


def test_progress_does_not_fall_when_the_count_follows_the_search():
    result = eed_mpi.solve(K, mass=M, count=10, preconditioner="multigrid", progress=(reports := []).append)
    found = [now.found for now in reports]
    assert result.proven and found == sorted(found) and found[-1] == 10


def test_a_stopped_solve_resumes_and_verifies(folder):
    options = {"mass": M, "coordinates": PLACES, "count": 40, "out": folder, "resume": True, **MULTIGRID}
    with pytest.raises(eed_mpi.CallbackError):
        eed_mpi.solve(K, progress=lambda now: 1 / (now.steps - 2), **options)
    resumed = eed_mpi.solve(K, **options)
    assert_modes(resumed, K, M, VALUES[:40])
    assert 16 <= resumed.summary["resumed"] < 40
    assert eed_mpi.verify(folder, K, mass=M, **MULTIGRID).complete
    with pytest.warns(eed_mpi.IncompleteWarning, match="time limit"):
        eed_mpi.solve(K, mass=M, count=40, max_seconds=0, **MULTIGRID)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (PLACES[:-1], "359 nodes, but the matrix has 1,080 rows: 360 nodes of 3 rows each"),
        (PLACES[::2], "180 nodes"),
        (np.where(np.arange(360)[:, None] == 4, np.nan, PLACES), "NaN or infinity in row 5"),
        (PLACES.T, "the shape 3 × 360. Give one row of x, y"),
        (PLACES.ravel(), "the shape 1080"),
        (PLACES.astype(complex), "not real numbers"),
        ("no-such-file.npy", "no file"),
    ],
    ids=range(7),
)
def test_bad_coordinates_are_refused(given, message):
    with pytest.raises(eed_mpi.OptionError, match=message):
        eed_mpi.solve(K, count=1, coordinates=given)


@pytest.mark.parametrize("style", ["npy", "{} {} {}\n", "{},{},{}\r\n", "{};{};{}\n", "{:e}\t{:e}\t{:e}  # a node\n"])
def test_coordinates_come_from_files(style, folder):
    places, path = PLACES / 4 - 1, folder / "places.npy"
    text = "x y z\n" + "".join(style.format(*place) for place in places)
    text = text.replace(".", ",") if ";" in style else text
    on_root(WORLD, lambda: np.save(path, places) if style == "npy" else path.write_text(text, "utf-16"))
    nodes = with_coordinates(eed_mpi.read_matrix(K), path)
    assert nodes.size == 3 and (nodes.places(np.arange(360)) == places).all()


def test_a_stopped_block_solve_goes_on_from_its_checkpoint(folder):
    how = {"mass": M, "coordinates": PLACES, "count": 40, "out": folder, "resume": True, **MULTIGRID}
    with pytest.raises(eed_mpi.CallbackError):
        eed_mpi.solve(K, progress=lambda now: 1 / (now.steps < 2), **how)
    assert_modes(result := eed_mpi.solve(K, **how), K, M, VALUES[:40])
    assert 8 <= result.summary["resumed"] < 40 and eed_mpi.verify(folder, K, mass=M).complete


@pytest.mark.parametrize("seed", range(6))
def test_planted_spectra(seed):
    check_planted(seed, "multigrid", is_complex=seed == 5)
