import json
import random
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Nothing here may start MPI on import: the parallel workers would inherit its settings.
pytest.register_assert_rewrite(
    "calls", "edges", "loads", "pencils", "planted", "spectra", "starts", "support", "supports"
)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, metavar="N", help="run only one case of every Nth test")


def pytest_collection_modifyitems(config, items):
    if (stride := config.getoption("--sample")) is None:
        return
    cases = defaultdict(list)
    for item in items:
        cases[item.nodeid.partition("[")[0]].append(item)
    items[:] = [random.Random(f"{name}{stride}").choice(group) for name, group in list(cases.items())[::stride]]


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main():
    """A rank that has failed ends the others, which may be waiting for it."""
    status = yield
    if status and (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
        sys.stdout.flush()
        mpi.COMM_WORLD.Abort(status)
    return status


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield path
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def expected_spectra():
    from support import SHARED

    return json.loads((SHARED / "matrices/expected.json").read_text())
