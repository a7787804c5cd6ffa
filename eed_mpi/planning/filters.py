"""The degree and shape of a polynomial filter, from the cost of products beside that of dense work."""

import math
from dataclasses import dataclass, replace

from eed_mpi.planning.costs import TYPICAL_FILTER, ConvergenceRate, Prices
from eed_mpi.planning.spectrum import Spectrum

POLE_CONDITION = 1e4  # of K − sM, up to which a polynomial inverts it

_POLE_PRODUCTS = 6  # with K − sM, for what one degree of a polynomial in M⁻¹K achieves
_NARROW = 0.15  # of the spectrum, below which a pole pays
_LEAST_GROWTH = 4.0
_FEW_GROWTH = 1.2  # a gentle filter wastes the fewest products on digits that nobody asked for
_HIGHEST_EDGE_DEGREE = 600
_HIGHEST_BAND_DEGREE = 20_000
# A full run takes about 1 + 5.4/g steps a pair, which sets the best g against the dense work.
_STEPS_SAVED_BY_GROWTH = 5.4
_WORTH_FITTING = 1.6  # times the best growth, if that spares a restart
_LEAD = 0.2  # of the growth at λ₁, that the limit gets
_RATIO_PER_GROWTH = 0.82  # with the lead below, f(λ₁)/f(limit) is about e^(0.82·growth)
_SERIES_OVERHEAD = 1.3  # a sum of Chebyshev terms reads one more vector at each degree
# Kaiser's β, the degree times the window's half-angle, and the Lanczos steps that a pair then takes.
_BAND_SHAPES = ((0.0, 2.0, 2.2), (2.0, 2.6, 1.8), (4.0, 4.0, 1.42), (6.0, 6.0, 1.22), (9.0, 8.8, 1.13))
_BAND_OVERHEAD_STEPS = 200  # divided by the shape's second figure; mostly for late copies of repeated eigenvalues


@dataclass(frozen=True)
class EdgeFilter:
    """Damps everything from `cut` to `top`."""

    degree: int
    rate: ConvergenceRate
    bottom: float
    limit: float
    cut: float
    top: float
    cost: float  # modelled seconds for the whole window


@dataclass(frozen=True)
class BandFilter:
    """Passes `lower` to `upper`, and damps the rest from `bottom` to `top`."""

    degree: int
    rate: ConvergenceRate
    beta: float
    lower: float
    upper: float
    bottom: float
    top: float
    cost: float


def safe_ratio(tol: float, epsilon: float) -> float:
    """The largest ratio of f within a window whose rounding errors leave all its pairs within `tol`."""
    return min(1e6, max(3.0, tol / (100 * epsilon)))


def allowed_ratio(spectrum: Spectrum, tol: float, lower: float, upper: float, errors: float) -> float:
    """Keep a transform gentle enough for vectors found under another: their `errors` grow by its ratio."""
    width = abs(upper - max(lower, spectrum.bottom))
    return min(safe_ratio(tol, spectrum.epsilon), max(3.0, math.sqrt(tol) * width / errors) if errors else math.inf)


def poles_for(spectrum: Spectrum, prices: Prices, upper: float) -> list[float]:
    """Shifts s to try in turn, where a polynomial in (K − sM)⁻¹M needs a tenth of the products of one in M⁻¹K.

    With s about the interval's width below λ₁, inverting K − sM by a polynomial costs no more than inverting M,
    and does most of the filter's work.
    """
    bottom = spectrum.bottom - spectrum.bottom_error
    is_narrow = upper - spectrum.bottom < _NARROW * (spectrum.top - spectrum.bottom)
    if not (is_narrow and prices.mass_product > 2 * _POLE_PRODUCTS * prices.stiffness_product):
        return []
    distance = max(upper - bottom, (spectrum.top - bottom) / POLE_CONDITION * 10)
    return [bottom - times * distance for times in (1, 3, 7)]


def filter_prices(spectrum: Spectrum, prices: Prices, upper: float) -> Prices:
    """With the cost of a degree that a pole gives, if one pays."""
    if not poles_for(spectrum, prices, upper):
        return prices
    return replace(prices, product=_POLE_PRODUCTS * prices.stiffness_product, least_filter=3 * prices.mass_product)


def edge_filter(spectrum: Spectrum, prices: Prices, limit: float, count: float, ratio: float) -> EdgeFilter:
    """Balance the products, which grow with the degree, against the dense work, which shrinks with it.

    T_d grows like cosh(d·angle), so `growth` below is d·angle at λ₁ and `lead` is the same at the limit.
    """
    bottom, top = spectrum.enclosure
    top = max(top, limit + 1e-3 * spectrum.scale)
    limit = spectrum.into_gap(limit)
    top = max(top, limit + (limit - bottom) / 2)
    width = max(limit - bottom, (top - limit) * (_LEAST_GROWTH / (2 * _HIGHEST_EDGE_DEGREE)) ** 2)
    angle = 2 * math.asinh(math.sqrt(width / (top - limit)))
    least = min(_FEW_GROWTH + count / 8, _LEAST_GROWTH * (1 + min(1.0, count / 150)))  # pairs must fit the basis
    dense = prices.dense_step(count, ConvergenceRate.of_growth(2 * least))
    best = math.sqrt(_STEPS_SAVED_BY_GROWTH * dense * angle / prices.product)
    best = max(best, min(_WORTH_FITTING * best, ConvergenceRate.growth_to_fit(count / TYPICAL_FILTER.runs(count))))
    growth = min(max(best, least), math.log(ratio) / _RATIO_PER_GROWTH, _HIGHEST_EDGE_DEGREE * angle)
    degree = 2 * max(1, int(growth / angle / 2))
    lead = max(1.2, _LEAD * degree * angle)
    cut = limit + (top - limit) * math.tanh(lead / degree / 2) ** 2
    rate = ConvergenceRate.of_growth(min(degree * angle, 20.0))
    return EdgeFilter(degree, rate, limit - width, limit, cut, top, prices.window(count, rate, prices.filter(degree)))


def angle_of(value: float, bottom: float, top: float) -> float:
    """From 0 at `bottom` to π at `top`."""
    return 2 * math.asin(math.sqrt(min(1.0, max(0.0, (value - bottom) / (top - bottom)))))


def band_filter(
    spectrum: Spectrum, prices: Prices, lower: float, upper: float, count: float, ratio: float
) -> BandFilter:
    """The cheapest shape and pass band. A narrow window gets a wider band, which lowers the degree."""
    bottom, top = spectrum.enclosure
    bottom = max(spectrum.floor, bottom - spectrum.bottom_error)
    bottom, top = min(bottom, lower), max(top, upper)
    first, last = angle_of(lower, bottom, top), angle_of(upper, bottom, top)
    middle, half = (first + last) / 2, max((last - first) / 2, _BAND_SHAPES[0][1] / _HIGHEST_BAND_DEGREE)
    designs: list[BandFilter] = []
    unseen = count - spectrum.count_between(lower, upper)
    while not designs or half < 1:
        ends = [
            bottom + (top - bottom) * math.sin(min(math.pi, max(0, middle + way * half)) / 2) ** 2 for way in (-1, 1)
        ]
        held = max(count, unseen + spectrum.count_between(*ends))
        for beta, sharpness, per_pair in _BAND_SHAPES:
            degree = max(3, round(sharpness / half - 0.5))
            rounded_beta = math.sqrt(max(0.0, beta**2 + ((degree + 0.5) * half) ** 2 - sharpness**2))
            if not beta or (math.sinh(beta) / beta <= ratio and degree <= _HIGHEST_BAND_DEGREE):
                rate = ConvergenceRate(per_pair, 10 + _BAND_OVERHEAD_STEPS / sharpness, 0.85 / per_pair)
                cost = prices.window(held, rate, prices.filter(_SERIES_OVERHEAD * degree))
                designs.append(BandFilter(degree, rate, rounded_beta, ends[0], ends[1], bottom, top, cost))
        if held > 2 * count + 30:
            break
        half *= 2
    return min(designs, key=lambda design: design.cost)
