"""A count that ends inside a tight cluster, beside the count that takes all of it."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from measure import print_header, print_row
from scipy.sparse.linalg import aslinearoperator

import eed_mpi


def communities(count: int = 40, size: int = 300, links: int = 12_000) -> Any:
    """The normalized Laplacian of connected random graphs, joined by edges of weight 1e-9 to 1e-6."""
    random, n = np.random.default_rng(0), count * size
    nodes, ring = np.repeat(np.arange(n), 5), np.arange(n)
    first = np.r_[nodes, ring, random.integers(0, n, links)]
    partners = np.r_[random.integers(0, size, len(nodes)), (ring + 1) % size]
    second = np.r_[first[:-links] // size * size + partners, random.integers(0, n, links)]
    weights = sp.csr_matrix((np.r_[np.ones(6 * n), 10 ** random.uniform(-9, -6, links)], (first, second)), (n, n))
    scaling = sp.diags(np.asarray((weights + weights.T).sum(axis=1)).ravel() ** -0.5)
    return sp.eye(n) - scaling @ (weights + weights.T) @ scaling


def zero_modes(n: int = 600, nullity: int = 189) -> Any:
    root = np.random.default_rng(0).standard_normal((n, n - nullity))
    return aslinearoperator(root @ root.T)


def main() -> None:
    warnings.simplefilter("ignore", eed_mpi.IncompleteWarning)
    print_header("Problem", "request", "status", "seconds", "products", "× the whole cluster's seconds")
    for name, matrix, requests in (
        ("40 communities", communities(), ({"count": 40}, {"count": 3}, {"count": 3, "max_seconds": 1})),
        ("an operator with 189 zero modes", zero_modes(), ({"count": 189}, {"count": 21})),
    ):
        summaries = [eed_mpi.solve(matrix, **request).summary for request in requests]
        for request, summary in zip(requests, summaries, strict=True):
            seconds, asked = summary["seconds"]["solve"], ", ".join(f"{key}={value}" for key, value in request.items())
            print_row(
                name,
                f"`{asked}`",
                summary["status"],
                seconds,
                summary["matvecs"],
                seconds / summaries[0]["seconds"]["solve"],
            )


if __name__ == "__main__":
    main()
