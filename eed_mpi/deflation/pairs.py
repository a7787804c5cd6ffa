"""What every rank knows of the pairs: their values and the small matrices of inner products. Plain NumPy.

For a complex problem, read ᵀ as the conjugate transpose.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.planning.outcomes import Ending

_COLUMNS = 256  # handled at once, so that no temporary is count × count


@dataclass(frozen=True)
class Candidates:
    """Candidates W, measured against A and against V = [V̂, W]."""

    values: Floats = field(default_factory=lambda: np.empty(0))  # Rayleigh quotients
    residuals: Floats = field(default_factory=lambda: np.empty(0))  # norms of the columns of R = AW − WΛ
    gram: Floats = field(default_factory=lambda: np.empty((0, 0)))  # VᵀW
    projected: Floats = field(default_factory=lambda: np.empty((0, 0)))  # VᵀR
    ending: Ending = Ending.CONVERGED
    errors: Floats = field(default_factory=lambda: np.empty(0))  # the residuals, or a tighter bound from the inverse
    rounding: Floats = field(default_factory=lambda: np.empty(0))  # what rounding may add to each of those
    own_errors: Floats = field(default_factory=lambda: np.empty(0))  # tested in place of residuals on a graded matrix
    overlap_noise: Floats | float = 0.0  # the rounding in each column of `gram`


@dataclass(frozen=True)
class AcceptedPairs:
    """Candidates in the order of their deflation."""

    values: Floats = field(default_factory=lambda: np.empty(0))
    residuals: Floats = field(default_factory=lambda: np.empty(0))
    gram: Floats = field(default_factory=lambda: np.empty((0, 0)))  # G = V̂ᵀV̂
    projected: Floats | None = field(default_factory=lambda: np.empty((0, 0)))  # V̂ᵀR; None if too costly to form

    def __len__(self) -> int:
        return len(self.values)

    def overlaps(self) -> Floats:
        """For each pair, what it adds to ω²."""
        squares = np.abs(self.gram.diagonal() - 1) ** 2
        for start in range(0, len(self), _COLUMNS):
            part = slice(start, start + _COLUMNS)
            squares[part] += 2 * np.sum(np.abs(np.triu(self.gram[: part.stop, part], 1 - start)) ** 2, axis=0)
        return squares

    @cached_property
    def omega(self) -> float:
        """The loss of orthogonality, ‖G − I‖_F."""
        return float(np.sqrt(self.overlaps().sum()))

    def subset(self, kept: Indices) -> "AcceptedPairs":
        if np.array_equal(kept, np.arange(len(self))):
            return self
        square = np.ix_(kept, kept)
        projected = None if self.projected is None else self.projected[square]
        return AcceptedPairs(self.values[kept], self.residuals[kept], self.gram[square], projected)

    def extended(self, pairs: Candidates, accepted: Indices) -> "AcceptedPairs":
        if not len(accepted):
            return self
        old = len(self)
        new = np.append(np.arange(old), old + accepted)[:, None], accepted
        values = np.append(self.values, pairs.values[accepted])
        residuals = np.append(self.residuals, pairs.residuals[accepted])
        gram = np.empty((len(values), len(values)), pairs.gram.dtype)
        gram[:old, :old], gram[:, old:] = self.gram, pairs.gram[new]
        gram[old:, :old] = gram[:old, old:].conj().T
        if self.projected is None:
            return AcceptedPairs(values, residuals, gram, None)
        projected = np.empty_like(gram)
        projected[:old, :old], projected[:, old:] = self.projected, pairs.projected[new]
        # A's symmetry gives the rest: V̂ᵀR − RᵀV̂ = ΛG − GΛ.
        projected[old:, :old] = projected[:old, old:].conj().T + (values[old:, None] - values[:old]) * gram[old:, :old]
        return AcceptedPairs(values, residuals, gram, projected)

    def deflated_residuals(self, mu: float, first: int = 0) -> Floats:
        """‖Â_j v − λv‖₂ for the pairs from `first` on: the column norms of E = R + V̂ΣΦᵀ.

        Without V̂ᵀR, they are bounded by the triangle inequality.
        """
        norms, stretch = [np.empty(0)], 1 + self.omega if self.projected is None else 1.0
        for start in range(first, len(self), _COLUMNS):
            part = slice(start, start + _COLUMNS)
            pull = (mu - self.values)[:, None] * np.triu(self.gram[:, part], 1 - start)
            if self.projected is None:
                norms.append(self.residuals[part] + np.sqrt(stretch * np.sum(np.abs(pull) ** 2, axis=0)))
            else:
                cross = (pull.conj() * (2 * self.projected[:, part] + self.gram @ pull)).real
                norms.append(np.sqrt(np.maximum(self.residuals[part] ** 2 + cross.sum(axis=0), 0)))
        return np.concatenate(norms)
