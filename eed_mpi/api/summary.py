"""What a solve has concluded, as a typed value. It becomes the JSON object of docs/results.md only in `as_result`."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from eed_mpi.certificate.bounds import Certificate
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.options import Options, frequencies
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.gauges import Gauges
from eed_mpi.problems.problem import Problem
from eed_mpi.results.result import Result
from eed_mpi.results.storage import FORMAT
from eed_mpi.results.vectors import Vectors
from eed_mpi.runtime.threads import thread_count
from eed_mpi.runtime.versions import versions
from eed_mpi.wording import for_the_caller

PAIR = np.dtype([("value", float), ("residual", float), ("radius", float), ("at_end", bool), ("found_order", int)])
_FINER_WORK = ("applications", "block_steps", "probe_matvecs", "restarts", "factor_vectors_read", "basis_vectors_read")


def finite(value: float | None, sign: int = 1) -> float | None:
    return sign * value if value is not None and math.isfinite(value) else None


@dataclass(frozen=True, kw_only=True)
class Summary:
    pairs: Any  # in ascending order
    vectors: Vectors | None  # whole ones
    readings: Any = None  # of the gauges, where they have been taken already
    sums: Floats | None = None  # of the sketch that holds the vectors, if those have left memory

    complete: bool
    proven: bool
    ends: tuple[float, float]  # as they were asked for
    splits_cluster: bool
    below: int | None
    spectrum_start: float | None
    warnings: list[str]

    certificate: Certificate
    overlaps: Floats  # what each pair adds to ω², in the order of deflation
    is_estimated: bool
    tol: float
    anorm: float | None
    scale: float

    plan: Plan
    history: list[dict[str, Any]]
    windows: list[dict[str, Any]]
    work: dict[str, int]
    groups: int
    layout: str
    basis: int
    degree: int | None

    @property
    def count(self) -> int:
        return len(self.pairs)

    @property
    def values(self) -> Floats:
        return self.pairs["value"].copy()

    @property
    def radii(self) -> Floats:
        return self.pairs["radius"].copy()

    @property
    def held(self) -> Any:
        """This rank's rows of the vectors, with one in each row. Collective."""
        assert self.vectors is not None
        return self.vectors.own

    def with_pairs(self, **columns: Any) -> "Summary":
        pairs = self.pairs.copy()
        for name, column in columns.items():
            pairs[name] = column
        return replace(self, pairs=pairs)

    def with_vectors(self, problem: Problem, vectors: Floats) -> "Summary":
        """Others, in the problem's own form. Collective."""
        users = Vectors.in_memory(problem.given.matrix.rows, problem.users.for_the_user(vectors))
        return replace(self, vectors=users, readings=None, sums=None)

    def with_warnings(self, warnings: Iterable[str]) -> "Summary":
        return replace(self, warnings=[*self.warnings, *warnings])

    def read_by(self, gauges: Gauges) -> Any:
        """Collective."""
        if self.readings is not None or self.vectors is None:
            return self.readings
        return gauges.read(self.count, map(self.vectors.read, self.vectors.parts()))


def _of_the_problem(problem: Problem, options: Options) -> dict[str, Any]:
    given, is_buckling = problem.given, options.buckling is not None
    matrix = given.matrix
    first, second = (given.mass or matrix, matrix) if is_buckling else (matrix, given.mass)
    return {
        "matrix": first.name,
        "mass": None if is_buckling else second and second.name,
        "buckling": matrix.name if is_buckling else None,
        "drop_fixed": bool(options.drop_fixed),
        "fixed_rows": matrix.fixed_rows if isinstance(matrix, Matrix) else 0,
        "laplacian": matrix.laplacian,
        "normalized": matrix.normalized,
        "scalar": "complex" if problem.is_complex else "real",
        "symmetrize": matrix.symmetrized,
        "n": matrix.rows.n,
        "nnz": first.nnz,
        "ranks": matrix.rows.comm.size,
        "threads": thread_count(),
        "partitioner": (given.reordering and given.reordering.method) or None,
        "kernel": problem.operator.name,
    }


def _of_the_method(summary: Summary) -> dict[str, Any]:
    plan, method, work, degree = summary.plan, summary.plan.method, summary.work, summary.degree
    is_probed = not plan.counting or not all(window["proven"] for window in summary.windows)
    reason = plan.why_probed or ("part of the interval was probed" if is_probed else "")
    return {
        "completeness": {
            "method": "inertia" if plan.counting else "probe" if plan.survey.options.is_checked else "none",
            "proven": summary.proven,
            "reason": "" if summary.proven else for_the_caller(reason),
        },
        "transform": method.transform,
        "transform_reason": f"degree {degree}; {method.reason}" if degree else method.reason,
        "preconditioner": method.preconditioner,
        "groups": summary.groups,
        "windows": summary.windows,
        "factor": summary.layout,
        "ncv": summary.basis,
        "steps": len(summary.history),
        **{name: work[name] for name in ("matvecs", "factorizations", "resumed")},
        "work": {"degree": degree, **{name: work[name] for name in _FINER_WORK}},
    }


def as_result(summary: Summary, problem: Problem, options: Options, **known: Any) -> Result:
    """With the keys that only the caller has `known`. Collective."""
    matrix, values, radii = problem.given.matrix, summary.values, summary.radii
    summary = summary if options.is_checked else replace(summary, below=None, spectrum_start=None, proven=False)
    record = {
        "format_version": FORMAT,
        "status": ("complete" if options.is_checked else "unchecked") if summary.complete else "incomplete",
        **_of_the_problem(problem, options),
        "lower": finite(summary.ends[0]),
        "upper": finite(summary.ends[1]),
        "requested_count": options.count,
        "near": None if options.near is None else options.eigenvalue(options.near),
        "hertz": options.hertz,
        "near_in_hertz": options.hertz and options.near is not None,
        "largest": options.largest,
        "seed": options.seed,
        "count": summary.count,
        "eigenvalues": values.tolist(),
        "frequencies": frequencies(values).tolist() if options.hertz else None,
        "error_radii": radii.tolist(),
        "at_end": np.flatnonzero(summary.pairs["at_end"]).tolist(),
        **{
            name: getattr(summary, name)
            for name in ("splits_cluster", "below", "spectrum_start", "tol", "anorm", "scale")
        },
        **asdict(summary.certificate),
        "omega_by_pair": np.sqrt(np.cumsum(summary.overlaps)).tolist(),
        "omega_estimated": summary.is_estimated,
        "assumptions": summary.certificate.assumptions,
        **_of_the_method(summary),
        "warnings": [*map(for_the_caller, summary.warnings)],
        "versions": versions(),
        "vectors": summary.vectors is not None,
        **{"rows": None, "effective_mass": None, "axes": None, "started": 0, **known},
    }
    record, history = matrix.rows.agreed((record, summary.history))
    columns = (summary.pairs[name].copy() for name in PAIR.names or ())
    rows = matrix.rows if summary.vectors is None else summary.vectors.rows
    return Result(record, *columns, history, rows, summary.vectors, matrix.numbering)  # type: ignore[call-arg, arg-type]
