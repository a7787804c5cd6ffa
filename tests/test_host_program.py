"""As a library inside somebody else's program: threads, nested solves and signal handlers."""

import textwrap

import pytest
from support import python, run

PREAMBLE = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
import eed_mpi
from mpi4py import MPI

def line(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).tocsr()

def check(matrix, **options):
    values = eed_mpi.solve(matrix, count=4, comm=MPI.COMM_SELF, **options).eigenvalues
    np.testing.assert_allclose(values, 2 - 2 * np.cos(np.pi * np.arange(1, 5) / (matrix.shape[0] + 1)), atol=1e-10)
"""


def assert_runs(source, ranks=1, preamble=PREAMBLE):
    finished = run(python("-c", preamble + textwrap.dedent(source), ranks=ranks), timeout=100)
    assert finished.returncode == 0, finished.stderr[-3000:]


@pytest.mark.parametrize("ranks", [1, 2])
def test_threads_take_turns(ranks):
    assert_runs(
        """
        matrices = [line(300 + n) for n in range(24)]
        matrices[::8] = [LinearOperator((60, 60), line(60).dot, dtype=float)] * 3
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(check, matrices))
        """,
        ranks,
    )


@pytest.mark.parametrize("inner", ["check(line(300))", "pool.submit(check, line(300)).result()"])
def test_a_solve_inside_a_product(inner):
    assert_runs(f"""
        calls, matrix, pool = [], line(80), ThreadPoolExecutor(1)
        def product(x):
            calls.append(1)
            if len(calls) % 30 == 2:
                {inner}
            return matrix @ x
        check(LinearOperator((80, 80), product, dtype=float))
        assert len(calls) > 62
    """)


def test_another_thread_may_solve_during_any_product():
    assert_runs("""
        import traceback
        places, matrix, pool = set(), line(30), ThreadPoolExecutor(1)
        def product(x):
            if (place := tuple(frame.name for frame in traceback.extract_stack())) not in places:
                places.add(place)
                pool.submit(check, LinearOperator((8, 8), line(8).dot, dtype=float)).result(timeout=20)
            return matrix @ x
        check(LinearOperator((30, 30), product, dtype=float))
        assert len(places) > 4
    """)


@pytest.mark.parametrize("ranks", [1, 2])
def test_signal_handlers_stay_the_hosts(ranks):
    assert_runs(
        """
        import ctypes, signal, subprocess
        def handlers():
            actions = [(ctypes.c_void_p * 32)() for _ in range(32)]
            for number in range(1, 32):
                ctypes.CDLL(None).sigaction(number, None, actions[number])
            return [action[0] for action in actions]
        signal.signal(signal.SIGTERM, lambda *_: None)
        before = handlers()
        import eed_mpi
        assert eed_mpi.solve("laplace:59", upper=1.01, transform="invert").count == 20
        assert handlers() == before
        assert subprocess.run(["true"], input=b"x" * 10**6).returncode == 0
        """,
        ranks,
        preamble="",
    )


def test_ctrl_c_is_always_a_keyboard_interrupt():
    """It strikes once at every line that runs around SLEPc or within its callbacks."""
    source = """
        import sys, eed_mpi
        struck, solve = set(), lambda: eed_mpi.solve("laplace:12x12", upper=2.0)

        def strike(frame, event, _):
            place = (frame.f_code.co_filename, frame.f_lineno, frame.f_back.f_lineno, event)
            if "/eed_mpi/eigensolvers/" not in place[0]:
                return None
            if event in ("call", "line") and place not in struck:
                struck.add(place)
                raise KeyboardInterrupt
            return strike

        solve()
        while True:
            try:
                before = len(struck); sys.settrace(strike); solve()
                assert len(struck) == before, "an interrupt was lost"
                break
            except KeyboardInterrupt:
                pass
        assert len(struck) > 100 and solve().complete
    """
    finished = run(python("-c", textwrap.dedent(source)))
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_works_after_a_solve_on_threads(method, tmp_path):
    (tmp_path / "pool.py").write_text(
        "import multiprocessing, eed_mpi\n"
        "def lowest(count):\n"
        "    return eed_mpi.solve('hamiltonian:12', count=count, threads=2).count\n"
        "if __name__ == '__main__':\n"
        "    lowest(3)\n"
        f"    with multiprocessing.get_context({method!r}).Pool(2) as pool:\n"
        "        print(pool.map(lowest, [2, 4]))\n"
    )
    assert run(python(tmp_path / "pool.py")).stdout == "[2, 4]\n"
