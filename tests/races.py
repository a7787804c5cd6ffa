"""Runs the kernels on three threads under GCC's ThreadSanitizer, in a copy of the project.

Usage: .venv/bin/python tests/races.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

# The sanitizer cannot see how GNU's OpenMP waits, so plain threads stand in for it. No clock makes them back off.
PLAIN_THREADS = """
#include <pthread.h>
typedef struct { void (*work)(void *); void *data; int number, count; } Member;
static _Thread_local Member own = {.count = 1};
static void *run(void *member) { own = *(Member *)member; own.work(own.data); return 0; }
void GOMP_parallel(void (*work)(void *), void *data, unsigned count, unsigned flags) {
    Member team[count], before = own;
    pthread_t threads[count];
    for (unsigned i = 0; i < count; i++) team[i] = (Member){work, data, i, count};
    for (unsigned i = 1; i < count; i++) pthread_create(threads + i, 0, run, team + i);
    run(team), own = before;
    for (unsigned i = 1; i < count; i++) pthread_join(threads[i], 0);
}
int omp_get_thread_num(void) { return own.number; }
int omp_get_num_threads(void) { return own.count; }
double omp_get_wtime(void) { return 0; }
"""
PLANTED_RACE = """
import eed_mpi, numpy as np
from eed_mpi.kernels.tall import tall_combine
from eed_mpi.runtime.threads import in_parallel, using_threads
block = np.ones((1_000_000, 8))
with using_threads(2):
    in_parallel(2, lambda _: tall_combine([block], np.eye(8), [block]))
"""
KINDS, FOREIGN = ("race", "deadlock", "mutex"), ("libpmix", "libopen-", "libmpi", "libevent", "mca_")  # MPI's own
RACE = 66
SOLVES = """
import eed_mpi, numpy as np
from eed_mpi.kernels._native import lib
from models import solid
from sweeps import small_slices
lib.least_part = 1e3
(K, M, places), grid = solid((10, 5, 4), clamped=False), "laplace:30x30x6"
with small_slices(16):
    results = [eed_mpi.solve(K, mass=M, count=40, hertz=True)]
results.append(eed_mpi.solve(K, mass=M, count=8, preconditioner="multigrid", coordinates=places, completeness="probe"))
results.append(eed_mpi.solve(grid, count=40, transform="invert"))
results.append(first := eed_mpi.solve(grid, count=20, transform="chebyshev", completeness="probe"))
start = first.eigenvectors() + 1e-7 * np.random.default_rng(0).standard_normal((5400, 20))
results.append(eed_mpi.solve(grid, count=20, transform="chebyshev", start=start))
assert all(result.complete and result.summary["threads"] == 3 for result in results)
"""


def main(folder):
    project = shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info")
    shutil.copytree(Path(__file__).parents[1], tree := folder / "tree", ignore=project)
    flags = {"CFLAGS": "-fsanitize=thread -g", "LDFLAGS": "-fsanitize=thread"}
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=tree, env=os.environ | flags, check=True, capture_output=True)
    compile_threads = ["gcc", "-shared", "-fPIC", "-x", "c", "-", "-o", folder / "threads.so"]
    subprocess.run(compile_threads, input=PLAIN_THREADS, text=True, check=True)
    sanitizer = subprocess.check_output(["gcc", "-print-file-name=libtsan.so"], text=True).strip()
    settings = {
        "LD_PRELOAD": f"{sanitizer} {folder}/threads.so",
        "PYTHONPATH": f"{tree}:{tree}/tests",
        "OMP_NUM_THREADS": "3",
    }
    (folder / "foreign").write_text("".join(f"{kind}:{name}\n" for kind in KINDS for name in FOREIGN))
    settings |= {
        "OPENBLAS_NUM_THREADS": "1",
        "TSAN_OPTIONS": f"suppressions={folder}/foreign halt_on_error=1 exitcode={RACE}",
    }
    run = partial(subprocess.run, cwd=tree, env=os.environ | settings, timeout=600)
    planted = run([sys.executable, "-c", PLANTED_RACE], capture_output=True, text=True)
    assert planted.returncode == RACE and "tall.c" in planted.stderr, "The sanitizer missed a planted race."
    run([sys.executable, "-c", SOLVES], check=True)
    print("No race was found.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
