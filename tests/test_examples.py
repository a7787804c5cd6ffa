"""The scripts in examples/ run, print what theory says, and draw their picture."""

import re
import runpy
from importlib.util import find_spec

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


def test_four_communities_are_found_from_their_edges(tmp_path):
    assert output_of("spectral_clustering", tmp_path) == "4 communities, of sizes: 60 90 120 150\n"


def test_the_lattice_has_the_states_that_lapack_finds(tmp_path):
    values = np.linalg.eigvalsh(runpy.run_path(str(ROOT / "examples/magnetic_lattice.py"))["hamiltonian"]().toarray())
    count, weight = map(int, re.findall(r"\d+", output_of("magnetic_lattice", tmp_path)))
    assert count == np.sum(np.abs(values) <= 1.2) and weight > 80


def test_the_drum_has_the_modes_of_the_l_shaped_membrane(tmp_path):
    """The third is exactly 2π² on the true domain, as on each of its squares."""
    *rows, last = output_of("distributed_petsc", tmp_path, ranks=2).splitlines()[2:]
    values = [float(row.split()[1]) for row in rows]
    assert len(values) == 6 and values[2] == pytest.approx(8 * 40**2 * np.sin(np.pi / 80) ** 2, abs=1e-6)
    assert float(last.split()[-1].rstrip(".")) < 1e-5


def test_the_lowest_band_runs_from_the_centre_to_the_corner(tmp_path):
    hamiltonian = runpy.run_path(str(ROOT / "examples/band_structure.py"))["hamiltonian"]
    ends = [np.linalg.eigvalsh(hamiltonian([part, part]).toarray())[0] for part in (0, np.pi)]
    printed = re.findall(r"-?\d+\.\d+", output_of("band_structure", tmp_path))
    assert list(map(float, printed)) == pytest.approx(ends, abs=2e-6)


def test_the_column_agrees_with_beam_theory(tmp_path):
    modes, factors = (table.splitlines()[2].split() for table in output_of("column", tmp_path).split("\n\n"))
    bending = 210e9 * 0.12 * 0.08**3 / 12
    assert float(modes[2]) == pytest.approx(
        1.875**2 / (2 * np.pi * 1.5**2) * (bending / 7850 / 0.0096) ** 0.5, rel=0.02
    )
    assert float(modes[5].rstrip("%")) == pytest.approx(61.3, abs=1)
    assert float(factors[1]) == pytest.approx(np.pi**2 * bending / 3**2 / 1e6, rel=0.02)


@pytest.mark.skipif(not find_spec("dolfinx"), reason="DOLFINx is not installed")
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_dolfinx_bar_bends_like_a_beam(ranks, tmp_path):
    finished = run(python("-m", "mpi4py", ROOT / "examples/dolfinx_modes.py", ranks=ranks), cwd=tmp_path)
    assert finished.returncode == 0 and (tmp_path / "dolfinx_modes.pvd").exists(), finished.stderr
    euler_bernoulli = 1.875**2 / (2 * np.pi) * 0.04 * np.sqrt(210e9 / 7850 / 12)
    assert float(finished.stdout.splitlines()[2].split()[2]) == pytest.approx(euler_bernoulli, rel=0.02)
