"""The states near the band centre of a square lattice in a magnetic field: a complex, interior problem.

Usage: python examples/magnetic_lattice.py
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from mpi4py import MPI

import eed_mpi

SIDE, FLUX, REACH = 36, 1 / 3, 1.2  # sites along an edge, flux quanta through a cell, and the energies wanted


def hamiltonian() -> sp.csr_matrix:
    """Hops to the four neighbours, with the field as a phase on those along y. The edges are open."""
    hop, phases = sp.eye(SIDE, k=1), sp.diags(np.exp(2j * np.pi * FLUX * np.arange(SIDE)))
    forward = sp.kron(hop, sp.eye(SIDE)) + sp.kron(phases, hop)
    return -(forward + forward.conj().T).tocsr()


def main() -> None:
    result = eed_mpi.solve(hamiltonian(), lower=-REACH, upper=REACH)
    densities = np.abs(result.eigenvectors().T.reshape(-1, SIDE, SIDE)) ** 2
    on_the_edge = 1 - densities[:, 3:-3, 3:-3].sum(axis=(1, 2))
    if MPI.COMM_WORLD.rank == 0:
        print(f"{result.count} states. The top one has {on_the_edge[-1]:.0%} of its weight on the edge.")
        figure = Figure(figsize=(9, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        dots = left.scatter(np.arange(1, result.count + 1), result.eigenvalues, c=on_the_edge, s=8)
        left.set(xlabel="number", ylabel="energy", title="The central band, and edge states in its gaps")
        figure.colorbar(dots, label="weight on the edge")
        right.imshow(densities[-1], cmap="magma")
        right.set(title=f"|ψ|² at energy {result.eigenvalues[-1]:.3f}")
        figure.savefig("magnetic_lattice.png", dpi=110)


if __name__ == "__main__":
    main()
