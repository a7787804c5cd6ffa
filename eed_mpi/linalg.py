"""`eigsh` and `svds` with SciPy's signatures, defaults, results and exceptions: change the import, and nothing else."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence

from eed_mpi.api.eigsh import Call, eigenpairs
from eed_mpi.api.svds import triplets

__all__ = ["ArpackError", "ArpackNoConvergence", "eigsh", "svds"]


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: Any = None,
    which: str = "LM",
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
    """k eigenpairs of a symmetric or Hermitian A, or of A x = λ M x, with every copy of a repeated one. Collective.

    The arguments mean what they do in `scipy.sparse.linalg.eigsh`; docs/switching.md has the details. Further
    keywords go to `eed_mpi.solve`.
    """
    values, vectors = eigenpairs(Call(A, k, M, sigma, which, v0, ncv, maxiter, tol, Minv, OPinv, mode, rng, options))
    if return_eigenvectors:
        return values, vectors()
    if sigma is not None or len(values) < k:
        return values
    # Without vectors, ARPACK leaves the most wanted value last.
    keys = {"LM": np.abs(values), "SM": -np.abs(values), "SA": -values}
    return values[np.argsort(keys.get(which, values), kind="stable")]


def svds(
    A: Any,
    k: int = 6,
    ncv: int | None = None,
    tol: float = 0,
    which: str = "LM",
    v0: Any = None,
    maxiter: int | None = None,
    return_singular_vectors: Any = True,
    solver: str = "arpack",
    rng: Any = None,
    options: Any = None,
    *,
    random_state: Any = None,
    **more: Any,
) -> Any:
    """The k largest or smallest singular values of A in ascending order, with every copy of a repeated one. Collective.

    The arguments mean what they do in `scipy.sparse.linalg.svds`, but every `solver` is ours. Further keywords go to
    `eed_mpi.solve`.
    """
    rng = random_state if rng is None else rng
    return triplets(A, k, ncv, tol, which, v0, maxiter, return_singular_vectors, solver, rng, more)
