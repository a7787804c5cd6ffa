"""The scripts in examples/ run, print what theory says, and draw their picture."""

import numpy as np
import pytest
from support import ROOT, python, run


def output_of(name, folder, ranks=1):
    finished = run(python("-m", "mpi4py", ROOT / "examples" / f"{name}.py", ranks=ranks), cwd=folder)
    assert finished.returncode == 0, finished.stderr
    assert (folder / f"{name}.png").read_bytes()[1:4] == b"PNG"
    return finished.stdout


def test_a_free_bar_has_six_rigid_modes_and_bends_like_a_beam(tmp_path):
    counted, _, listed = output_of("vibration_modes", tmp_path).partition(":")
    euler_bernoulli = 4.730**2 / (2 * np.pi) * np.array([0.05, 0.08]) * np.sqrt(210e9 / 7850 / 12)
    assert counted.startswith("6 rigid-body modes")
    assert np.array(listed.split(), float)[:2] == pytest.approx(euler_bernoulli, rel=0.03)
