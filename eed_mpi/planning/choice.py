"""Chooses a transform from cheap estimates, says why, and finds another when that one fails."""

import math
from dataclasses import replace

import numpy as np

from eed_mpi.errors import OptionError
from eed_mpi.matrices.limits import describe_bytes
from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.rows import Floats
from eed_mpi.operators.factorization import MumpsLdl, SerialLdl, has_mumps
from eed_mpi.operators.pricing import Pricing
from eed_mpi.operators.products import operator_for
from eed_mpi.options import Options
from eed_mpi.planning import costs
from eed_mpi.planning.spectrum import Spectrum, estimate
from eed_mpi.runtime.job import Job
from eed_mpi.transforms import chebyshev
from eed_mpi.transforms.base import Transform
from eed_mpi.transforms.invert import Invert
from eed_mpi.transforms.none import Identity

USUAL_TOL = 1e-8
_RESOLUTION = 1e-5  # of the interval's width, for a tolerance that the user left to us
_TOP_MARGIN = 0.02  # of the spectrum's width; Lanczos falls short by more once in about 10⁴ runs
_MOST_REDESIGNS = 6
_MILD_RATIO = 10.0


class Planner:
    def __init__(self, job: Job, matrix: Matrix | MatrixFree, options: Options) -> None:
        """Estimates the spectrum. Collective."""
        self._job, self._matrix, self._options = job, matrix, options
        self._stored = isinstance(matrix, Matrix)
        if options.transform == "invert" and not self._stored:
            raise OptionError("--transform invert needs the entries, and this matrix has only a product. Use auto.")
        self.operator = job.own(operator_for(matrix))
        self._floor, self._ceiling = matrix.gershgorin() if isinstance(matrix, Matrix) else (-math.inf, math.inf)
        self._extended_limit: float | None = None
        self.spectrum = estimate(matrix.rows, self.operator.multiply, self._limit_of, options.seed)
        self.pricing = Pricing(job, matrix, self.operator, self.spectrum)
        self.transform: Transform = Identity(self.operator)
        job.cleanup.callback(lambda: self.transform.close())
        self.reason = ""
        self.budget = math.inf  # steps in one run, after which another transform would have been faster
        self.cost = 0.0  # modelled seconds for the solve
        self._top_margin, self._ratio, self._redesigns = _TOP_MARGIN, math.inf, 0

    def _limit_of(self, spectrum: Spectrum) -> float:
        if self._extended_limit is not None:
            return self._extended_limit
        upper, count = self._options.upper, self._options.count
        return spectrum.limit_for(count or 0) if upper is None else min(upper, self._above_all(spectrum))

    def _above_all(self, spectrum: Spectrum) -> float:
        return max(spectrum.top, min(self._ceiling, spectrum.top + spectrum.scale)) + 1e-3 * spectrum.scale

    @property
    def above_all(self) -> float:
        """A value above every eigenvalue, yet on their scale."""
        return self._above_all(self.spectrum)

    @property
    def limit(self) -> float:
        return self._limit_of(self.spectrum)

    @property
    def count(self) -> float:
        return max(1.0, self.spectrum.count_below(self.limit))

    @property
    def width(self) -> float:
        return abs(self.limit - self.spectrum.bottom)

    @property
    def detail(self) -> float:
        """The length to resolve: the width, or less where a far outlier makes the interval wide."""
        if not self.spectrum.resolved:  # λ₁ may lie far below its estimate, most likely near zero
            return min(self.width, abs(self.limit))
        above = self.spectrum.nodes[self.spectrum.nodes > self.limit + 1e3 * self.spectrum.rounding]
        return min(self.width, 10 * float(above[3] - self.limit)) if len(above) > 3 else self.width

    @property
    def tol(self) -> float:
        """The user's, or the power of ten that resolves the interval as far as rounding allows."""
        if self._options.tol is not None:
            return self._options.tol
        tightest = 1e-14 if isinstance(self.transform, Invert) else 1e-13
        resolving = max(_RESOLUTION * self.detail / self.spectrum.scale, tightest)
        return min(USUAL_TOL, float(f"1e{round(math.log10(resolving))}"))

    @property
    def products(self) -> int:
        """With A, and with its inverse."""
        return self.operator.products + (self.transform.solves if isinstance(self.transform, Invert) else 0)

    @property
    def _allowed_ratio(self) -> float:
        return min(self._ratio, chebyshev.safe_ratio(self.tol))

    def _design(self) -> chebyshev.Design:
        spectrum = self.spectrum
        top = min(self._ceiling, spectrum.top + self._top_margin * (spectrum.top - spectrum.bottom))
        bottom = max(self._floor, spectrum.bottom - spectrum.bottom_error)
        top = max(top, self.limit + 1e-3 * spectrum.scale, bottom + 1e-3 * spectrum.scale)
        return chebyshev.design(
            bottom, spectrum.into_gap(self.limit), top, self.count, self._allowed_ratio, self.operator
        )

    def _use(self, transform: Transform, reason: str) -> None:
        self.transform.close()
        self.transform, self.reason, self.budget = transform, reason, math.inf

    def _use_invert(self, reason: str) -> None:
        assert isinstance(self._matrix, Matrix)
        serial, parallel = self.pricing.invert_costs(self.count, math.inf)
        if math.isinf(parallel) and self.pricing.mumps is not None:
            raise OptionError(
                f"--transform invert needs {describe_bytes(self.pricing.mumps.bytes_per_rank)} a rank for its factor, "
                "over half of the memory. Use more nodes, or --transform chebyshev."
            )
        scale = self.spectrum.scale
        ldl = SerialLdl(self._matrix, scale) if serial <= parallel else MumpsLdl(self._matrix, scale, keep_factors=True)
        with self._job.closing_on_failure(ldl):
            inverse = Invert(ldl, self.operator.rows, self.spectrum, self._limit_of)
        self.spectrum, self.cost = inverse.spectrum, min(serial, parallel)
        self._use(inverse, reason)
        inverse.spread_low_end(self.limit, self._allowed_ratio)

    def _can_invert(self) -> bool:
        """Collective."""
        return self._stored and (self.pricing.mumps is None or math.isfinite(self.pricing.factor_cost(math.inf)))

    def choose(self) -> None:
        """Collective."""
        wish, plan = self._options.transform, self._design()
        self.cost = plan.cost
        if wish == "none":
            self._use(Identity(self.operator), "as asked")
        elif wish == "invert":
            self._use_invert("as asked")
        elif wish == "chebyshev":
            self._use(chebyshev.Chebyshev(self.operator, plan), f"as asked, degree {plan.degree}")
        else:
            self._choose_freely(plan)

    def _choose_freely(self, plan: chebyshev.Design) -> None:
        spectrum = self.spectrum
        seen_into = spectrum.resolved and not spectrum.crowded
        if seen_into and self.width >= (spectrum.top - spectrum.bottom) / 2:
            self._use(Identity(self.operator), "the interval covers half of the spectrum, so there is little to damp")
            self.budget = 4 * costs.steps(self.count, 1.0) / costs.runs(self.count)
            return
        # Where Lanczos could not see into the interval, a polynomial may need far more than its model says.
        affordable = plan.cost * (0.8 if seen_into else 10)
        inverse = min(self.pricing.invert_costs(self.count, affordable))
        unpriced = self._stored and not has_mumps() and not spectrum.resolved
        if not seen_into and (inverse < affordable or unpriced):
            self._use_invert("the low end is too narrow or crowded beside ‖A‖ for a polynomial")
        elif inverse < affordable - 0.05:
            self._use_invert(f"its modelled cost is {inverse / plan.cost:.2f} of a polynomial's")
        else:
            why = "a factorization would not pay" if self._stored else "the matrix has only a product"
            self._use(chebyshev.Chebyshev(self.operator, plan), f"degree {plan.degree}; {why}")
            spare = 3 + (inverse / plan.cost if math.isfinite(inverse) else 10)
            self.budget = spare * costs.steps(self.count, plan.growth) / costs.runs(self.count)

    def respect(self, residuals: Floats) -> None:
        """Keep later filters gentle enough for vectors found under another f: their errors grow by its ratio."""
        if residuals.any():
            gentle = math.sqrt(self.tol) * self.width / float(np.linalg.norm(residuals))
            self._ratio = min(self._ratio, max(3.0, gentle))

    def limit_filter_ratio(self) -> bool:
        """Rebuild the transform if it is steeper than is now allowed, and say whether it was. Collective."""
        if self.transform.ratio <= max(_MILD_RATIO, 2 * self._ratio):
            return False
        if isinstance(self.transform, Invert):
            self._use_invert(self.reason)
        else:
            self.choose()
        return True

    def extend_to(self, limit: float) -> None:
        """Make the transform valid up to `limit`. Collective."""
        self._extended_limit = limit
        if limit > self.transform.reach:
            self.choose()

    def correct(self, eigenvalues: Floats) -> bool:
        """Rebuild a filter whose ends of the spectrum proved wrong. False once that is hopeless. Collective."""
        spectrum = self.spectrum
        self._redesigns += 1
        self._top_margin *= 3
        lowest = eigenvalues.min(initial=spectrum.bottom if len(eigenvalues) else spectrum.bottom - self.width)
        self.spectrum = replace(
            spectrum,
            top=float(eigenvalues.max(initial=spectrum.top)),
            bottom_error=spectrum.bottom_error + spectrum.bottom - float(lowest),
        )
        self.choose()
        return self._redesigns <= _MOST_REDESIGNS

    def change_course(self) -> bool:
        """Move to a transform that may get further than one that stalled. False if there is none. Collective."""
        name = self.transform.name
        if self._options.transform == "auto" and name != "invert" and self._can_invert():
            self._use_invert(f"{name} stalled")
        elif math.isfinite(self.budget):
            self.budget = math.inf
        elif self._ratio > 3:
            self._ratio = 3.0
            return self.limit_filter_ratio()
        else:
            return False
        return True
