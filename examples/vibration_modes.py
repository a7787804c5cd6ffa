"""The vibration modes of a free steel bar: six rigid-body modes, and then the elastic ones.

Usage: python examples/vibration_modes.py [PICTURE.png]      It needs scikit-fem.
"""

import sys
from typing import Any

import numpy as np
import skfem
from matplotlib.figure import Figure
from mpi4py import MPI
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import eed_mpi

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0  # SI units
LENGTHS = (1.0, 0.08, 0.05)


def assemble(cells: tuple[int, int, int], element: Any) -> tuple[Any, Any, Any]:
    """The basis, K and M."""
    mesh = skfem.MeshHex.init_tensor(
        *(np.linspace(0, side, count + 1) for side, count in zip(LENGTHS, cells, strict=True))
    )
    basis = skfem.Basis(mesh, skfem.ElementVector(element))
    stiffness = linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)
    return basis, stiffness, skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)


def draw(basis: Any, mode: Any, title: str, path: str) -> None:
    from matplotlib import colormaps
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    moves = mode[basis.nodal_dofs] / np.abs(mode).max()
    points, faces = basis.mesh.p + 0.08 * moves, basis.mesh.facets[:, basis.mesh.boundary_facets()].T
    colours = colormaps["viridis"](np.linalg.norm(moves, axis=0)[faces].mean(axis=1))
    axes = Figure(figsize=(8, 4), layout="constrained").add_subplot(projection="3d")
    axes.add_collection3d(
        Poly3DCollection(points.T[faces], facecolors=colours, edgecolors="black", linewidths=0.3, clip_on=False)
    )
    axes.set(title=title, **{f"{name}lim": (row.min(), row.max()) for name, row in zip("xyz", points, strict=True)})
    axes.set_box_aspect(np.ptp(points, axis=1), zoom=1.6)
    axes.set_axis_off()
    axes.figure.savefig(path, dpi=110)


def main() -> None:
    basis, stiffness, mass = assemble((12, 1, 1), skfem.ElementHex2())
    result = eed_mpi.solve(stiffness, mass=mass, upper=1200, hertz=True)
    modes, rigid = result.eigenvectors(), int(np.sum(np.abs(result.frequencies) < 1))
    if MPI.COMM_WORLD.rank == 0:
        print(f"{rigid} rigid-body modes. The elastic ones, in hertz:", *result.frequencies[rigid:].round(1))
        title = f"The first elastic mode, at {result.frequencies[rigid]:.0f} Hz"
        draw(basis, modes[:, rigid], title, sys.argv[1] if sys.argv[1:] else "vibration_modes.png")


if __name__ == "__main__":
    main()
