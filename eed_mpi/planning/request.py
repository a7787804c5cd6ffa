"""Which eigenvalues are wanted."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eed_mpi.options import Options


def _root(values: Any) -> Any:
    return np.sign(values) * np.sqrt(np.abs(values))


@dataclass(frozen=True)
class Request:
    """Those between the ends, or the `count` of them nearest to `near`: −∞ for the lowest, and ∞ for the highest."""

    lower: float = -math.inf
    upper: float = math.inf
    count: int | None = None
    near: float = -math.inf
    mu: float | None = None  # as forced by the user
    includes_ends: bool = True
    loosest_tol: float = 1.0  # that may be chosen
    # Of each eigenvalue: a residual that will do, though the chosen tolerance be tighter. Checkpoints store the repr.
    relative_tol: float = field(default=0.0, repr=False)
    from_zero_hertz: bool = False  # whether rigid-body modes are wanted, and unstable ones are not
    in_hertz: bool = False  # whether `near` measures distance between frequencies

    @classmethod
    def of(cls, options: Options) -> "Request":
        near = math.inf if options.largest else options.near
        given = {"lower": options.lower, "upper": options.upper, "near": near}
        from_zero_hertz = options.hertz and options.lower == 0 and options.mu is None
        if from_zero_hertz:  # rounding makes rigid-body modes negative too, so the search starts at the bottom
            given["lower"] = None
        ends: dict[str, Any] = {name: options.eigenvalue(value) for name, value in given.items() if value is not None}
        return cls(**ends, count=options.count, mu=options.mu, from_zero_hertz=from_zero_hertz, in_hertz=options.hertz)

    def mirrored(self) -> "Request":
        """The same eigenvalues, as those of −A."""
        near, mu = -self.near if self.count else self.near, None if self.mu is None else -self.mu
        return replace(self, lower=-self.upper, upper=-self.lower, near=near, mu=mu)

    @property
    def is_centred(self) -> bool:
        return self.count is not None and math.isfinite(self.near)

    @property
    def from_the_bottom(self) -> bool:
        return self.lower == self.near == -math.inf

    @property
    def from_the_top(self) -> bool:
        return self.near == math.inf if self.count else self.upper == math.inf and not self.from_the_bottom

    def distance(self, values: Any) -> Any:
        """What a count takes the least of. A distance in hertz is given as the step in λ that it makes away from 0."""
        if not self.is_centred:
            return values if self.near < 0 else -values
        if not self.in_hertz:
            return np.abs(values - self.near)
        step = np.abs(_root(values) - _root(self.near))
        return step * (step + 2 * abs(_root(self.near)))

    def within(self, reach: float) -> tuple[float, float]:
        """The ends of the interval that lies within this distance."""
        if not self.is_centred:
            return self.lower, reach
        if not self.in_hertz:
            return self.near - reach, self.near + reach
        centre = float(_root(self.near))
        step = float(_root(abs(self.near) + reach)) - abs(centre)
        return (centre - step) * abs(centre - step), (centre + step) * abs(centre + step)

    def spread(self, values: Any, radii: Any) -> Any:
        """By how much the distances of these values may be off."""
        if not (self.is_centred and self.in_hertz):
            return radii
        return np.maximum(*(np.abs(self.distance(values + way * radii) - self.distance(values)) for way in (1, -1)))

    def surely_admits(self, values: Any, radii: Any) -> Any:
        """Which pairs may make up a count, however a closer look at its lower end turns out."""
        return (values if self.includes_ends else values - radii) >= (0 if self.from_zero_hertz else self.lower)
