"""An order of the rows that suits a long, thin model."""

from typing import Any

import numpy as np

from eed_mpi.matrices.rows import Indices

_LEAST_BAND = 1e5  # entries of a factor, below which no ordering saves time
_BAND_ADVANTAGE = 0.8  # a band has narrow supernodes, so each entry costs more


def band_order(block: Any, entries: float) -> Indices | None:
    """The order of a band, if that fills less than these entries, as for a beam or a tower."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if entries < _LEAST_BAND:
        return None
    order = reverse_cuthill_mckee(block, symmetric_mode=True)
    places, filled = np.empty_like(order), np.diff(block.indptr) > 0
    places[order] = np.arange(len(order))
    reaches = places[filled] - np.minimum.reduceat(places.take(block.indices), block.indptr[:-1][filled])
    return order if np.maximum(reaches, 0).sum() + len(order) < _BAND_ADVANTAGE * entries else None
