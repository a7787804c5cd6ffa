"""`eigsh`, with the call and the return convention of scipy.sparse.linalg.eigsh."""

import warnings
from typing import Any

from eed_mpi.api.solve import solve_quietly
from eed_mpi.errors import IncompleteError, OptionError

_REFUSED = {
    "M": "only standard problems are solved",
    "Minv": "only standard problems are solved",
    "sigma": "the lowest eigenvalues need no shift; for an interval, use solve(A, lower=…, upper=…)",
    "OPinv": "the inverse is formed when it pays",
    "v0": "completeness rests on random starts; use seed=",
    "maxiter": "use max_seconds=",
}


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: Any = None,
    which: str = "SA",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: Any = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    **options: Any,
) -> Any:
    """The k lowest eigenvalues, ascending, and an n × k array of eigenvectors. Collective.

    `tol` is relative to ‖A‖₂, and 0 leaves the choice to `solve`. Other keywords go to `solve`.
    """
    given = {"M": M, "Minv": Minv, "sigma": sigma, "OPinv": OPinv, "v0": v0, "maxiter": maxiter}
    for name, reason in _REFUSED.items():
        if given[name] is not None:
            raise OptionError(f"eigsh cannot honour {name}: {reason}.")
    if which != "SA":
        raise OptionError(f"eigsh cannot honour which={which!r}: it finds the lowest, 'SA'. For the highest, pass -A.")
    if mode != "normal":
        raise OptionError(f"eigsh cannot honour mode={mode!r}. Drop it.")
    result = solve_quietly(A, count=k, ncv=ncv, tol=tol or None, **options)
    if not result.complete:
        error = IncompleteError(f"The lowest {k} eigenpairs were not all found. {result.warnings[0]}")
        error.result = result
        raise error
    for caution in result.warnings:  # two bare arrays have no place for them
        warnings.warn(caution, stacklevel=2)
    return (result.eigenvalues, result.eigenvectors()) if return_eigenvectors else result.eigenvalues
