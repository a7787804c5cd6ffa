"""Spectral clustering from an edge list. The gap in the spectrum tells how many communities there are.

Usage: python examples/spectral_clustering.py [EDGES.csv]      Without a file, it writes a graph of its own.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.cluster.hierarchy import fcluster, linkage

import eed_mpi


def write_communities(path: Path, sizes: tuple[int, ...] = (60, 90, 120, 150)) -> None:
    """Each person knows a fifth of their own community, and hardly anyone else."""
    community = np.repeat(np.arange(len(sizes)), sizes)
    chance = np.where(community[:, None] == community, 0.2, 0.003)
    edges = np.argwhere(np.triu(np.random.default_rng(0).random(chance.shape) < chance, 1))
    path.write_text("source,target\n" + "".join(f"person{first},person{second}\n" for first, second in edges))


def main() -> None:
    leads, edges = MPI.COMM_WORLD.rank == 0, Path(sys.argv[1] if sys.argv[1:] else "communities.csv")
    if leads and not sys.argv[1:]:
        write_communities(edges)
    result = eed_mpi.solve(edges, laplacian=True, normalized=True, count=12)
    count = 1 + int(np.argmax(np.diff(result.eigenvalues)))
    points = result.eigenvectors()[:, :count]
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    communities = fcluster(linkage(points, "ward"), count, "maxclust")
    if leads:
        print(f"{count} communities, of sizes:", *sorted(np.bincount(communities)[1:]))
        figure = Figure(figsize=(9, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(np.arange(1, result.count + 1), result.eigenvalues, "o")
        left.set(xlabel="number", ylabel="eigenvalue", title=f"A gap after {count} eigenvalues")
        right.scatter(*points[:, -2:].T, c=communities, s=10, cmap="tab10", vmin=1, vmax=10)
        right.set(title="The nodes, placed by two eigenvectors")
        figure.savefig("spectral_clustering.png", dpi=110)


if __name__ == "__main__":
    main()
