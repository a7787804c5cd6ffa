"""The modes of a clamped steel bar from DOLFINx, handed back to it as functions. It runs on any number of ranks.

Usage: mpirun -n 2 python examples/dolfinx_modes.py      It needs DOLFINx; docs/install.md has the recipe.
"""

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI

import eed_mpi

LAME, SHEAR, DENSITY = 121e9, 80.8e9, 7850.0  # SI units

bar = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1.0, 0.06, 0.04]], [20, 2, 2], mesh.CellType.hexahedron)
space = fem.functionspace(bar, ("Lagrange", 2, (3,)))
clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
energy = LAME * ufl.div(u) * ufl.div(v) + 2 * SHEAR * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
K, M = (assemble_matrix(fem.form(form * ufl.dx), bcs=[clamp]) for form in (energy, DENSITY * ufl.inner(u, v)))
K.assemble()
M.assemble()

own_nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
result = eed_mpi.solve(K, mass=M, count=6, hertz=True, drop_fixed=True, coordinates=own_nodes)
if MPI.COMM_WORLD.rank == 0:
    print(result.table())

mode = fem.Function(space, name="mode")
with io.VTKFile(bar.comm, "dolfinx_modes.pvd", "w") as file:
    for frequency, vector in zip(result.frequencies, result.petsc_vectors(), strict=True):
        vector.copy(mode.x.petsc_vec)
        mode.x.scatter_forward()
        file.write_function(mode, frequency)
