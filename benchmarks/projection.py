"""Carries the cost model to many ranks, with and without partitions and groups. Nothing here is measured."""

import math

import numpy as np
from measure import print_header, print_row

from eed_mpi.planning import costs, filters
from eed_mpi.planning.preconditioning import block_width
from eed_mpi.planning.spectrum import Spectrum

SIDE, PAIRS = 400, 2000  # a cubic Laplacian, and its lowest pairs
MEMORY, NETWORK = 22e9, 5e9  # bytes a second, for each rank
MESSAGE, REDUCTION = 2e-6, 20e-6  # seconds
WINDOWS = 10
SOLID_ROWS, SOLID_MODES = 100_000_000, 20
PRODUCTS_A_LEVEL, BLOCK_COLLECTIVES, PROBE_STEPS = 11, 20, 30  # in a block step, and the steps of a probe
BYTES_PER_ROW = {"slabs": 24, "partition": 24 + 7 * 4}  # a partition's ragged rows need their indices


def cube_spectrum() -> Spectrum:
    """The low end in closed form."""
    line = 4 * np.sin(np.pi * np.arange(1, 41) / (2 * SIDE + 2)) ** 2
    nodes = np.sort(line[:, None, None] + line[:, None] + line, axis=None)[: 4 * PAIRS]
    return Spectrum(nodes, np.ones(len(nodes)), 0 * nodes, 0.0, 12.0, 12.0, 0.0, 12.0)


def halo_seconds(rows: int, layout: str) -> float:
    """For one product. A part is taken as a cube with a third more surface, and 12 neighbours."""
    entries, neighbours = (2 * min(rows, SIDE**2), 2) if layout == "slabs" else (8 * rows ** (2 / 3), 12)
    return 2 * neighbours * MESSAGE + 8 * entries / NETWORK


def window_seconds(ranks: int, layout: str, number: int) -> tuple[float, float]:
    """In all and in messages, for the filter that the planner would design."""
    spectrum, rows, pairs = cube_spectrum(), SIDE**3 // ranks, PAIRS / WINDOWS
    halo = halo_seconds(rows, layout)
    prices = costs.Prices(SIDE**3, rows, BYTES_PER_ROW[layout] * rows / MEMORY + halo)
    lower, upper = (spectrum.value_at(pairs * end) for end in (number, number + 1))
    ends, design_for = ((lower, upper), filters.band_filter) if number else ((upper,), filters.edge_filter)
    design = design_for(spectrum, prices, *ends, pairs, 1e6)
    steps, reductions = design.rate.steps(pairs), (2 + math.ceil(pairs / 4 / 8)) * REDUCTION
    return design.cost + steps * reductions, steps * (design.degree * halo + reductions)


def multigrid_seconds(ranks: int) -> tuple[float, float]:
    """In all and in messages. Each level has a fourteenth of the rows of the one before."""
    rows, width = SOLID_ROWS // ranks, block_width(SOLID_MODES)
    prices = costs.Prices(SOLID_ROWS, rows, 0.0, cycle=lambda: costs.multigrid_cycle(rows, 81 * rows, 3))
    levels = [rows / 14**level for level in range(math.ceil(math.log(SOLID_ROWS / 600, 14)))]

    def step(columns: int) -> float:
        halos = (24 * MESSAGE + 4 * columns * 12 * max(part, 6) ** (2 / 3) / NETWORK for part in levels)
        return PRODUCTS_A_LEVEL * sum(halos) + BLOCK_COLLECTIVES * REDUCTION

    messages = costs.block_columns(SOLID_MODES) / width * step(width) + PROBE_STEPS * step(8)
    return costs.multigrid_setup(rows, 81 * rows) + prices.block_solve(SOLID_MODES, width) + messages, messages


def main() -> None:
    print_header("Ranks", "rows a rank", "multigrid solve, s", "of that in messages")
    for ranks in (100, 1000, 10_000):
        seconds, messages = multigrid_seconds(ranks)
        print_row(f"{ranks:,}", f"{SOLID_ROWS // ranks:,}", seconds, f"{messages / seconds:.0%}")
    print_header("Ranks", "rows shared out as", "groups", "rows a rank", "solve, s", "of that in messages")
    for ranks in (100, 1000):
        for layout, groups in (("slabs", 1), ("partition", 1), ("partition", WINDOWS)):
            windows = np.array([window_seconds(ranks // groups, layout, number) for number in range(WINDOWS)])
            seconds, messages = max(windows.reshape(groups, -1, 2).sum(axis=1).tolist())
            gram = costs.Prices(SIDE**3, SIDE**3 // ranks, 0.0).gram(PAIRS)
            hand_in = (groups > 1) * 3 * 8 * SIDE**3 * PAIRS / ranks / NETWORK
            total = seconds + gram + hand_in
            print_row(
                ranks, layout, groups, f"{SIDE**3 * groups // ranks:,}", f"{total:,.0f}", f"{messages / total:.0%}"
            )


if __name__ == "__main__":
    main()
