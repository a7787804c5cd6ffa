"""How accurately the pairs must be found to resolve the interval, and how accurately they can be."""

import math
from dataclasses import dataclass, replace

from eed_mpi.options import EPSILON
from eed_mpi.planning.costs import TRIFLING_SECONDS
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum

USUAL_TOL = 1e-8

_RESOLUTION = 1e-5  # of the interval's width, for a tolerance that the user left to us
_TIGHTEST_IN_CLUSTER = 1e-10  # exact copies cannot be resolved, and each costs steps for every digit
_ROUNDED_UP = 2 / 3  # of a tolerance that will be written with one digit
BADLY_GRADED = 1e6  # ‖A‖₂ over the size of a row


@dataclass(frozen=True)
class Accuracy:
    tol: float
    scale: float  # that `tol` is relative to: ‖A‖₂, or the size of the eigenvalues on a graded matrix
    rounding: float
    detail: float  # the length to resolve
    graded: bool = False
    least_scale: float = 0.0  # of a window, on a graded matrix
    loosest: float = 0.0  # that `tol` may become, if rounding keeps the residuals above it
    noise: float = 0.0  # how far past the user's ends to look, for a pair of a graded matrix that lives on large rows

    @property
    def residual(self) -> float:
        return self.tol * self.scale

    @property
    def usual_residual(self) -> float:
        """Or the one that is asked for, if that is less."""
        return min(self.tol, USUAL_TOL) * self.scale

    @property
    def margin(self) -> float:
        """How far past an end to look, so that eigenvalues on the end itself lie clearly inside."""
        return min(8 * self.residual, 1e-3 * self.detail) + 16 * self.rounding

    def margin_past(self, end: float, way: int, counted: bool) -> float:
        """The same for an end that the user gave, who may have stepped over a huge cluster on purpose.

        A count needs only room for rounding, and never takes much of the way to 0, where null spaces lie.
        """
        there = self.near(end, end)
        if not counted:
            return there.margin + self.noise
        return min(16 * there.rounding + self.noise, 0.1 * abs(end) if end * way < 0 else math.inf)

    def near(self, lower: float, upper: float) -> "Accuracy":
        """For the eigenvalues between these ends."""
        if not self.graded:
            return self
        scale = max(self.least_scale, *(abs(end) for end in (lower, upper) if math.isfinite(end)))
        return replace(self, scale=scale, rounding=min(self.rounding, 1e-3 * scale))


def detail_of(spectrum: Spectrum, lower: float, upper: float) -> float:
    """The interval's width, or less where a far outlier makes it wide, or more where it holds next to nothing."""
    detail = abs(upper - spectrum.bottom)
    above = spectrum.nodes[spectrum.nodes > upper + 1e3 * spectrum.rounding]
    if not spectrum.resolved:  # λ₁ may lie far below its estimate, most likely near zero
        detail = min(detail, max(abs(upper), abs(lower) if math.isfinite(lower) else 0))
    elif len(above) > 3:
        detail = min(detail, 10 * float(above[3] - upper))
    if lower <= spectrum.bottom:
        return detail
    ten_more = spectrum.value_at(spectrum.count_below(upper) + 10) - upper
    return min(detail, max(upper - lower, ten_more))


def worth_of_grading(spectrum: Spectrum, request: Request) -> float:
    """The modelled seconds that a factorization is worth, for eigenvalues that rounding beside ‖A‖₂ would drown.

    It is 0 if no rows are small enough to hold such eigenvalues, and little if those are a few stray rows.
    """
    small, (lower, upper) = spectrum.scale / BADLY_GRADED, spectrum.interval_for(request)
    if request.count and request.from_the_bottom:  # between an outlier and the rest, a guess means nothing
        upper = max(upper, spectrum.node_reaching(2 * request.count))
    upper = min(upper, request.upper or upper)  # an end of 0 asks for the null space, however it is blurred
    if not 0 < spectrum.finest_row < small or lower > small or upper < -small:
        return 0.0
    vital = spectrum.small_row < small or detail_of(spectrum, lower, upper) < USUAL_TOL * spectrum.scale
    return math.inf if vital else TRIFLING_SECONDS


def accuracy_for(
    spectrum: Spectrum, request: Request, ends: tuple[float, float], tol: float | None, inverts: bool
) -> Accuracy:
    """The user's tolerance, or the power of ten that resolves the interval as far as rounding allows."""
    lower, upper = ends if request.count else spectrum.interval_for(request)
    scale, rounding, detail = spectrum.scale, spectrum.rounding, detail_of(spectrum, lower, upper)
    least = spectrum.finest_row * USUAL_TOL
    if spectrum.graded:
        lowest = lower if math.isfinite(lower) else min(upper, spectrum.bottom if spectrum.through_inverse else 0.0)
        scale = max(abs(lowest), abs(upper)) or spectrum.finest_row
        rounding, detail = 64 * EPSILON * min(spectrum.typical_row, 1e10 * scale), max(upper - lowest, 1e-3 * scale)
    noise = min(64 * EPSILON * spectrum.scale, 1e-3 * detail) if spectrum.graded else 0.0
    if tol is not None:
        return Accuracy(tol, scale, rounding, detail, spectrum.graded, least, noise=noise)
    tightest = 1e-14 if inverts else 1e-13
    resolving = max(_RESOLUTION * detail / scale, tightest)
    if (cluster := spectrum.cluster_at_end(request)) and upper >= cluster.end:
        end = spectrum.node_reaching(request.count) if request.count else request.upper
        resolving = min(resolving, max(_RESOLUTION * abs(end - spectrum.bottom) / scale, _TIGHTEST_IN_CLUSTER))
    reachable = 10 ** math.ceil(math.log10(4 * spectrum.epsilon))
    tol = max(reachable, min(USUAL_TOL, request.loosest_tol, float(f"1e{round(math.log10(resolving))}")))
    nearest = max(max(lower, spectrum.bottom - spectrum.bottom_error), -upper, 0.0)  # to 0, of the wanted eigenvalues
    tol = max(tol, _ROUNDED_UP * request.relative_tol * nearest / scale)
    return Accuracy(
        float(f"{tol:.0e}"), scale, rounding, detail, spectrum.graded, least, max(USUAL_TOL, 100 * reachable), noise
    )


def is_hopeless(spectrum: Spectrum, request: Request, accuracy: Accuracy) -> bool:
    """Whether rounding on the scale of a few huge rows hides all that the other rows say of the interval."""
    extent = max((abs(end) for end in (request.lower, request.upper) if math.isfinite(end)), default=math.inf)
    reaches_zero = request.count is None and request.lower <= accuracy.margin and request.upper >= -accuracy.margin
    return reaches_zero and spectrum.typical_row > 0 and accuracy.rounding > 0.1 * max(extent, spectrum.typical_row)
