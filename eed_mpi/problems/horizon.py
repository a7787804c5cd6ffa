"""How many eigenvalues of a pencil with a singular M are finite, and how far out they lie. Plain NumPy.

The negative pivots of K − sM never fall as s rises, and each finite eigenvalue adds one. Their limits follow from
K₀, the part of K on the z rows without mass. If K₀ has n₋ negative and n₀ zero eigenvalues, the pivots number
n₋ + n₀ for s → −∞, and n − z + n₋ for s → ∞. So a count that reaches a limit proves that nothing lies beyond it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

_FURTHER = (1e3, 1e6, 1e10, 1e15, 1e21, 1e30)  # times the first distance


@dataclass(frozen=True)
class Horizon:
    distance: float  # from 0, up to which the eigenvalues have been counted
    pivots: tuple[int, int]  # the negative ones of K − sM at −distance, and at +distance
    unseen: tuple[int, int] = (0, 0)  # eigenvalues that may be finite, below and above
    is_blurred: bool = False  # whether rounding in M decides if those are

    def mirrored(self) -> "Horizon":
        return Horizon(self.distance, self.pivots, self.unseen[::-1], self.is_blurred)

    def unseen_in(self, lower: float, upper: float) -> int:
        return (self.unseen[0] if lower < -self.distance else 0) + (self.unseen[1] if upper > self.distance else 0)

    def doubt(self, lower: float, upper: float) -> str | None:
        """What cannot be claimed of this interval, in words."""
        if not (unseen := self.unseen_in(lower, upper)):
            return None
        if self.is_blurred:
            return f"Eigenvalues beyond ±{self.distance:.2g} count as infinite, since rounding in M cannot tell."
        return (
            f"The search looked no further than ±{self.distance:.2g}, and up to {unseen} finite eigenvalues lie "
            "beyond that, where no factorization could be trusted. Ask for an interval within it."
        )


def find_horizon(
    negatives: Callable[[float], int | None],
    start: tuple[float, int],
    limits: tuple[int, int],
    distances: Iterable[float],
    nearly_null: int,
) -> Horizon:
    """Count ever further out, from the pivots at one shift, until the `limits` are reached. Collective.

    M has `nearly_null` directions besides its empty rows. Each stands for an infinite eigenvalue, or for two if it
    is a constraint's, and they blur whatever lies beyond the last of the `distances`.
    """
    steps = list(distances)
    least, steps = steps[-1], steps + [steps[-1] * times for times in _FURTHER if not nearly_null]
    (shift, low), high, reached = start, start[1], 0.0
    for distance in steps:
        if low > limits[0] and distance > -shift and (count := negatives(-distance)) is not None:
            low, reached = min(low, count), distance
    for distance in steps:
        if low - limits[0] + limits[1] - high > nearly_null and (count := negatives(distance)) is not None:
            high, reached = max(high, count), max(reached, distance)
    unseen = (max(0, low - limits[0]), max(0, limits[1] - high))
    if sum(unseen) <= nearly_null:
        return Horizon(max(least, reached), (low, high))
    return Horizon(reached or least, (low, high), unseen, sum(unseen) <= 2 * nearly_null)
