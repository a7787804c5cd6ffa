"""The bands of a two-dimensional crystal along a path of wave vectors. Each solve starts from the one before.

Usage: python examples/band_structure.py
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from mpi4py import MPI

import eed_mpi

POINTS, BANDS, STEPS = 24, 8, 16  # grid points along the unit cell, bands to find, and wave vectors on each leg
CORNERS = {"Γ": (0, 0), "X": (np.pi, 0), "M": (np.pi, np.pi), "Γ ": (0, 0)}


def hamiltonian(wave_vector: np.ndarray) -> sp.csr_matrix:
    """−∇²/2 and a round well, acting on the periodic part of a Bloch wave."""
    ring = sp.eye(POINTS, k=1) + sp.eye(POINTS, k=1 - POINTS)
    hops = [np.exp(1j * part / POINTS) * ring for part in wave_vector]
    kinetic = sp.kronsum(*(POINTS**2 * (sp.eye(POINTS) - (hop + hop.conj().T) / 2) for hop in hops))
    x, y = (np.indices((POINTS, POINTS)) + 0.5) / POINTS - 0.5
    return (kinetic - sp.diags(30 * np.exp(-(x**2 + y**2) / 0.05).ravel())).tocsr()


def follow_bands(path: np.ndarray) -> list[list[tuple[int, float]]]:
    """The steps and energies of each band. A band keeps its identity where it crosses another."""
    bands, earlier, alive = [], None, []
    for step, wave_vector in enumerate(path):
        result = eed_mpi.solve(hamiltonian(wave_vector), count=BANDS, start=earlier)
        continued = result.match(earlier)[0] if earlier else [-1] * BANDS
        alive = [alive[index] if index >= 0 else [] for index in continued]
        bands += [band for band in alive if not band]
        for band, energy in zip(alive, result.eigenvalues, strict=True):
            band.append((step, energy))
        earlier = result
    return bands


def main() -> None:
    corners, ticks = np.array(list(CORNERS.values())), STEPS * np.arange(len(CORNERS))
    bands = follow_bands(np.transpose([np.interp(np.arange(ticks[-1] + 1), ticks, part) for part in corners.T]))
    if MPI.COMM_WORLD.rank == 0:
        lowest = [energy for _, energy in bands[0]]
        print(f"The lowest band runs from {min(lowest):.6f} to {max(lowest):.6f}.")
        axes = Figure(figsize=(6, 4.5), layout="constrained").subplots()
        for band in bands:
            axes.plot(*np.transpose(band), marker=".", markersize=3)
        axes.set_xticks(ticks, list(CORNERS))
        axes.set(xlim=ticks[[0, -1]], ylabel="energy", title="Bands, followed through their crossings")
        axes.grid(axis="x")
        axes.figure.savefig("band_structure.png", dpi=110)


if __name__ == "__main__":
    main()
