"""Whether to analyse a matrix, whether to look for a better order, and which way to factorize first."""

from collections.abc import Callable, Sequence

from eed_mpi.planning import costs
from eed_mpi.planning.costs import FactorPrice

_TRIFLING_ANALYSIS = 0.02  # modelled seconds
_SHARE_FOR_CERTAINTY = 0.03  # of the affordable time; with much fill, an analysis takes 10 times its model
# A better order may take these shares of what the caller can afford, and of a short solve in the present order.
_SHARE_OF_AFFORDABLE, _SHARE_OF_SOLVE = 0.15, 0.3
_SHORT_SOLVE = (3, 100)  # factorizations and solves
_CLEAR_LEAD = 2.0
_LEAST_FLOPS = 0.25  # of the cube of a breadth-first level, which may be twice the best separator
_MOST_SAVED = 5  # times the flops, by nested dissection


def analysis_pays(seconds: float, affordable: float, ranks: int, separator: Callable[[], int]) -> bool:
    """Before a costly one, the size of a separator shows whether even its dense block could be factorized."""
    if seconds <= max(_TRIFLING_ANALYSIS, _SHARE_FOR_CERTAINTY * affordable):
        return seconds <= affordable
    spare = affordable - seconds
    return spare >= 0 and costs.mumps_price(0, 0, _LEAST_FLOPS * separator() ** 3, ranks).factor <= spare


def reordering_pays(seconds: float, affordable: float, present: FactorPrice) -> bool:
    is_cheap = seconds <= min(_SHARE_OF_AFFORDABLE * affordable, _SHARE_OF_SOLVE * present.total(*_SHORT_SOLVE))
    return is_cheap and present.factor <= _MOST_SAVED * affordable


def mumps_dissects(flops: float, n: int, entries: int) -> bool:
    """Whether MUMPS should order by nested dissection, for a factor of about so many flops."""
    return reordering_pays(costs.dissection(n, entries) / 4, float("inf"), costs.unpivoted_price(n, entries, flops))


def attempts(ways: Sequence[FactorPrice], without_pivoting: bool, only_counts: bool) -> list[FactorPrice]:
    """MUMPS, which pivots, stands behind our own factorization.

    A count needs few solves, so there its faster factorization can pay where its slower solves would not.
    """
    order = [way for way in reversed(ways) if way.without_pivoting <= without_pivoting or len(ways) == 1]
    overtakes = only_counts and len(order) > 1 and _CLEAR_LEAD * order[1].total(1, 0) < order[0].total(1, 0)
    return order[::-1] if overtakes else order
