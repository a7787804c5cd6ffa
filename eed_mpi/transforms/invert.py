"""f(A) = −(A − sI)⁻¹, with s below λ₁ by a fair part of the interval's width."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eed_mpi.errors import SetupError
from eed_mpi.matrices.rows import Floats, Rows
from eed_mpi.operators.factorization import MumpsLdl, SerialLdl
from eed_mpi.planning import costs
from eed_mpi.planning.spectrum import Lanczos, Spectrum

_CLEARANCE = 0.15  # of the width, between s and λ₁
_LANCZOS_STEPS = 24
_MOST_PLACEMENTS = 6
_CROWD = 60  # the lowest eigenvalues, which the first run must tell apart


class Invert:
    name = "invert"
    reach = math.inf
    overflowed = False
    growth = costs.INVERT_GROWTH
    patience = 3_000

    def __init__(
        self, ldl: MumpsLdl | SerialLdl, rows: Rows, spectrum: Spectrum, limit_of: Callable[[Spectrum], float]
    ) -> None:
        """Places the shift, and sharpens `spectrum`: on a stiff matrix only the inverse shows λ₁. Collective."""
        self._ldl, self._rows, self.spectrum = ldl, rows, spectrum
        self.solves, self.ratio = 0, 1.0
        least = 32 * spectrum.rounding
        limit = limit_of(spectrum)
        anchor = min(limit, spectrum.bottom)
        if spectrum.resolved:
            distance = _CLEARANCE * abs(limit - spectrum.bottom) + spectrum.bottom_error
        else:  # most stiff matrices are positive semidefinite, so try just below zero
            distance = (1 + _CLEARANCE) * abs(anchor)
        for _ in range(_MOST_PLACEMENTS):
            self._factor_below(anchor, max(distance, least))
            if self.spectrum.resolved and spectrum.resolved:
                break
            self.spectrum = self._seen_through_inverse()
            anchor = self.spectrum.bottom
            distance = max(_CLEARANCE * abs(limit_of(self.spectrum) - anchor), least)
            if distance / 8 <= anchor - self.shift <= 8 * distance:
                break

    def _factor_below(self, anchor: float, distance: float) -> None:
        while not self._ldl.factor_if_definite(anchor - distance):
            if distance > 4 * self.spectrum.scale:
                raise SetupError("The factorization failed, probably for lack of memory. Use --transform chebyshev.")
            distance *= 8
        self.shift = anchor - distance

    def _seen_through_inverse(self) -> Spectrum:
        values, counts, _ = Lanczos(self._rows, self.apply, self._rows.random(0)).run_to(_LANCZOS_STEPS)
        real = values < 0
        nodes = np.minimum(self.shift - 1 / values[real], self.spectrum.top)
        return replace(self.spectrum, nodes=nodes, counts=counts[real], bottom_error=0.0, resolved=True)

    def spread_low_end(self, limit: float, ratio: float) -> None:
        """Move the shift closer if the eigenvalues crowd towards λ₁ over several decades. Collective.

        f(λ₁)/f(limit) stays below `ratio`, and below what the errors of the solves allow.
        """
        view, width = self.spectrum, max(0.0, limit - self.spectrum.bottom)
        crowd = min(_CROWD, view.count_below(limit) / 2)
        nearest = max(width / ratio, 30 * math.sqrt(width * view.rounding), 32 * view.rounding)
        for _ in range(_MOST_PLACEMENTS if crowd >= _CROWD / 4 else 0):
            present = view.bottom - self.shift
            # If the first node stands for the whole crowd, all that is known is that the crowd is narrow.
            distance = max(nearest, 2 * _CLEARANCE * (view.node_reaching(crowd) - view.bottom) or present / 30)
            if distance > present / 8:
                break
            self._factor_below(view.bottom, distance)
            view = self._seen_through_inverse()
        self.ratio = 1 + width / (view.bottom - self.shift)

    def apply(self, x: Floats, out: Floats) -> None:
        """Collective."""
        self._ldl.solve(x, out)
        np.negative(out, out=out)
        self.solves += 1

    def value(self, eigenvalues: Any) -> Any:
        return -1 / np.maximum(eigenvalues - self.shift, self.spectrum.rounding)

    def shifts(self, eigenvalues: Floats, mu: float) -> Floats:
        """The paper's μ = f(λ₁) + ‖f(A)‖ is 0."""
        return -self.value(eigenvalues)

    def tolerance(self, residual: float, limit: float) -> float:
        relative = min(1e-5, 0.5 * residual / (max(self.spectrum.top, limit) - self.shift))
        return -float(self.value(max(limit, self.spectrum.bottom))) * max(relative, 1e-14)

    def fits(self, eigenvalues: Floats) -> bool:
        return True

    def close(self) -> None:
        """Collective."""
        self._ldl.close()
