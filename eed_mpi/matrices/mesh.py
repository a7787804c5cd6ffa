"""What the pattern of a problem's matrix tells of the mesh behind it."""

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.nodes import size_from_pattern
from eed_mpi.matrices.rows import runs
from eed_mpi.runtime.turns import cached_property

_SAMPLES = 5
_FASTEST_GROWTH = 14  # of the nodes within four steps over those within two; a solid has about 6, a random graph 100
_MOST_UNEVEN = 4  # the mean square of the rows' lengths over their squared mean
_LARGEST_NEIGHBOURHOOD = 30_000  # nodes


class Mesh:
    """Nothing is measured until it is asked for, and then that is collective."""

    def __init__(self, matrix: Matrix | MatrixFree, given: Matrix | MatrixFree) -> None:
        """`given` is the matrix as the user gave it, before it was partitioned or made real."""
        self._matrix, self._given = matrix, given

    @cached_property
    def node_size(self) -> int:
        """The adjacent rows of a node. It is 1 where a rank's share ends within a node."""
        given, rows = self._given, self._matrix.rows
        size = given.nodes.size or (size_from_pattern(given.block, given.rows) if isinstance(given, Matrix) else 1)
        copies = rows.n // given.rows.n
        return copies if (rows.offsets % (size * copies)).any() else size * copies

    def _growth(self, first: int) -> float:
        assert isinstance(self._matrix, Matrix)
        block, rows, size = self._matrix.block, self._matrix.rows, self.node_size
        reached, counts = np.array([first]), []
        for _ in range(4):
            starts, stops = block.indptr[size * reached], block.indptr[size * reached + 1]
            nodes = (block.indices[runs(starts, stops - starts)] - rows.start) // size
            reached = np.union1d(reached, nodes[(nodes >= 0) & (nodes < rows.size // size)])
            if len(reached) > _LARGEST_NEIGHBOURHOOD:
                return np.inf
            counts.append(len(reached))
        return counts[3] / counts[1]

    @cached_property
    def is_local(self) -> bool:
        """Whether neighbourhoods grow as in a mesh. With hubs or random edges, smoothed coarse levels are dense."""
        assert isinstance(self._matrix, Matrix)
        rows, lengths = self._matrix.rows, np.diff(self._matrix.block.indptr).astype(float)
        nodes = rows.size // self.node_size
        growths = list(map(self._growth, np.random.default_rng(0).integers(0, nodes, _SAMPLES))) if nodes else []
        is_even = rows.dot(lengths, lengths) * rows.n <= _MOST_UNEVEN * self._matrix.nnz**2
        return (
            rows.agreed(is_even) and float(np.median(np.concatenate(rows.comm.allgather(growths)))) <= _FASTEST_GROWTH
        )
