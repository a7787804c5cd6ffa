"""Whether a preconditioned block solver goes ahead of Krylov-Schur, how wide its block is, and when to give it up."""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options
from eed_mpi.planning import costs, filters
from eed_mpi.planning.accuracy import accuracy_for, worth_of_grading
from eed_mpi.planning.choice import Choice, Survey
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum

_LEAST_ROWS = 20_000  # below which `auto` does not ask
_WIDEST, _LEAST_GUARD, _GUARD_SHARE = 40, 3, 0.15
_ADVANTAGE = 0.75  # over a polynomial, which cannot fail
_NULL = 1e-11  # of ‖A‖₂
_WEYL = 2 / 3  # in three dimensions, the kth eigenvalue grows like this power of k
_FIRST_VERDICT, _SETTLED = 5, 0.02  # steps, and the share by which the Ritz values then fall in one
_PLUNGE = 3.0  # the same share, as they fall into a null space
_SLOW, _SLOW_IF_ASKED = 3.0, 5.0  # times the usual steps


def block_width(wanted: float) -> int:
    """A few columns beyond the wanted pairs keep the last of those from converging slowly."""
    return 8 * math.ceil(min(_WIDEST, wanted + max(_LEAST_GUARD, _GUARD_SHARE * wanted)) / 8)


def name_asked_for(options: Options) -> str | None:
    """None for `auto` and `none`."""
    if options.users_preconditioner is not None:
        return "user"
    return "multigrid" if options.preconditioner == "multigrid" else None


def is_free(options: Options) -> bool:
    """Whether the user has left it open if a block solver goes first."""
    is_auto = isinstance(options.preconditioner, str) and options.preconditioner == options.transform == "auto"
    return is_auto and options.ncv is None


def may_use_blocks(options: Options) -> bool:
    """Block Lanczos hands in all its pairs at once."""
    return is_free(options) and options.batch is None


def is_considered(options: Options, n: int) -> bool:
    return bool(name_asked_for(options)) or (is_free(options) and n >= _LEAST_ROWS)


def obstacle(survey: Survey) -> str | None:
    """Why no block solver can serve, if that is so."""
    request, spectrum = survey.request, survey.spectrum
    if request.near != -math.inf or (request.count is None and request.upper == math.inf):
        return "it serves only the low end of the spectrum"
    if spectrum.always_graded or worth_of_grading(spectrum, request):
        return "the matrix is graded, or its mass matrix singular, and only a factorization resolves that"
    if spectrum.count_below(request.lower) > max(10, wanted_pairs(request, spectrum) / 2):
        return "too many eigenvalues lie below the interval"
    if request.count and request.count > survey.room:
        return "it holds all the pairs in memory, where they do not fit"
    return "it does not go with --groups" if survey.groups > 1 else None


def origin_of(spectrum: Spectrum) -> float:
    """A shift that leaves K definite, and is 0 for most."""
    is_indefinite = spectrum.bottom < -1e-6 * spectrum.scale
    below = spectrum.bottom - max(2 * spectrum.errors[0], 0.1 * abs(spectrum.bottom))
    return max(spectrum.floor, below if is_indefinite else 0.0)


def with_low_end(glance: Spectrum, values: Floats, errors: Floats) -> Spectrum:
    """A few Lanczos steps see only the bulk. These values go under it, and a power law fills the gap between."""
    origin = min(origin_of(glance), float(values[0]))
    place = min(
        int(np.searchsorted(np.cumsum(glance.counts) - glance.counts / 2, 4 * len(values))), len(glance.nodes) - 1
    )
    bulk = max(4 * len(values), glance.count_below(glance.nodes[place]))
    last = max(values[-1] - origin, glance.rounding)
    if last < _NULL * glance.scale:  # a null space says nothing of what follows it
        last = max(last, (glance.nodes[place] - origin) * (len(values) / bulk) ** _WEYL)
    ranks = np.geomspace(len(values), bulk, 2 + int(3 * math.log(bulk / len(values))))
    between = origin + np.geomspace(last, max(last, glance.nodes[place] - origin), len(ranks))
    middles = (between[1:] + between[:-1]) / 2
    nodes = np.maximum.accumulate(np.r_[values, middles, glance.nodes[place:]])
    rest = glance.counts[place:] * max(0.0, glance.counts.sum() - bulk) / (glance.counts[place:].sum() or 1.0)
    counts = np.r_[np.ones(len(values)), np.diff(ranks), rest]
    errors = np.r_[errors, np.diff(between), glance.errors[place:]]
    return replace(glance, nodes=nodes, counts=counts, errors=errors, bottom_error=float(errors[0]), resolved=True)


def guessed(glance: Spectrum) -> Spectrum:
    """By Weyl's law. A slender or uneven model has lower eigenvalues still, which only a polynomial minds."""
    origin = origin_of(glance)
    spread = (glance.bottom - origin) * (np.arange(1, 9) / max(8, glance.counts[0] / 2)) ** _WEYL
    return with_low_end(glance, origin + spread, spread / 2)


def wanted_pairs(request: Request, spectrum: Spectrum) -> float:
    """With those under a lower end, which are found too."""
    if request.count:
        return request.count + spectrum.count_below(request.lower)
    return max(1.0, spectrum.count_below(request.upper))


def price(survey: Survey, steps: float | None = None) -> float:
    """Modelled seconds, if the first block takes so many steps. A set-up that is made already costs nothing."""
    pairs = wanted_pairs(survey.request, survey.spectrum)
    solving = survey.prices.block_solve(pairs, block_width(pairs)) * (steps or survey.block_steps) / costs.BLOCK_STEPS
    return solving + (0.0 if survey.preconditioner else survey.prices.serial(survey.prices.multigrid_setup))


def beats_the_others(survey: Survey, seconds: float) -> bool:
    """A factorization also proves the result complete, for which the block solver needs a count and no probe."""
    request, options, spectrum = survey.request, survey.options, survey.spectrum
    upper = spectrum.interval_for(request)[1]
    survey = replace(survey, prices=filters.filter_prices(spectrum, survey.prices, upper))
    accuracy = accuracy_for(spectrum, request, (-math.inf, upper), options.tol, False)
    choice = Choice(survey, accuracy, -math.inf, upper, pairs := wanted_pairs(request, spectrum), True)
    if seconds > _ADVANTAGE * choice.polynomial(False).cost:
        return False
    proofs = {"probe": 0.0, "none": 0.0, "auto": costs.worth_of_a_proof(seconds), "inertia": math.inf}
    proof = proofs[options.completeness]
    if not survey.prices.factorizations(max(seconds, proof)):
        return True
    if (inverse := choice.inverse(seconds + proof)) is None:
        return True
    counts = (way.total(1, 0) for way in survey.prices.factorizations(seconds + proof))  # perhaps in a better order now
    spared = survey.prices.block_probe(pairs, block_width(pairs))  # by a count
    return inverse.cost > seconds + min(proof, *(count - spared if count < proof else proof for count in counts))


def is_worth_trying(survey: Survey) -> bool:
    """Under `auto`, on a guess at the spectrum. An indefinite matrix, such as a Hamiltonian, gains too little."""
    is_definite = survey.spectrum.bottom >= -1e-6 * survey.spectrum.scale
    return is_definite and survey.prices.is_mesh() and beats_the_others(survey, price(survey))


def is_outdone(survey: Survey) -> bool:
    """Whether the user's preconditioner would slow a large stored problem, even if it were as good as multigrid."""
    is_priced = survey.prices.entries is not None and survey.prices.n >= _LEAST_ROWS
    return is_priced and not beats_the_others(survey, price(replace(survey, preconditioner="user")))


def expected_steps(glance: Spectrum, steps: int, values: Floats, descents: Floats) -> float | None:
    """In all, from how far the Ritz values fell in the last of these steps. None once they have settled.

    Under a good preconditioner they fall geometrically, and under a poor one like a power of the steps.
    """
    origin, is_there = min(origin_of(glance), float(values[0])), np.isfinite(values)
    height = float(np.sum(values[is_there] - origin))
    descent = float(descents[is_there].sum()) / height if height > _NULL * glance.scale else 0.0
    if (steps < _FIRST_VERDICT and descent > _NULL) or _PLUNGE < descent < math.inf:
        return 0.0
    if not is_there.any() or (values[0] > glance.nodes[:2].max() and descent <= _SETTLED):  # Lanczos did better
        return math.inf
    return None if descent <= _SETTLED else 4 * steps * (descent / _SETTLED) ** 0.75


def should_go_on(survey: Survey, steps: float) -> bool:
    """If the block solver is likely to need so many."""
    patience = _SLOW_IF_ASKED if name_asked_for(survey.options) else _SLOW
    return steps <= patience * costs.BLOCK_STEPS or (
        math.isfinite(steps) and beats_the_others(survey, price(survey, steps))
    )
