"""Which eigenvalues are wanted."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.options import Options

_BEHIND = 1.3e-3  # of a one-sided reach, so that no window ends on the target, which is often an eigenvalue


@dataclass(frozen=True)
class Request:
    """Those in an interval, or the `count` nearest to `near`, which is −∞ for the lowest and ∞ for the highest."""

    lower: float = -math.inf
    upper: float = math.inf
    count: int | None = None
    near: float = -math.inf
    mu: float | None = None  # as forced by the user
    side: int = 0  # 1 to count only those from `near` up, and −1 only those below it; there may then be fewer
    loosest_tol: float = 1.0  # that may be chosen
    from_zero_hertz: bool = False  # whether rigid-body modes are wanted, and unstable ones are not

    @classmethod
    def of(cls, options: Options) -> "Request":
        near = math.inf if options.largest else options.near
        given = {"lower": options.lower, "upper": options.upper, "near": near}
        from_zero_hertz = options.hertz and options.lower == 0 and options.mu is None
        if from_zero_hertz:  # rounding makes rigid-body modes negative too, so the search starts at the bottom
            given["lower"] = None
        ends: dict[str, Any] = {name: options.eigenvalue(value) for name, value in given.items() if value is not None}
        return cls(**ends, count=options.count, mu=options.mu, from_zero_hertz=from_zero_hertz)

    def mirrored(self) -> "Request":
        """The same eigenvalues, as those of −A."""
        near = -self.near if self.count else self.near
        return replace(
            self,
            lower=-self.upper,
            upper=-self.lower,
            near=near,
            side=-self.side,
            mu=None if self.mu is None else -self.mu,
        )

    @property
    def from_the_bottom(self) -> bool:
        return (self.near if self.count else self.lower) == -math.inf

    @property
    def from_the_top(self) -> bool:
        return (self.near if self.count else self.upper) == math.inf and not self.from_the_bottom

    def is_reached_by(self, found: int) -> bool:
        """Whether it is a count, and so many pairs make it up."""
        return self.count is not None and found >= self.count

    def distance(self, values: Any) -> Any:
        """What a count takes the least of."""
        if math.isinf(self.near):
            return values if self.near < 0 else -values
        return np.where(self.side * (values - self.near) < 0, math.inf, np.abs(values - self.near))

    def within(self, reach: float) -> tuple[float, float]:
        """The ends of the interval that lies within this distance."""
        below, above = (reach * (_BEHIND if way == -self.side else 1) for way in (-1, 1))
        return (-math.inf, reach) if math.isinf(self.near) else (self.near - below, self.near + above)

    def nearest_in(self, lower: float, upper: float) -> float:
        """The least distance of any point between these ends."""
        return float(self.distance(min(max(self.near, lower), upper)))
