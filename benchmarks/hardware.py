"""The kernel and the low-rank product beside this machine's bandwidth, and the cost model beside the counts."""

import math
import statistics
import time
from collections.abc import Callable

import numpy as np
from measure import print_header, print_row
from problems import MATRICES, PROBLEMS

import eed_mpi
from eed_mpi.deflation.basis import RECORD, DeflationBasis
from eed_mpi.deflation.shell import DeflatedOperator
from eed_mpi.kernels.sliced import SlicedOperator
from eed_mpi.planning import costs
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor

DEGREE = 40


def seconds(action: Callable[[], object], repeats: int = 25) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def bandwidth(size: int) -> float:
    """Bytes a second that one core reads from a working set of this size, through BLAS."""
    block, x = np.ones((max(4, size // 8192), 1024)), np.ones(1024)
    return block.nbytes / seconds(lambda: block @ x)


def measure_products(matrix: eed_mpi.Matrix, count: int) -> None:
    with start_job(matrix.rows.comm) as job:
        kernel, n = job.own(SlicedOperator(matrix)), matrix.n
        x, out, steps = matrix.rows.random(0), np.empty(n), np.tile([0.01, 0.1, -1.0, 0.0], (DEGREE, 1))
        product = seconds(lambda: kernel.recur(steps, x, out)) / DEGREE
        petsc = matrix.to_petsc()
        vectors = petsc.createVecs()
        reference = seconds(lambda: petsc.mult(*vectors))
        moved = kernel.bytes + 3 * 8 * n  # the layout, x, and the other vector in and out
        factor = DeflationBasis(matrix.rows, "auto", count, count)
        operator = DeflatedOperator(Problem(job, matrix, Monitor(job.comm, None, None)), factor)
        factor.stage(count)[:] = 1e-3
        factor.append(np.zeros(count, RECORD))
        operator.use(operator.transform, 1.0)
        low_rank = 16 * n * count / seconds(lambda: operator.add_low_rank(x, out))
        shares = (moved / product / bandwidth(kernel.bytes + 16 * n), low_rank / bandwidth(8 * n * count))
        print_row(
            f"`{matrix.name.rpartition('/')[2]}`",
            1e6 * product,
            reference / product,
            moved / product / 1e9,
            f"{shares[0]:.0%}",
            low_rank / 1e9,
            f"{shares[1]:.0%}",
        )


def check_model(result: eed_mpi.Result) -> None:
    """The model is given the count, and the filter's growth, which follows from the degree."""
    summary, work = result.summary, result.summary["work"]
    width = (summary["upper"] - result.eigenvalues[0]) / (summary["anorm"] - summary["upper"])
    growth = 2 * work["degree"] * math.asinh(math.sqrt(width))
    rate = costs.ConvergenceRate.of_growth(growth)
    steps = rate.steps(result.count)
    vectors = steps * rate.dense_vectors(result.count, costs.first_partial_step(summary["n"]))
    read = work["factor_vectors_read"] + work["basis_vectors_read"]
    print_row(
        f"`{summary['matrix'].rpartition('/')[2]}`", work["degree"], steps, work["applications"], round(vectors), read
    )


def main() -> None:
    problems = [p for p in PROBLEMS.values() if p.is_at_hand(MATRICES)]
    matrices = [eed_mpi.read_matrix(problem.matrix(MATRICES), laplacian=problem.laplacian) for problem in problems]
    results = [
        eed_mpi.solve(matrix, upper=problem.upper, transform="chebyshev")
        for matrix, problem in zip(matrices, problems, strict=True)
    ]
    with start_job(matrices[0].rows.comm):
        print_header("Working set, MiB", "GB/s")
        for size in (0.5, 8, 512):
            print_row(size, bandwidth(int(size * 2**20)) / 1e9)
    print_header("Problem", "product, µs", "× PETSc's", "GB/s", "share", "low-rank GB/s", "share")
    for matrix, result in zip(matrices, results, strict=True):
        measure_products(matrix, result.count)
    print_header("Problem", "degree", "steps: model", "counted", "vectors read: model", "counted")
    for result in results:
        check_model(result)


if __name__ == "__main__":
    main()
