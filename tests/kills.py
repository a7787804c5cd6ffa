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
from support import cli_json, eed_mpi_command, kill_tree, started, wait_for

PROBLEM = ("solve", "laplace:60x61", "--lower", "0.1", "--upper", "1.5")
_KILLED = (*PROBLEM, "--transform", "invert", "--batch", "16")  # in many windows, of a few steps each
_BEYOND_CUTS = 8


def _tight(ranks):
    """So little memory that slices are sealed."""
    return "--memory", f"{140 * ranks}M"


def unbroken():
    reference = cli_json(*_KILLED, *_tight(1))
    assert len(reference["windows"]) > 4
    return reference


def trial(seed, folder, reference):
    """Returns a line that says what happened."""
    draw = random.Random(seed)
    before, after = draw.choice([1, 2]), draw.choice([1, 2, 3])
    groups = [("--groups", draw.randint(1, ranks), *_tight(ranks)) for ranks in (before, after)]
    with started(eed_mpi_command(*_KILLED, *groups[0], "--out", folder, "--resume", ranks=before)) as process:
        wait_for(lambda: (folder / ".eed-mpi.lock").exists() or process.poll() is not None)
        time.sleep(draw.uniform(0, 1.1) * reference["seconds"]["total"])
        kill_tree(process)
        process.communicate(timeout=60)
    lines = [line for log in folder.glob("checkpoint*.log") for line in log.read_bytes().split(b"\n")[:-1]]
    records = [json.loads(line[9:]) for line in lines]
    sealed = [record["slice"]["window"][:2] for record in records if "slice" in record]
    freed = {key for record in records for key in record.get("freed", []) if "slice" not in record}
    saved = len({key for record in records for key in record.get("checksums", [])} - freed)
    transform = draw.choice(["chebyshev", "invert"])
    resumed = cli_json(*PROBLEM, "--out", folder, "--resume", "--transform", transform, *groups[1], ranks=after)
    np.testing.assert_allclose(resumed["eigenvalues"], reference["eigenvalues"], rtol=0, atol=1e-11)
    windows = [[each["lower"], each["upper"]] for each in resumed["windows"]]
    assert all(np.clip(ends, 0.1, 1.5).tolist() in windows for ends in sealed)  # a summary gives the ends as asked
    # Beyond a new cut, a search may find a few of the other saved pairs before their turn comes.
    assert resumed["resumed"] >= min(saved, resumed["count"]) - _BEYOND_CUTS
    vectors = np.load(folder / "eigenvectors.npy")
    assert np.linalg.norm(vectors.T @ vectors - np.eye(resumed["count"])) < 1e-6
    kept = f"{resumed['resumed']} of {resumed['count']} pairs"
    return f"seed {seed}: killed on {before} with {len(sealed)} slices sealed, resumed on {after} with {kept}"


if __name__ == "__main__":
    expected = unbroken()
    for number in range(int(sys.argv[1]) if sys.argv[1:] else 50):
        with tempfile.TemporaryDirectory() as scratch:
            print(trial(number, Path(scratch), expected), flush=True)
