"""SciPy's own tests of `svds`, as they are installed with it, run on ours."""

import pytest

from eed_mpi.linalg import svds

theirs = pytest.importorskip("scipy.sparse.linalg._eigen.tests.test_svds", reason="SciPy came without its tests")
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")


@pytest.fixture(autouse=True)
def _ours(monkeypatch):
    monkeypatch.setattr(theirs, "svds", svds)


TestArpack, TestSolvers = theirs.Test_SVDS_ARPACK, theirs.Test_SVDS_once
