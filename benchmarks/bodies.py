"""Finite-element models and a graph, stored as files for the solvers to read."""

import runpy
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from problems import MATRICES
from scipy.sparse.csgraph import laplacian
from scipy.spatial import cKDTree

Parts = tuple[Any, Any, Any]  # K, M or None, and the nodes' coordinates, a deck or None


@dataclass(frozen=True)
class Model:
    stiffness: str
    mass: str | None
    coordinates: str | None
    rows: int
    start: str | None = None

    def arguments(self, count: int, *flags: str, placed: bool = True) -> list[str]:
        given = {"--mass": self.mass, "--coordinates": placed and self.coordinates, "--count": str(count)}
        return [self.stiffness, *(word for pair in given.items() if pair[1] for word in pair), *flags]


def drilled(*cells: int, **how: Any) -> Parts:
    """A block of two materials with a hole, on an uneven mesh of hexahedra. Its builder lies beside the matrices."""
    return runpy.run_path(str(MATRICES.parent / "trials" / "solid.py"))["block"](cells, **how)


def hull(*cells: int, **how: bool) -> Parts:
    """A ship's, of flat shells. A lumped mass has no rotary inertia. Its builder lies beside the matrices."""
    return *runpy.run_path(str(MATRICES.parent / "trials" / "shell.py"))["hull"](cells, **how)[:2], None


def cylinder(*deck: Any) -> Parts:
    """A stiffened one, as CalculiX exports it. Its deck lies beside the matrices."""
    import eed_mpi

    stem = runpy.run_path(str(MATRICES.parent / "calculix" / "export.py"))["export"]("cylinder", *deck)
    return *(eed_mpi.read_matrix(f"{stem}.{kind}").block for kind in ("sti", "mas")), Path(f"{stem}_ccx.inp")


def generated(name: str) -> Parts:
    import eed_mpi

    return eed_mpi.read_matrix(name).block, None, None


def tetrahedra(*cells: int, quadratic: bool = False, poisson: float = 0.3, fixing: str = "removed") -> Parts:
    """An L-shaped bracket. Its fixed rows are `removed`, left in as `massless`, or held by a `penalty`."""
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, size, size + 1) ** 1.1 for size in cells))
    centres = mesh.p[:, mesh.t].mean(axis=1) / mesh.p.max(axis=1)[:, None]
    mesh = mesh.remove_elements(np.flatnonzero((centres[0] > 0.4) & (centres[1] > 0.5)))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2() if quadratic else skfem.ElementTetP1()))
    stiffness = linear_elasticity(*lame_parameters(1.0, poisson)).assemble(basis)
    mass, places = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis), basis.doflocs.T
    is_free = places[:, 0] > 0
    free, fixed = sp.diags(1.0 * is_free), sp.diags(1.0 * ~is_free)
    if fixing == "removed":
        return stiffness[is_free][:, is_free], mass[is_free][:, is_free], places[is_free][::3]
    if fixing == "penalty":
        return stiffness + 1e20 * fixed, mass, places[::3]
    return free @ stiffness @ free + fixed, free @ mass @ free, places[::3]


def stokes(*cells: int) -> Parts:
    """Taylor-Hood elements in a box with one open side. The pressures are multipliers, and have no mass."""
    import skfem
    from skfem.helpers import dot
    from skfem.models.general import divergence
    from skfem.models.poisson import vector_laplace

    shape, quadratic, linear = {
        2: (skfem.MeshTri, skfem.ElementTriP2, skfem.ElementTriP1),
        3: (skfem.MeshTet, skfem.ElementTetP2, skfem.ElementTetP1),
    }[len(cells)]
    mesh = shape.init_tensor(*(np.linspace(0, size, size + 1) for size in cells))
    flow = skfem.Basis(mesh, skfem.ElementVector(quadratic()))
    free = flow.complement_dofs(flow.get_dofs(mesh.facets_satisfying(lambda x: x[0] > 0, boundaries_only=True)))
    constraints = divergence.assemble(flow, flow.with_element(linear()))[:, free]
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(flow)[free][:, free]
    stiffness = sp.bmat([[vector_laplace.assemble(flow)[free][:, free], constraints.T], [constraints, None]])
    return stiffness, sp.block_diag([mass, sp.csr_matrix((constraints.shape[0],) * 2)]), None


def shuffled(build: Callable[[], Parts]) -> Parts:
    stiffness, mass, places = build()
    nodes = np.random.default_rng(0).permutation(len(places))
    rows = (3 * nodes[:, None] + np.arange(3)).ravel()
    return stiffness[rows][:, rows], mass[rows][:, rows], places[nodes]


def indefinite(build: Callable[[], Parts]) -> Parts:
    """As under a load beyond buckling."""
    stiffness, mass, places = build()
    return stiffness - 0.002 * mass, mass, places


def neighbours(points: int) -> Parts:
    """The Laplacian of random points in a cube, each joined to its ten nearest."""
    places = np.random.default_rng(0).random((points, 3))
    nearest = cKDTree(places).query(places, 11)[1][:, 1:].ravel()
    edges = sp.csr_matrix((np.ones(len(nearest)), (np.repeat(np.arange(points), 10), nearest)), (points, points))
    return laplacian(edges.maximum(edges.T)), None, None


BUILDERS: dict[str, Callable[[], Parts]] = {
    "hexahedra, small": partial(drilled, 20, 14, 12),
    "hexahedra": partial(drilled, 28, 20, 18),
    "hexahedra, large": partial(drilled, 44, 30, 28),
    "hexahedra, very large": partial(drilled, 64, 44, 42),
    "free hexahedra": partial(drilled, 28, 20, 18, clamped=False),
    "thin plate": partial(drilled, 110, 80, 2),
    "scalar": partial(drilled, 80, 60, 56, elastic=False),
    "tetrahedra": partial(tetrahedra, 32, 20, 12),
    "massless fixed rows": partial(tetrahedra, 48, 12, 10, fixing="massless"),
    "quadratic tetrahedra": partial(tetrahedra, 16, 6, 5, quadratic=True),
    "shuffled tetrahedra, large": partial(shuffled, partial(tetrahedra, 60, 36, 26)),
    "Poisson's ratio 0.4999": partial(tetrahedra, 60, 36, 26, poisson=0.4999),
    "penalties": partial(tetrahedra, 60, 36, 26, fixing="penalty"),
    "indefinite": partial(indefinite, partial(drilled, 44, 30, 28)),
    "Stokes, small": partial(stokes, 13, 12),
    "Stokes": partial(stokes, 38, 36),
    "Stokes, 3D": partial(stokes, 10, 9, 8),
    "nearest neighbours": partial(neighbours, 400_000),
    "graph": partial(neighbours, 40_000),
    "hull": partial(hull, 80, 24, 20),
    "hull, lumped": partial(hull, 80, 24, 20, lumped=True),
    "hull, clamped": partial(hull, 80, 24, 20, clamped=True),
    "hull, very large": partial(hull, 300, 96, 80),
    "cylinder": partial(cylinder, "S8R", 48, 28, "free", 20),
    "cylinder, clamped": partial(cylinder, "S8R", 48, 28, "clamped", 20),
    "cylinder, four-node shells": partial(cylinder, "S4", 96, 56, "free", 20),
    "Hamiltonian": partial(generated, "hamiltonian:16"),
}


@cache
def _scratch() -> Any:
    return tempfile.TemporaryDirectory()


def _store(name: str, stem: str) -> None:
    stiffness, mass, places = BUILDERS[name]()
    for suffix, matrix in (("K", stiffness), ("M", mass)):
        if matrix is not None:
            sp.save_npz(
                f"{stem}{suffix}.npz", sp.csr_matrix((matrix + matrix.T) / 2).sorted_indices(), compressed=False
            )
    if isinstance(places, Path):
        shutil.copyfile(places, f"{stem}deck.inp")
    elif places is not None:
        np.save(f"{stem}xyz.npy", places)


@cache
def model(name: str) -> Model:
    """Built by another process, whose memory would otherwise count as that of every solver started from here."""
    stem = f"{_scratch().name}/{list(BUILDERS).index(name)}_"
    subprocess.run([sys.executable, __file__, name, stem], check=True)
    files = [path if Path(path := stem + end).exists() else None for end in ("K.npz", "M.npz", "xyz.npy")]
    return Model(f"{stem}K.npz", *files[1:], int(np.load(f"{stem}K.npz")["shape"][0]))


if __name__ == "__main__":
    _store(*sys.argv[1:])
