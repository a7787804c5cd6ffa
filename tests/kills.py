"""Kills solves at seeded random moments, resumes them, and compares with an unbroken run.

Usage: .venv/bin/python tests/kills.py [TRIALS]
"""

import json
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from support import cli_json, committed_steps, eed_mpi_command, kill_tree, started, wait_for

PROBLEM = ("solve", "laplace:90x90", "--upper", "0.15")
_KILLED = (*PROBLEM, "--batch", "4", "--ncv", "40")


def unbroken():
    return cli_json(*_KILLED)


def trial(seed, folder, reference):
    """Returns a line that says what happened."""
    draw = random.Random(seed)
    before, after = draw.choice([1, 2]), draw.choice([1, 2, 3])
    with started(eed_mpi_command(*_KILLED, "--out", folder, "--resume", ranks=before)) as process:
        wait_for(lambda: (folder / ".eed-mpi.lock").exists() or process.poll() is not None)
        time.sleep(draw.uniform(0, 1.1) * reference["seconds"]["total"])
        kill_tree(process)
        process.communicate(timeout=60)
    steps, lines = committed_steps(folder), []
    if steps > 0:
        lines = (folder / "checkpoint.log").read_bytes().split(b"\n")[1 : steps + 1]
    saved = sum(len(json.loads(line[9:]).get("checksums", [])) for line in lines)
    transform = draw.choice(["chebyshev", "invert"])
    resumed = cli_json(*PROBLEM, "--out", folder, "--resume", "--transform", transform, ranks=after)
    np.testing.assert_allclose(resumed["eigenvalues"], reference["eigenvalues"], rtol=0, atol=1e-11)
    assert resumed["resumed"] >= saved
    vectors = np.load(folder / "eigenvectors.npy")
    assert np.linalg.norm(vectors.T @ vectors - np.eye(resumed["count"])) < 1e-6
    return f"seed {seed}: killed on {before}, resumed on {after} with {resumed['resumed']} of {resumed['count']} pairs"


if __name__ == "__main__":
    expected = unbroken()
    for number in range(int(sys.argv[1]) if sys.argv[1:] else 50):
        with tempfile.TemporaryDirectory() as scratch:
            print(trial(number, Path(scratch), expected), flush=True)
