"""K x = λ M x by each route, through every command, and its bad input."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from pencils import KINDS, assert_right_pencil, check_random_pencil, element_eigenvalues
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator
from spectra import second_difference
from support import HAS_MUMPS, SHARED, needs_shared

import eed_mpi
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD


def elements(side):
    line, mass = second_difference(side), sp.diags([1.0, 4, 1], [-1, 0, 1], (side, side)) / 6
    return (sp.kron(line, mass) + sp.kron(mass, line)).tocsr(), sp.kron(mass, mass).tocsr()


STIFFNESS, CONSISTENT = elements(12)
MASSES = {
    "lumped": sp.diags(np.linspace(0.5, 2, 144)).tocsr(),
    "consistent": CONSISTENT,
    "singular": sp.diags(np.arange(144) % 3 * 1.0).tocsr(),
}


def finite_eigenvalues(stiffness, mass):
    inverses = scipy.linalg.eigh(mass.toarray(), stiffness.toarray(), eigvals_only=True)
    return np.sort(1 / inverses[inverses > 1e-12])


@pytest.mark.parametrize("ends", [(0, 0.06), (0.5, 0.53)], ids=["low", "inside"])
@pytest.mark.parametrize("transform", ["invert", "chebyshev"])
def test_closed_form_by_each_route(transform, ends):
    values = element_eigenvalues(60, 60)
    result = eed_mpi.solve("stiffness:60x60", mass="mass:60x60", lower=ends[0], upper=ends[1], transform=transform)
    assert_right_pencil(result, *elements(60), values[(values >= ends[0]) & (values <= ends[1])], 1e-13)
    assert result.summary["mass"] == "mass:60x60" and result.error_radii.max() < 1e-6


def test_generators_in_one_and_three_dimensions():
    for sizes in ((9,), (4, 3, 5)):
        name = "x".join(map(str, sizes))
        result = eed_mpi.solve(f"stiffness:{name}", mass=f"mass:{name}", upper=np.inf)
        np.testing.assert_allclose(result.eigenvalues, element_eigenvalues(*sizes), atol=1e-12)


@pytest.mark.parametrize("groups", sorted({1, WORLD.size}))
@pytest.mark.parametrize("request_", ["upper", "inside", "near", "largest"])
@pytest.mark.parametrize("kind", MASSES)
def test_every_request_with_every_kind_of_mass(kind, request_, groups):
    values = finite_eigenvalues(STIFFNESS, MASSES[kind])
    first, last = (np.mean(values[place : place + 2]) for place in np.flatnonzero(np.diff(values) > 1e-3)[[9, 20]])
    request, expected = {
        "upper": ({"upper": last}, values[values < last]),
        "inside": ({"lower": first, "upper": last}, values[(values > first) & (values < last)]),
        "near": ({"count": 1, "near": values[30] + 1e-7}, values[30:31]),
        "largest": ({"count": 8, "largest": True}, values[-8:]),
    }[request_]
    result = eed_mpi.solve(STIFFNESS, mass=MASSES[kind], groups=groups, **request)
    assert_right_pencil(result, STIFFNESS, MASSES[kind], expected, 1e-11)
    assert result.summary["below"] in (np.sum(values < expected[0] - 1e-9), None if request_ == "near" else 0)
    if "count" not in request:
        counted = eed_mpi.count(STIFFNESS, mass=MASSES[kind], **request)
        assert abs(counted.count - len(expected)) <= counted.error and (counted.exact or not HAS_MUMPS)


def as_petsc(matrix, shell=False):
    """With nearly all rows on the last rank, so that the layout is the caller's and not ours."""
    own = 144 - 2 * (WORLD.size - 1) if WORLD.rank == WORLD.size - 1 else 2
    block = matrix[2 * WORLD.rank : 2 * WORLD.rank + own]
    csr = (block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data)
    stored = PETSc.Mat().createAIJ(((own, 144), (own, 144)), csr=csr)
    stored.assemble()
    if not shell:
        return stored
    context = type("Shell", (), {"mult": lambda _self, _shell, x, y: stored.mult(x, y)})()
    return PETSc.Mat().createPython(stored.getSizes(), context).setUp()


FORMS = {
    "sparse": lambda matrix: matrix,
    "operator": aslinearoperator,
    "petsc": as_petsc,
    "shell": lambda matrix: as_petsc(matrix, shell=True),
    "read before": eed_mpi.read_matrix,
}


@pytest.mark.parametrize(
    ("first", "second", "kind"),
    [
        ("sparse", "operator", "consistent"),
        ("sparse", "shell", "consistent"),
        ("operator", "sparse", "lumped"),
        ("operator", "operator", "singular"),
        ("petsc", "read before", "singular"),
        ("shell", "shell", "consistent"),
        ("shell", "operator", "lumped"),
        ("read before", "petsc", "consistent"),
    ],
)
def test_mass_takes_every_form_that_the_matrix_does(first, second, kind):
    stiffness = FORMS[first](STIFFNESS)
    result = eed_mpi.solve(stiffness, mass=FORMS[second](MASSES[kind]), count=4)
    assert_right_pencil(result, STIFFNESS, MASSES[kind], finite_eigenvalues(STIFFNESS, MASSES[kind])[:4], 1e-12)
    assert not isinstance(stiffness, PETSc.Mat) or result.row_range == stiffness.getOwnershipRange()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(1000, 1003))
def test_random_pencils_on_these_ranks(seed, kind):
    check_random_pencil(seed, kind)


@pytest.mark.parametrize("seed", [399, 454, 487])
def test_multipliers_are_right_under_a_shift_among_the_pairs(seed):
    check_random_pencil(seed, "constrained")


@pytest.mark.parametrize("kind", MASSES)
def test_stop_resume_verify_and_another_mass(kind, folder):
    mass, options = MASSES[kind], {"upper": 0.9, "out": folder, "resume": True}
    with pytest.raises(eed_mpi.CallbackError):
        eed_mpi.solve(STIFFNESS, mass=mass, batch=3, progress=lambda now: 1 / (now.steps - 2), **options)
    header, *records = (json.loads(line[9:]) for line in (folder / "checkpoint.log").read_text().splitlines())
    saved = sum(len(record.get("checksums", ())) for record in records)
    assert header["format_version"] == 4 and saved >= 4
    for other in (None, mass * 1.001):
        with pytest.raises(eed_mpi.FolderError, match="different matrix or mass matrix"):
            eed_mpi.solve(STIFFNESS, mass=other, **options)
    values = finite_eigenvalues(STIFFNESS, mass)
    assert eed_mpi.solve(STIFFNESS, mass=mass, **options).summary["resumed"] == saved
    assert_right_pencil(stored := eed_mpi.load(folder), STIFFNESS, mass, values[values <= 0.9], 1e-12)
    assert stored.summary["format_version"] == 4 and eed_mpi.verify(folder, STIFFNESS, mass=mass).complete
    for other, message in ((None, "Name it with `mass`"), (mass * 1.001, "different mass matrix")):
        with pytest.raises(eed_mpi.InputError, match=message):
            eed_mpi.verify(folder, STIFFNESS, mass=other)
    spoilt = stored.eigenvectors()
    spoilt[0, 1] += 1e-2  # on a row that the singular M does not see
    WORLD.Barrier()
    on_root(
        WORLD,
        lambda: np.save(folder / "spoilt.npy", spoilt) or (folder / "spoilt.npy").replace(folder / "eigenvectors.npy"),
    )
    assert "residual" in eed_mpi.verify(folder, STIFFNESS, mass=mass).faults[0]


def test_a_stored_pencil_of_format_2_opens(folder):
    on_root(
        WORLD,
        lambda: shutil.copytree(Path(__file__).parents[1] / "fixtures/format-2/pencil", folder, dirs_exist_ok=True),
    )
    resumed = eed_mpi.solve("stiffness:24", mass="mass:24", count=5, out=folder, resume=True)
    np.testing.assert_allclose(resumed.eigenvalues, element_eigenvalues(24)[:5], atol=1e-12)
    assert resumed.summary["resumed"] == 3


def test_hertz_keeps_the_rigid_modes_and_stores_frequencies(folder):
    chain = (second_difference(30) - sp.diags(np.r_[1.0, np.zeros(28), 1])) * (2 * np.pi * 100) ** 2
    expected = 100 * np.sin(np.pi * np.arange(30) / 60) * 2**0.5
    result = eed_mpi.solve(chain, mass=2 * sp.eye(30), lower=0, upper=50, hertz=True, out=folder)
    np.testing.assert_allclose(result.summary["frequencies"], expected[expected <= 50], atol=1e-4)
    table = np.genfromtxt(folder / "eigenvalues.csv", delimiter=",", names=True)
    assert table["frequency"].tolist() == result.frequencies.tolist() == result.summary["frequencies"]
    assert eed_mpi.verify(folder, chain, mass=2 * sp.eye(30)).complete
    nearest = eed_mpi.solve(chain, mass=2 * sp.eye(30), count=1, near=expected[9] + 1, hertz=True)
    assert nearest.frequencies == pytest.approx(expected[9:10])


def free_chain_without_mass():
    """Two free nodes joined by a spring, with no mass, beside a sound model."""
    return sp.block_diag([STIFFNESS, [[1.0, -1], [-1, 1]]]), sp.block_diag([CONSISTENT, np.zeros((2, 2))])


REFUSED = {
    "sizes": (STIFFNESS, sp.eye(143), {}, "sizes differ.*144.*143"),
    "unsymmetric": (STIFFNESS, CONSISTENT + sp.eye(144, k=5), {}, "The mass matrix: .*not symmetric"),
    "negative diagonal": (STIFFNESS, sp.diags(np.r_[np.ones(143), -1]), {}, "indefinite: row 144"),
    "indefinite": (STIFFNESS, STIFFNESS - sp.eye(144), {}, "indefinite"),
    "barely indefinite": (STIFFNESS, second_difference(144) - 5.5e-4 * sp.eye(144), {}, "indefinite"),
    "indefinite operator": (STIFFNESS, aslinearoperator(STIFFNESS - sp.eye(144)), {}, "indefinite"),
    "zero": (STIFFNESS, sp.csr_matrix((144, 144)), {}, "mass matrix is zero"),
    "a mechanism": (*free_chain_without_mass(), {}, "share a null vector.*row 14[56] moves most"),
    "laplacian": (STIFFNESS, CONSISTENT, {"laplacian": True}, "`mass` does not go with laplacian=True"),
    "too many": (STIFFNESS, MASSES["singular"], {"upper": None, "count": 97}, "only 96 eigenvalues are finite"),
    "no inverse": (STIFFNESS, MASSES["singular"], {"transform": "chebyshev"}, "singular"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_pencils(case):
    stiffness, mass, options, message = REFUSED[case]
    with pytest.raises(eed_mpi.InputError, match=message):
        eed_mpi.solve(stiffness, mass=mass, **{"upper": 1, **options})


@needs_shared
@pytest.mark.parametrize(
    "name", ["bcsstk13", "bcsstk26", "ntpoly", "feast1", "tetra", "beam", "calculix", "ansys_rotor"]
)
def test_public_pencils(name, folder):
    expected = json.loads((SHARED / "pencils/expected.json").read_text())[name]
    files = [SHARED / "pencils" / expected[part] for part in ("stiffness", "mass")]
    result = eed_mpi.solve(files[0], mass=files[1], upper=expected["upper"], out=folder)
    width = expected["upper"] - expected["eigenvalues"][0]
    np.testing.assert_allclose(result.eigenvalues, expected["eigenvalues"], rtol=0, atol=1e-7 * width)
    assert (result.proven or not HAS_MUMPS) and result.error_radii.max() <= 1e-5 * width
    vectors, mass = result.eigenvectors(), eed_mpi.read_matrix(files[1], comm=MPI.COMM_SELF).block
    assert np.linalg.norm(vectors.T @ (mass @ vectors) - np.eye(result.count)) <= 5 * np.sqrt(result.count) * 1e-8
    first_labels = {"beam": [(-1, 1), (-1, 2), (1, 1)], "calculix": [(1, 1), (1, 2), (1, 3)]}.get(name)
    assert (result.labels and result.labels[:3]) == first_labels and eed_mpi.load(folder).labels == result.labels
