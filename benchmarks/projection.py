"""Carries the cost model to many ranks. Nothing here is measured."""

import math

from measure import print_header, print_row

from eed_mpi.planning import costs

SIDE, PAIRS, DEGREE, RATE = 400, 232, 220, costs.Rate.of_growth(8.0)  # a cubic Laplacian
MEMORY, NETWORK = 22e9, 5e9  # bytes a second, for each rank
MESSAGE, REDUCTION = 2e-6, 20e-6  # seconds


def main() -> None:
    print_header("Ranks", "rows a rank", "products, ms", "halo, ms", "dense, ms", "reductions, ms", "solve, s")
    for ranks in (10, 100, 1000):
        rows = SIDE**3 // ranks
        products = DEGREE * 24 * rows / MEMORY
        halo = DEGREE * (4 * MESSAGE + 8 * 2 * min(rows, SIDE**2) / NETWORK)
        dense = 8 * rows * RATE.dense_vectors(PAIRS) / MEMORY
        reductions = (2 + math.ceil(PAIRS / 4 / 8)) * REDUCTION  # V̂ averages a quarter of the pairs, in panels of 8
        parts = (products, halo, dense, reductions)
        total = round(RATE.steps(PAIRS) * sum(parts))
        print_row(ranks, f"{rows:,}", *(f"{1e3 * part:,.1f}" for part in parts), total)


if __name__ == "__main__":
    main()
