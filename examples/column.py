"""A steel column from scikit-fem: its frequencies and effective masses, its load factors, and a picture of both.

Usage: python examples/column.py [PICTURE.png]      It needs scikit-fem.
"""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from matplotlib import colormaps
from matplotlib.figure import Figure
from mpi4py import MPI
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from skfem.helpers import dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity

import eed_mpi

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0  # SI units
SIDES, CELLS = (0.08, 0.12, 1.5), (1, 1, 14)
LOAD = 1e6  # newtons, pressing on the top


def assemble() -> tuple[Any, list[Any]]:
    """The basis, and K, M and G. The foot's rows stay in, with 1 on the diagonal, as many programs leave them."""
    mesh = skfem.MeshHex.init_tensor(
        *(np.linspace(0, side, cells + 1) for side, cells in zip(SIDES, CELLS, strict=True))
    )
    basis, stress = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex2()), intorder=4), -LOAD / SIDES[0] / SIDES[1]
    forms = (
        linear_elasticity(*lame_parameters(YOUNG, POISSON)),
        skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)),
        skfem.BilinearForm(lambda u, v, _: stress * dot(grad(u)[:, 2], grad(v)[:, 2])),
    )
    free = sp.diags(1.0 * (basis.doflocs[2] > 0))
    return basis, [free @ form.assemble(basis) @ free + sp.eye(basis.N) - free for form in forms]


def draw(axes: Any, basis: Any, mode: Any) -> None:
    moves = mode[basis.nodal_dofs] / np.linalg.norm(mode[basis.nodal_dofs], axis=0).max()
    points, faces = basis.mesh.p + 0.15 * moves, basis.mesh.facets[:, basis.mesh.boundary_facets()].T
    colours = colormaps["viridis"](np.linalg.norm(moves, axis=0)[faces].mean(axis=1))
    axes.add_collection3d(
        Poly3DCollection(points.T[faces], facecolors=colours, edgecolors="k", linewidths=0.3, clip_on=False)
    )
    axes.set(xlim=(-0.2, 0.3), ylim=(-0.2, 0.3), zlim=(0, SIDES[2]))
    axes.set_box_aspect((1, 1, 3), zoom=1.9)
    axes.view_init(12, -55)
    axes.set_axis_off()


def main() -> None:
    basis, (stiffness, mass, geometric) = assemble()
    how = {"coordinates": basis.doflocs.T[::3], "drop_fixed": True}
    modes = eed_mpi.solve(stiffness, mass=mass, upper=1000, hertz=True, **how)
    factors = eed_mpi.solve(stiffness, buckling=geometric, count=3, **how)
    shapes, buckled = modes.eigenvectors().T, factors.eigenvectors().T
    if MPI.COMM_WORLD.rank == 0:
        print(modes.table(), factors.table(), sep="\n\n")
        shown = [
            (shape, f"Mode {number + 1}\n{modes.frequencies[number]:.1f} Hz") for number, shape in enumerate(shapes[:5])
        ]
        shown.append((buckled[0], f"Buckling\nat {factors.eigenvalues[0] * LOAD / 1e3:,.0f} kN"))
        figure = Figure(figsize=(9, 3.6))
        for place, (shape, title) in enumerate(shown):
            draw(figure.add_axes((place / len(shown), 0.02, 1 / len(shown), 0.8), projection="3d"), basis, shape)
            figure.text((place + 0.5) / len(shown), 0.87, title, ha="center")
        figure.savefig(sys.argv[1] if sys.argv[1:] else "column.png", dpi=110)


if __name__ == "__main__":
    main()
