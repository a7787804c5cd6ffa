"""Runs tests/collective again under mpirun, and the programs whose ranks disagree or fail."""

import textwrap

import pytest
from support import ALL_CASES, OPEN_MPI, ROOT, cli, needs_mumps, python, run


def assert_passes(*arguments, ranks):
    pytest_run = ("-m", "mpi4py", "-m", "pytest", "-qx", "-p", "no:cacheprovider", "--timeout=150", *arguments)
    finished = run(python(*pytest_run, ranks=ranks), timeout=2990 if ALL_CASES else 590, cwd=ROOT)
    assert finished.returncode == 0, finished.stdout[-6000:] + finished.stderr[-2000:]


@pytest.mark.timeout(3000)
@pytest.mark.parametrize(("ranks", "stride"), [(2, 1), (3, 4)])
def test_collective_suite(ranks, stride):
    """A sample unless all cases are asked for, since ranks that share a core are slow."""
    sample = [] if ALL_CASES else [f"--sample={stride}"]
    assert_passes(*sample, "tests/collective", "--ignore=tests/collective/test_partitioning.py", ranks=ranks)


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_case_of_partitioning(ranks):
    """One rank can run none of them."""
    assert_passes("tests/collective/test_partitioning.py", ranks=ranks)


def program(source, ranks):
    preamble = "import eed_mpi, numpy\nfrom mpi4py import MPI\nworld = MPI.COMM_WORLD\n"
    return run(python("-c", preamble + textwrap.dedent(source), ranks=ranks), timeout=60)


def test_fewer_rows_than_ranks():
    finished = program(
        """
        from eed_mpi.factorizations.mumps import has_mumps
        for check in ["probe", "inertia"][: 1 + has_mumps()]:
            for transform in "none", "chebyshev", "invert":
                result = eed_mpi.solve("laplace:3", upper=10, completeness=check, transform=transform)
                assert result.complete and numpy.allclose(result.eigenvalues, [2 - 2**0.5, 2, 2 + 2**0.5])
                vectors = result.eigenvectors()
                assert numpy.allclose(vectors.T @ vectors, numpy.eye(3))
        """,
        ranks=4,
    )
    assert finished.returncode == 0, finished.stderr


@needs_mumps
@pytest.mark.parametrize("threads", ["funneled", "multiple"])
def test_analysis_of_a_long_chain_fits_the_stack(threads):
    """A host program that starts PETSc itself leaves MPI at `funneled`."""
    source = f"""
        import mpi4py
        mpi4py.rc.thread_level = {threads!r}
        import numpy, eed_mpi
        from eed_mpi.factorizations.mumps import MumpsLdl
        chain = eed_mpi.read_matrix("laplace:300000")
        assert mpi4py.MPI.Query_thread() == mpi4py.MPI.THREAD_{threads.upper()}
        assert MumpsLdl(chain, None, numpy.ones(chain.rows.size)).factor(1e-8) == 9
    """
    # MUMPS polls once a front. If each poll yields, a busy neighbour gets 300,000 time slices.
    keeps_core = {"OMPI_MCA_mpi_yield_when_idle": "0"}
    finished = run(python("-c", textwrap.dedent(source), ranks=2), timeout=60, env=keeps_core)
    assert finished.returncode == 0, finished.stderr


def test_first_solve_on_one_rank_then_on_all():
    finished = program(
        """
        if world.rank == 0:
            assert eed_mpi.solve("laplace:59", upper=1.01, comm=MPI.COMM_SELF).count == 20
        assert eed_mpi.solve("laplace:59", upper=1.01).count == 20
        """,
        ranks=2,
    )
    assert finished.returncode == 0, finished.stderr


def test_unforeseen_failure_on_one_rank_ends_all_with_the_cause():
    finished = program(
        """
        from eed_mpi.deflation.shell import DeflatedOperator
        def fail(*arguments):
            raise MemoryError("planted")
        if world.rank == 1:
            DeflatedOperator.add_low_rank = fail
        eed_mpi.solve("laplace:30x30", upper=0.5)
        """,
        ranks=2,
    )
    assert finished.returncode == 1
    assert "rank 1 failed" in finished.stderr and "MemoryError: planted" in finished.stderr


def test_shell_that_fails_before_its_own_collective_ends_all():
    finished = program(
        """
        from petsc4py import PETSc
        class Shell:
            def mult(self, matrix, x, y):
                if world.rank == 1:
                    raise KeyError("planted")
                world.Barrier()
        shell = PETSc.Mat().createPython((10, 10), Shell())
        shell.setUp()
        eed_mpi.solve(shell, upper=1)
        """,
        ranks=2,
    )
    assert finished.returncode == 1
    assert "planted" in finished.stderr


@pytest.mark.skipif(not OPEN_MPI, reason="the setting is Open MPI's")
@pytest.mark.parametrize(("given", "limit"), [({}, 32768), ({"OMPI_MCA_btl_vader_eager_limit": "8192"}, 8192)])
def test_the_command_raises_the_eager_limit_unless_it_is_set(given, limit):
    finished = cli("solve", "laplace:9", "--count", 1, ranks=2, env=given | {"OMPI_MCA_mpi_show_mca_params": "enviro"})
    assert finished.returncode == 0
    assert f"_eager_limit={limit} " in finished.stderr
