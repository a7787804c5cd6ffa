"""Races seeded requests against SciPy's fastest right answer, to find those that cost many times as much.

Usage: cliffs.py FIRST LAST, for the seeds. Both sides run in this process on one thread, but for the command.
"""

import signal
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import eed_mpi
from eed_mpi import linalg

# isort: split
import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as scipys
from draws import Draw, draw
from measure import ours, print_header, print_row
from problems import symmetric_inverse
from threadpoolctl import threadpool_limits

LONGEST_PEER, PATIENCE, ALLOWANCE = 1.0, 3, 0.05  # seconds; and times the peer's, and seconds more, that we may take
_LARGEST_DENSE = 3000  # rows


class Overtime(BaseException):
    pass


class Counting(scipys.LinearOperator):
    def __init__(self, operator: Any) -> None:
        super().__init__(operator.dtype, operator.shape)
        self.operator, self.products = operator, 0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.operator @ x


@dataclass(frozen=True)
class Timed:
    seconds: float
    values: Any = None  # None if it failed or was stopped
    products: int = 0
    name: str = ""


def _stop(*_: object) -> None:
    raise Overtime


def timed(call: Callable[[], Any], cap: float, counted: Any = None, name: str = "") -> Timed:
    before, started = getattr(counted, "products", 0), time.perf_counter()
    try:
        signal.setitimer(signal.ITIMER_REAL, cap)
        values = call()
        signal.setitimer(signal.ITIMER_REAL, 0)
    except (Overtime, RuntimeError, ValueError, eed_mpi.EedError) as error:
        signal.setitimer(signal.ITIMER_REAL, 0)
        return Timed(cap, name=f"{name} {error!r:.90}")
    return Timed(time.perf_counter() - started, values, getattr(counted, "products", 0) - before, name)


def _chosen(values: np.ndarray, which: str, k: int) -> np.ndarray:
    values = np.sort(values)
    if which == "BE":
        return np.r_[values[: k // 2], values[len(values) - (k - k // 2) :]]
    keys = {"SA": values, "LA": -values, "SM": np.abs(values), "LM": -np.abs(values)}
    return np.sort(values[np.argsort(keys[which], kind="stable")[:k]])


def _by_lapack(case: Draw) -> np.ndarray:
    n, k = case.stiffness.shape[0], case.k
    dense = (part.toarray() if sp.issparse(part) else part for part in (case.stiffness, case.mass))
    subset = {"SA": (0, k - 1), "LA": (n - k, n - 1)}.get(case.which)
    return _chosen(scipy.linalg.eigh(*dense, subset_by_index=subset)[0], case.which, k)


def _peers(case: Draw, arguments: dict[str, Any], truth: np.ndarray) -> dict[str, Callable[[], Any]]:
    """Shift-invert is told where the spectrum ends."""
    peers = {"eigsh": lambda: scipys.eigsh(**arguments)[0].real}
    if case.form == "stored" and sp.issparse(case.stiffness) and case.which in ("SA", "LA", "SM"):
        beside = 0.05 * np.ptp(truth) + 1e-4 * np.abs(truth).max() + 1e-9
        shift = {"SA": truth[0] - beside, "LA": truth[-1] + beside, "SM": -1e-3 * beside}[case.which]
        inverse = partial(symmetric_inverse, case.stiffness, case.mass, shift)
        inverted = arguments | {"sigma": shift, "which": "LM"}
        if case.problem in ("mesh", "shell") or case.stiffness.shape[0] < 6000:  # SuperLU cannot be stopped
            peers = {"shift-invert": lambda: scipys.eigsh(**inverted, OPinv=inverse())[0].real} | peers
    if case.form == "stored" and case.stiffness.shape[0] <= _LARGEST_DENSE:
        peers["LAPACK"] = partial(_by_lapack, case)
    return peers


def _by_the_command(case: Draw) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--count", str(case.k), *(["--largest"] if case.which == "LA" else [])]
        for name, matrix in (("K", case.stiffness), ("M", case.mass)):
            if matrix is not None:
                sp.save_npz(f"{folder}/{name}.npz", sp.csr_matrix(matrix), compressed=False)
        own = ours(f"{folder}/K.npz", *flags, *([] if case.mass is None else ["--mass", f"{folder}/M.npz"]), cap=30)
    return Timed(30, name=own.failure) if own.failure else Timed(own.seconds, np.array(own.report["eigenvalues"]))


def _our_call(case: Draw, arguments: dict[str, Any], check: str) -> Callable[[], Any]:
    """For an interval, an untimed solve first finds its end."""
    if case.call == "eigsh":
        return lambda: linalg.eigsh(**arguments, completeness=check)[0]
    solve = partial(eed_mpi.solve, arguments["A"], mass=case.mass, completeness=check)
    way, asked = -1 if case.which == "LA" else 1, {"count": case.k, "largest": case.which == "LA"}
    if case.call == "start":
        nearby = case.stiffness * 1.01 + 1e-3 * sp.diags(
            case.stiffness.diagonal() * np.cos(range(case.stiffness.shape[0]))
        )
        asked["start"] = eed_mpi.solve(nearby, mass=case.mass, **asked)
    elif case.call != "solve":
        values = solve(**asked | {"count": case.k + 1}, completeness="auto").eigenvalues[::way]
        end = values[0] - way * 0.1 * abs(values[-1]) if case.call == "empty" else values[-2:].mean()
        asked = {"upper" if way > 0 else "lower": end}
    if case.call == "count":
        return lambda: eed_mpi.count(arguments["A"], mass=case.mass, **asked) and values[:-1][::way]
    return (
        lambda: (solve(**asked).eigenvalues, values[:-1][::way])[1]
        if "count" not in asked
        else solve(**asked).eigenvalues
    )


def race(case: Draw) -> tuple[Timed, Timed, int]:
    """Our run, the fastest right peer's, and our products without the check."""
    arguments = {"A": case.as_given(case.stiffness), "k": case.k, "M": case.as_given(case.mass), "tol": case.tol}
    arguments, counted = arguments | {"which": case.which}, None
    if case.form == "OPinv":
        counted = Counting(
            symmetric_inverse(case.stiffness.astype(np.result_type(case.stiffness.dtype, float)), case.mass, 0.0)
        )
        arguments |= {"sigma": 0.0, "OPinv": counted}
    elif case.form == "operator":
        arguments["A"] = counted = Counting(arguments["A"])
    cap = PATIENCE * LONGEST_PEER + ALLOWANCE
    prepared = Timed(0) if case.call == "command" else timed(partial(_our_call, case, arguments, "auto"), cap)
    own = _by_the_command(case) if case.call == "command" else prepared.values and timed(prepared.values, cap, counted)
    own, best = own or prepared, Timed(LONGEST_PEER, name="none")
    truth = None if own.values is None else np.sort(own.values)
    for name, peer in _peers(case, arguments, np.zeros(1) if truth is None else truth).items():
        if name == "LAPACK" and best.seconds < 5e-11 * case.stiffness.shape[0] ** 3:
            continue
        theirs = timed(peer, best.seconds, counted, name)
        digits = max(case.tol, 1e-4 if case.stiffness.dtype == np.float32 else 1e-7)
        if theirs.values is not None and theirs.seconds < best.seconds:
            gaps = 0 if truth is None else np.sort(np.abs(theirs.values)) - np.sort(np.abs(truth))
            agrees = np.abs(gaps).max() <= 2 * digits * np.abs(theirs.values).max() + 1e-9
            assert agrees or name != "LAPACK" or case.stiffness.dtype == np.float32, f"A wrong answer: {case}"
            best = theirs if agrees else best
    is_counted = counted and own.values is not None and best.products
    return own, best, timed(_our_call(case, arguments, "none"), cap, counted).products if is_counted else 0


def main(first: int, last: int) -> None:
    signal.signal(signal.SIGALRM, _stop)
    warnings.simplefilter("ignore")
    linalg.eigsh(sp.diags(np.arange(100.0)), 2, threads=1)  # start-up is not timed
    print_header("Seed", "request", "seconds", "the peer's", "which is", "products", "unchecked", "SciPy's", "too much")
    rows, speeds = [], []
    for seed in range(first, last):
        own, best, unchecked = race(case := draw(seed))
        limits = {
            "time": own.seconds / (PATIENCE * best.seconds + ALLOWANCE) * (best.values is not None),
            "products": own.products / (2 * best.products + 40) * bool(best.products),
            "unchecked": unchecked / (1.2 * best.products + 10),
        }
        over = ", ".join(f"{name} ×{share:.1f}" for name, share in limits.items() if share > 1)
        rows.append(
            (limits, (seed, case, own.seconds, best.seconds, best.name, own.products, unchecked, best.products))
        )
        speeds += [best.seconds / own.seconds] if best.values is not None and best.seconds > 0.1 else []
        if over or own.values is None:
            print_row(*rows[-1][1], over + own.name)
    print_header("The five slowest", "request", "seconds", "the peer's", "which is")
    for _, cells in sorted(rows, key=lambda row: -row[0]["time"])[:5]:
        print_row(*cells[:5])
    failures = {name: sum(limits[name] > 1 for limits, _ in rows) for name in rows[0][0]}
    counted = sum(bool(cells[-1]) for _, cells in rows)
    print(f"\nOver their limits, of {len(rows)} draws with {counted} operators that SciPy got right: {failures}.")
    print(f"The geometric mean of {len(speeds)} speeds is {statistics.geometric_mean(speeds):.2f}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:3]))
