"""`verify`: checks a stored result against the matrix. The summary supplies claims, never evidence."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.api.answer import answer
from eed_mpi.api.summary import as_result, finite
from eed_mpi.certificate import ends
from eed_mpi.deflation.memory import vectors_that_fit
from eed_mpi.errors import DamagedResultError, FolderError, OptionError
from eed_mpi.matrices.embedding import as_complex
from eed_mpi.matrices.pencils import communicator_of_both, obtain_both
from eed_mpi.matrices.rows import Floats
from eed_mpi.matrices.scaling import product_of
from eed_mpi.options import EPSILON, Options, frequencies
from eed_mpi.planning.accuracy import USUAL_TOL
from eed_mpi.planning.load_factors import reciprocal
from eed_mpi.planning.request import Request
from eed_mpi.planning.spectrum import Spectrum
from eed_mpi.problems.problem import Problem
from eed_mpi.problems.routes import problem_of
from eed_mpi.results.fingerprint import fingerprint, same_matrix
from eed_mpi.results.reading import open_result
from eed_mpi.results.result import Result
from eed_mpi.results.saved import SavedPairs, blocks_of
from eed_mpi.results.slices import SliceStore
from eed_mpi.results.vectors import Vectors
from eed_mpi.runtime.agreement import together
from eed_mpi.runtime.job import Job, start_job
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.surveys.plain import estimate

_CHUNK, _PANEL = 32, 256  # vectors
_SAME_ROW = 1e-4  # of a row's terms, that its residual may be where a singular M gives residuals no norm
_ESTIMATE_OFF = 3  # a sketch falls short of ω by so much less than once in 1e9 runs
_OTHER_SHIFT = 100  # errors are then measured through (K − sM)⁻¹, and another s can magnify them this much


@dataclass(frozen=True)
class Verification:
    faults: list[str] = field(default_factory=list)  # empty if nothing is wrong
    complete: bool = False  # whether the interval holds nothing more
    proven: bool = False
    count: int = 0
    missing: int = 0
    max_residual: float | None = None
    omega: float | None = None

    @property
    def ok(self) -> bool:
        return not self.faults


def _residual_norms(problem: Problem, residuals: Any, vectors: Any, has_norm: bool) -> Floats:
    """For the problem as it was given. For want of a norm, they are beside the terms of their sums. Collective."""
    users, rows = problem.users, problem.rows
    ours = users.from_the_user(residuals, are_loads=True), users.from_the_user(vectors)
    if has_norm:
        norms = problem.residual_norms(ours[0])
    else:
        sizes = problem.sizes.at(problem.sizes.quantiles["typical_row"] or 1.0)
        roots = [block * sizes**power for block, power in zip(ours, (-0.5, 0.5), strict=True)]
        norms = np.sqrt(np.divide(*(rows.paired_inner(root, root) for root in roots)))
    if problem.given.kept is None:
        return norms
    left_out, whole = (
        rows.sum(np.sum(np.abs(part) ** 2, axis=1)) for part in (vectors[:, ~problem.given.kept[0]], vectors)
    )
    return np.where(left_out <= EPSILON * whole, norms, math.inf)


def _has_norm(problem: Problem, result: Result) -> bool:
    """Earlier releases took M to be singular even if only its fixed rows were."""
    return problem.has_norm and result.summary["anorm"] is not None


def _without_dependents(problem: Problem, vectors: Any, values: Floats) -> Any:
    """With 0 in the rows that constraints determine, in each vector that has the right numbers there. Collective."""
    given, rows = problem.given, problem.given.matrix.rows
    assert given.elimination is not None and given.kept is not None
    free = vectors * given.kept[0]
    given.elimination.complete(rows, completed := free.copy(), values)
    wrong = np.abs(completed - vectors) > _SAME_ROW * np.abs(vectors).max(initial=0)
    return np.where(rows.sum(1.0 * wrong.any(axis=1))[:, None] > 0, vectors, free)


def _blocks(problem: Problem, vectors: Vectors, values: Floats, stop: int, size: int) -> Iterator[tuple[slice, Any]]:
    """Of the vectors before the `stop`. Collective."""
    for part in (slice(first, min(first + size, stop)) for first in range(0, stop, size)):
        block = np.ascontiguousarray(vectors.read(part, problem.given.matrix.rows), dtype=problem.space.scalar)
        yield part, _without_dependents(problem, block, values[part]) if problem.given.elimination else block


def _measure(problem: Problem, result: Result, values: Floats) -> tuple[Floats, float]:
    """Residual norms and ω, with one panel of the vectors in memory. Collective.

    The products are SciPy's rather than those of the kernel that found the vectors.
    """
    given, rows, has_norm = problem.given, problem.given.matrix.rows, _has_norm(problem, result)
    matrix, mass = product_of(given.matrix), None if given.mass is None else product_of(given.mass)
    if problem.is_complex:
        matrix, mass = as_complex(matrix), mass and as_complex(mass)
    width = int(np.clip(vectors_that_fit(problem) / 3, _CHUNK, _PANEL))
    norms, square = np.zeros(result.count), 0.0
    with np.errstate(all="ignore"):
        for panel, weighed in _blocks(problem, result._kept, values, result.count, width):
            for first in range(0, len(weighed), _CHUNK):
                part = slice(first, first + _CHUNK)
                vectors, products = weighed[part].copy(), np.empty_like(weighed[part])
                for vector, product, with_mass in zip(vectors, products, weighed[part], strict=True):
                    matrix.multiply(vector, product)
                    if mass is not None:
                        mass.multiply(vector, with_mass)
                products -= values[panel][part, None] * weighed[part]
                norms[panel][part] = _residual_norms(problem, products, vectors, has_norm)
            for part, vectors in _blocks(problem, result._kept, values, panel.stop, 2 * _CHUNK):
                numbers = np.arange(part.start, part.stop)[:, None]
                errors = rows.inner(vectors.conj(), weighed) - (numbers == np.arange(panel.start, panel.stop))
                square += float(np.sum((1 + (numbers < panel.start)) * np.abs(errors) ** 2))
    return rows.agreed((norms, math.sqrt(square)))


def _pair_faults(result: Result, residuals: Floats, omega: float, spectrum: Spectrum, options: Options) -> list[str]:
    faults, summary, values = [], result.summary, result.eigenvalues
    rounding, promised = spectrum.rounding, (options.tol or 0) * math.sqrt(result.count)
    # Lemma 3.3 with the recommended shifts, unless the result owns up to others.
    slack = 15 if summary["stable"] else math.inf
    radii = result.error_radii if options.buckling is None else result.error_radii / values**2  # as those of ν = −1/λ
    allowed = np.minimum(1.03 * radii + rounding, slack * (promised * spectrum.scale + rounding))
    if summary["anorm"] is None:
        allowed = np.full(result.count, max(_SAME_ROW, 100 * promised))
    if (wrong := np.flatnonzero(~(residuals <= allowed))).size:
        faults.append(
            f"Pairs with a residual above their error radius or the tolerance: {len(wrong)}. The first is pair "
            f"{wrong[0] + 1}, with {residuals[wrong[0]]:.3g} against {allowed[wrong[0]]:.3g}."
        )
    noise = (1e-14 + EPSILON * spectrum.condition) * (result.count + 10)
    claimed = 1.01 * summary["omega"]
    if summary.get("omega_estimated"):
        claimed, promised = _ESTIMATE_OFF * claimed, max(promised, USUAL_TOL * math.sqrt(result.count))
    if not omega <= min(0.5, claimed + noise, slack * (promised + noise)):
        faults.append(f"The vectors are not orthonormal as claimed: ω is {omega:.3g}, against {summary['omega']:.3g}.")
    return faults


def _value_faults(result: Result, options: Options) -> list[str]:
    faults, summary, values = [], result.summary, result.eigenvalues
    if summary["eigenvalues"] != values.tolist() or (np.diff(values) < 0).any():
        faults.append("The eigenvalues are out of order, or differ between the summary and the table.")
    if len(ends.select(values, result.error_radii, Request.of(options)).order) < result.count:
        faults.append("Some of the eigenvalues lie outside what was asked for.")
    return faults


def _missing(result: Result, found: Result, request: Request) -> int:
    """How many eigenvalues a new search finds that the result lacks."""
    if request.count is None:
        # A value that the search can tell to lie outside the interval, however slightly, may be left out.
        rounding = np.where(found.residuals < found.error_radii, found.error_radii - found.residuals, found.error_radii)
        required = (found.eigenvalues >= request.lower - rounding) & (found.eigenvalues <= request.upper + rounding)
        return max(0, int(required.sum()) - result.count)
    claimed, true = (np.sort(request.distance(each.eigenvalues)) for each in (result, found))
    shared = min(len(claimed), len(true))
    allowed = sum(math.hypot(*request.spread(each.eigenvalues, each.error_radii)) for each in (result, found))
    return max(
        int((claimed[:shared] > true[:shared] + allowed).any()),
        (found.count if found.complete else request.count) - result.count,
    )


def _unconfirmed(result: Result, found: Result) -> int:
    """The values with no eigenvalue nearby. On a graded matrix, a small residual beside ‖A‖ does not rule those out."""
    if not found.complete or not found.count:
        return 0
    places = np.searchsorted(found.eigenvalues, result.eigenvalues)
    sides = np.clip([places - 1, places], 0, found.count - 1)
    gaps = (np.abs(found.eigenvalues[sides] - result.eigenvalues) - found.error_radii[sides]).min(axis=0)
    size = np.maximum(np.abs(result.eigenvalues), np.abs(found.eigenvalues).max())
    allowed = np.minimum(result.error_radii, max(1e-2, 10 * found.summary["tol"]) * size + found.error_radii.max())
    beyond = (result.eigenvalues < found.eigenvalues[0]) | (result.eigenvalues > found.eigenvalues[-1])
    return int(
        ((gaps > allowed) & ~(beyond & (result.at_end | (not result.complete)) & (result.error_radii < size))).sum()
    )


def _claimed_options(result: Result, overrides: dict[str, Any]) -> Options:
    try:
        summary = result.summary
        claims = {name: summary[name] for name in ("lower", "upper", "tol", "laplacian", "symmetrize")}
        claims.update(count=summary["requested_count"], seed=summary["seed"] + 1)
        claims.update(near=summary.get("near"), largest=summary.get("largest"), normalized=summary.get("normalized"))
        # Fixed rows that were left out by default are found again in the same way.
        claims.update(drop_fixed=summary.get("drop_fixed") or (None if summary.get("fixed_rows") else False))
        float(summary["omega"]), summary["stable"], summary["eigenvalues"], summary["status"]
        if claims["count"] is None and claims["upper"] is None and claims["lower"] is None:
            claims["upper"] = math.inf
        Options.from_keywords(claims)
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedResultError(f"The summary does not say what was asked for ({error}).") from None
    given = {name: value for name, value in overrides.items() if value is not None}
    if given.pop("hertz", False):  # the summary's own ends are eigenvalues
        in_hertz = Options(upper=0, hertz=True)
        given |= {end: in_hertz.eigenvalue(given[end]) for end in given.keys() & {"lower", "upper", "near"}}
    displaced = dict.fromkeys(("count", "near", "largest") if given.keys() & {"upper", "lower"} else ())
    chosen = {**claims, **displaced, **given}
    if chosen["near"] is not None and summary.get("near_in_hertz"):
        chosen |= {"near": float(frequencies(chosen["near"])), "hertz": True}
    return Options.from_keywords(chosen)


def _verify(job: Job, result: Result, source: Any, options: Options) -> Verification:
    name, title = (
        ("mass", "mass matrix")
        if options.buckling is result.summary.get("buckling") is None
        else ("buckling", "geometric stiffness")
    )
    if (getattr(options, name) is None) != ((stored := result.summary.get(name)) is None):
        raise OptionError(
            f"The result has the {title} {stored}. Name it with --{name}."
            if stored
            else f"The result has no {title}. Drop --{name}."
        )
    matrix, mass = obtain_both(source, options, job.comm, is_structure=True)
    if mass is not None and not same_matrix(
        fingerprint(mass), result.summary.get("fingerprint", {}).get("mass", {"n": 0})
    ):
        raise FolderError(f"The result belongs to a different {title}, {stored}. Check --{name}.")
    if matrix.rows.n != result.summary["n"]:
        return Verification([f"The vectors have {result.summary['n']} rows, and the matrix has {matrix.rows.n}."])
    problem, request = problem_of(job, matrix, mass, options, Monitor(job.comm, None, None)), Request.of(options)
    vectors, faults, figures = result._whole_vectors, _value_faults(result, options), list[Any]([None, None])
    if vectors is not None:
        if (vectors.dtype.kind == "c") != problem.is_complex:
            return Verification(["One of the matrix and the vectors is complex, and the other is real."])
        values = result.eigenvalues if options.buckling is None else reciprocal(result.eigenvalues)
        residuals, omega = _measure(problem, result, values)
        faults[:0] = _pair_faults(result, residuals, omega, estimate(problem, Request(), options.seed)[0], options)
        figures = [finite(float(residuals.max(initial=0))) if _has_norm(problem, result) else None, finite(omega)]
    if faults:
        return Verification(faults, False, False, result.count, 0, *figures)
    if not _has_norm(problem, result) and options.tol:
        options = replace(options, tol=max(options.tol, min(_OTHER_SHIFT * options.tol, _SAME_ROW)))
    store = SliceStore(SavedPairs(blocks_of(vectors, result.history, result.found_order)), keeps_vectors=False)
    found = as_result(answer(problem, options, store), problem, options)
    missing = _missing(result, found, request)
    if unconfirmed := _unconfirmed(result, found):
        faults.append(f"Values that are no eigenvalues, or whose error radii are as large as they are: {unconfirmed}.")
    if vectors is not None and not problem.has_norm and found.summary["resumed"] < result.count:
        faults.append(f"Pairs that fail the acceptance test: {result.count - found.summary['resumed']}.")
    if missing and result.complete:
        faults.append(f"The result claims to be complete, but eigenvalues are missing: {missing}.")
    complete = found.complete and not missing
    return Verification(faults, complete, complete and found.proven, result.count, missing, *figures)


def verify(directory: str | os.PathLike[str], A: Any, *, comm: Any = None, **options: Any) -> Verification:
    """Recompute residuals, orthogonality and the count. Options of `solve` override the stored request. Collective."""
    for name in options.keys() & {"out", "vectors", "rows"}:
        raise OptionError(f"verify writes nothing, so it takes no {name}.")
    with start_job(communicator_of_both(A, options.get("mass"), comm, options.get("buckling"))) as job:
        try:
            with together(job.comm):
                result = open_result(Path(directory), job.comm, labelled=job.comm.rank == 0)
                claimed = _claimed_options(result, options)
        except DamagedResultError as error:
            return Verification([str(error)])
        job.apply(claimed)
        return _verify(job, result, A, claimed)
