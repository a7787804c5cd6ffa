"""`eed_mpi.eigsh`: `eed_mpi.linalg.eigsh` with the first release's default, and its answers to the calls it took."""

import warnings
from contextlib import suppress
from typing import Any

from eed_mpi import linalg
from eed_mpi.api.eigsh import no_convergence
from eed_mpi.api.solve import solve_quietly
from eed_mpi.errors import TooManyError


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: Any = None,
    which: str = "SA",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    rng: Any = None,
    **options: Any,
) -> Any:
    """As `eed_mpi.linalg.eigsh`, but by default the k lowest. Collective.

    For the k lowest of a real standard problem, with none of SciPy's further arguments, the values always
    ascend and are in double precision, `tol` is relative to ‖A‖₂, and the result's warnings are passed on.
    """
    further = (M, sigma, v0, maxiter, Minv, OPinv, rng)
    is_complex = getattr(getattr(A, "dtype", None), "kind", "") == "c"
    with suppress(TooManyError):
        if which == "SA" and not is_complex and all(argument is None for argument in further):
            result = solve_quietly(A, count=k, ncv=ncv, tol=tol or None, **options)
            if not result.complete:
                raise no_convergence(k, result, result.eigenvalues, result.eigenvectors())
            for caution in result.warnings:  # two bare arrays have no place for them
                warnings.warn(caution, stacklevel=2)
            return (result.eigenvalues, result.eigenvectors()) if return_eigenvectors else result.eigenvalues
    return linalg.eigsh(
        A, k, M, sigma, which, v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, mode, rng, **options
    )
