"""Withholds one pair from the deflated set, and checks that the block probe sees it. Collective.

Usage, for more trials than the tests make: .venv/bin/python tests/misses.py FIRST LAST
"""

import itertools
from functools import cache

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from models import solid
from mpi4py import MPI
from planted import search_seeds
from spectra import grid, path_laplacian

from eed_mpi.certificate.block_probe import BlockProbe
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.matrices.pencils import obtain_both
from eed_mpi.options import Options
from eed_mpi.planning.outcomes import Ending
from eed_mpi.preconditioners.building import build_preconditioner
from eed_mpi.problems.routes import problem_for
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.monitor import Monitor

# All have repeated eigenvalues, and the last two a null space.
MODELS = {
    "clamped": lambda: solid((10, 4, 4)),
    "cube": lambda: (grid(10, 10, 10), None, None),
    "free": lambda: solid((6, 6, 6), clamped=False),
    "graph": lambda: (sp.block_diag([sp.kronsum(path_laplacian(18), path_laplacian(18))] * 3).tocsr(), None, None),
}


@cache
def _with_pairs(name):
    stiffness, mass, places = MODELS[name]()
    return stiffness, mass, places, *la.eigh(stiffness.toarray(), None if mass is None else mass.toarray())


def probed(seed, name, withholds=True):
    """The probe's ending. The solver's own block knows nothing of the pair that is withheld."""
    stiffness, mass, places, values, vectors = _with_pairs(name)
    random = np.random.default_rng(seed)
    count = int(random.choice(np.flatnonzero(np.diff(values[:40]) > 1e-6))) + 1
    threshold = values[count - 1] + (values[count] - values[count - 1]) * random.choice([1e-3, 0.1, 0.5, 0.9])
    kept = np.delete(np.arange(count), random.integers(count)) if withholds else np.arange(count)
    with start_job(MPI.COMM_WORLD) as job:
        given = obtain_both(stiffness, Options(count=1, mass=mass, coordinates=places), job.comm)
        problem = problem_for(job, *given, Monitor(job.comm, None, None))
        below = problem.users.from_the_user(vectors[given[0].rows.start : given[0].rows.stop, :count].T)
        form, precondition = build_preconditioner(problem, None, 0.0)
        solver = Lobpcg(form, precondition, 8, (problem.rows.random(seed, draw) for draw in itertools.count()))
        for _ in range(6):
            solver.step(below, 8)
        normals = np.transpose([problem.rows.normal(seed, 99, column) for column in range(8)])
        return BlockProbe(solver, below[kept], values[kept], threshold).run(normals, bool).ending


def check_a_miss_is_seen(seed, name):
    assert probed(seed, name) is Ending.CONVERGED


if __name__ == "__main__":
    search_seeds(check_a_miss_is_seen, MODELS)
