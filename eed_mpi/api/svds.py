"""Singular triplets from the eigenvectors of AᴴA or AAᴴ, whichever is the smaller."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from eed_mpi.api.eigsh import Call, eigenpairs
from eed_mpi.errors import OptionError
from eed_mpi.matrices.setup import checksum

_LOOSEST = 1e-3  # of a singular value. Squared, it still leaves each about twelve digits
_MOST_FILL = 30  # times its entries, that a sparse matrix's Gram matrix may take if it is to be factorized


def _check(
    operator: Any, k: Any, ncv: Any, tol: Any, which: Any, v0: Any, maxiter: Any, sides: Any, solver: Any
) -> None:
    """Programs look for the start of SciPy's messages, so ours begin alike."""

    def require(holds: Any, fault: str) -> None:
        if not holds:
            raise OptionError(fault)

    size, kind = min(operator.shape), np.asarray(v0).dtype.kind
    require(str(solver).lower() in ("arpack", "lobpcg", "propack"), "solver must be one of SciPy's. It is ignored.")
    require(np.issubdtype(operator.dtype, np.number), f"`A` must be of numeric data type, not {operator.dtype}.")
    require(size, "`A` must not be empty. Give it a row and a column.")
    most = size if str(solver).lower() == "propack" else size - 1
    require(int(k) == k and 0 < k <= most, f"`k` must be an integer satisfying 0 < k ≤ {most}.")
    require(
        ncv is None or (int(ncv) == ncv and k < ncv < size), f"`ncv` must be an integer satisfying k < ncv < {size}."
    )
    require(not tol < 0 and math.isfinite(tol), "`tol` must be a non-negative floating point value. 0 is the tightest.")
    require(str(which).upper() in ("LM", "SM"), "`which` must be in LM, SM.")
    require(v0 is None or kind in "fc", "`v0` must be of floating or complex floating data type. Convert it.")
    require(v0 is None or np.shape(v0) == (size,), f"`v0` must have shape ({size},).")
    require(maxiter is None or (int(maxiter) == maxiter > 0), "`maxiter` must be a positive integer. Or leave it out.")
    require(sides in (True, False, "u", "vh"), "`return_singular_vectors` must be in True, False, 'u', 'vh'.")


def _gram(given: Any, tall: Any, is_for_the_smallest: bool) -> Any:
    """Its entries only serve the low end, which needs a factorization."""
    dtype = np.result_type(tall.dtype, np.float32)
    if is_for_the_smallest and (isinstance(given, np.ndarray) or scipy.sparse.issparse(given)):
        stored = (given if given.shape == tall.shape else given.conj().T).astype(np.result_type(dtype, float))
        lengths = np.diff(scipy.sparse.csr_matrix(stored).indptr).astype(float)
        if min(lengths @ lengths, tall.shape[1] ** 2) <= _MOST_FILL * lengths.sum():
            return stored.conj().T @ stored
    return LinearOperator((tall.shape[1],) * 2, lambda x: tall.rmatvec(tall.matvec(x)), dtype=dtype)


def triplets(
    A: Any, k: Any, ncv: Any, tol: Any, which: Any, v0: Any, maxiter: Any, sides: Any, solver: Any, rng: Any, more: Any
) -> Any:
    """For the arguments of `svds`, and `more` of `solve`. Collective."""
    _check(operator := aslinearoperator(A), k, ncv, tol, which, v0, maxiter, sides, solver)
    is_wide, is_smallest = operator.shape[0] < operator.shape[1], str(which).upper() == "SM"
    tall = operator.H if is_wide else operator
    rng = rng if v0 is None else checksum(v0)  # so that v0 alone decides the answer
    gram, end, tol = _gram(A, tall, is_smallest), "SA" if is_smallest else "LA", min(tol, _LOOSEST) ** 2
    basis = eigenpairs(Call(gram, int(k), None, None, end, v0, ncv, maxiter, tol, None, None, "normal", rng, more))[1]()
    # Small singular values regain the digits that squaring has cost, as far as the basis holds them.
    basis = np.linalg.qr(basis.astype(np.result_type(tall.dtype, np.float32)))[0]
    left, values, mixing = scipy.linalg.svd(tall.matmat(basis), full_matrices=False)
    left, right = left[:, ::-1], basis @ mixing[::-1].conj().T
    u, v = (right, left) if is_wide else (left, right)
    if not sides:
        return values[::-1]
    return u if sides != "vh" else None, values[::-1], v.conj().T if sides != "u" else None
