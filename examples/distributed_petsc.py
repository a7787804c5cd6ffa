"""The modes of an L-shaped drum, from a PETSc matrix of which each rank assembles only its own rows.

Usage: mpirun -n 2 python examples/distributed_petsc.py
"""

import eed_mpi  # first, since it finds a distribution's petsc4py

# isort: split
import numpy as np
from matplotlib.figure import Figure
from petsc4py import PETSc

CELLS = 40  # along each of the three unit squares
X, Y = np.meshgrid(*[np.arange(-CELLS, CELLS + 1)] * 2)
INSIDE = (np.maximum(abs(X), abs(Y)) < CELLS) & ((X < 0) | (Y < 0))


def assemble() -> PETSc.Mat:
    """Five-point differences. A neighbour on the rim has the number −1, which PETSc skips."""
    points, numbers = np.argwhere(INSIDE), np.full(INSIDE.shape, -1, PETSc.IntType)
    numbers[INSIDE] = np.arange(len(points))
    matrix = PETSc.Mat().createAIJ(len(points), nnz=(5, 4))
    for row in range(*matrix.getOwnershipRange()):
        i, j = points[row]
        columns = numbers[[i, i - 1, i + 1, i, i], [j, j, j, j - 1, j + 1]]
        matrix.setValues(row, columns, CELLS**2 * np.array([4.0, -1, -1, -1, -1]))
    matrix.assemble()
    return matrix


def main() -> None:
    matrix = assemble()
    result = eed_mpi.solve(matrix, upper=43)

    # The local rows have the matrix's own layout, so they go straight into its vectors.
    mode, residual = matrix.createVecs()
    mode.array[:] = result.local_eigenvectors[:, 0]
    matrix.mult(mode, residual)
    residual.axpy(-result.eigenvalues[0], mode)
    PETSc.Sys.Print(f"{result.table()}\nPETSc finds a first residual of {residual.norm():.0e}.")

    modes = result.eigenvectors()
    if matrix.comm.rank == 0:
        figure = Figure(figsize=(9, 6), layout="constrained")
        for axes, value, vector in zip(figure.subplots(2, 3).flat, result.eigenvalues, modes.T, strict=True):
            heights = np.full(INSIDE.shape, np.nan)
            heights[INSIDE] = vector / np.abs(vector).max()
            axes.imshow(heights, cmap="coolwarm", vmin=-1, vmax=1)
            axes.set(title=f"λ = {value:.2f}", xticks=[], yticks=[], frame_on=False)
        figure.savefig("distributed_petsc.png", dpi=110)


if __name__ == "__main__":
    main()
