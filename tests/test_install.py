"""A plain pip install of a wheel or a git URL runs the main job and the README's examples outside the checkout."""

import json
import platform
import shutil
import sys
from pathlib import Path

import numpy as np
import petsc4py
import pytest
from manual import README, program, run_shell
from spectra import laplace_eigenvalues
from support import ROOT, python, run

from eed_mpi.runtime import remedies

SYSTEM_PYTHON = Path("/usr/bin/python3")
on_debian = pytest.mark.skipif(
    not petsc4py.__file__.startswith("/usr/lib/petscdir"), reason="this PETSc is not Debian's or Ubuntu's"
)


def succeeds(*command, **options):
    finished = run(command, timeout=280, env={"PYTHONPATH": ""}, **options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


@on_debian
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_plain_install(source, tmp_path):
    """From git, pip builds the same wheel, but of the last commit."""
    succeeds(SYSTEM_PYTHON, "-m", "venv", "--system-site-packages", tmp_path / "venv")
    pip, project = tmp_path / "venv/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        shutil.copytree(ROOT, copy := tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "*.so", "build"))
        succeeds(pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        (project,) = tmp_path.glob("*.whl")
    succeeds(pip, "install", "--no-compile", project)
    solve = ("solve", "laplace:200x200", "--upper", 0.07, "--json")
    summary = json.loads(succeeds(tmp_path / "venv/bin/eed-mpi", *solve, cwd=tmp_path))
    np.testing.assert_allclose(summary["eigenvalues"], laplace_eigenvalues(200, 200, upper=0.07), atol=1e-11)
    finished = run_shell(program(README, "sh"), installed := tmp_path / "venv/bin/python", tmp_path)
    assert finished.returncode == 0 and finished.stdout.count("Complete:") == 3, finished.stderr
    places = succeeds(installed, "-c", f"{program(README, 'python')}print(eed_mpi.__file__)", cwd=tmp_path)
    assert str(tmp_path / "venv") in places


def test_without_petsc_the_first_run_prints_one_command():
    hidden = "import sys; sys.modules.update(petsc4py=None, slepc4py=None); sys.argv = ['eed-mpi']; import eed_mpi"
    finished = run(python("-c", hidden))
    (command,) = (line for line in finished.stderr.splitlines() if line.startswith("  "))
    assert finished.returncode == 2 and "Traceback" not in finished.stderr and "slepc4py" in command
    assert run(["bash", "-n", "-c", command]).returncode == 0


@pytest.mark.parametrize("installed", [False, True])
@pytest.mark.parametrize("route", ["apt-get", "conda", "--no-build-isolation"])
def test_each_remedy_is_one_line_of_shell(route, installed, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my env/it's/python")
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(remedies, "_apt_serves_this_python", lambda: route == "apt-get")
    (tmp_path / ("conda-meta" if route == "conda" else "lib")).mkdir()
    monkeypatch.setattr(remedies, "find_spec", lambda _: installed)
    (command,) = remedies.why_petsc_cannot_load(ValueError("numpy.dtype size changed")).splitlines()[2:]
    assert ("numpy==" if installed and route == "apt-get" else route) in command
    assert run(["bash", "-n", "-c", command]).returncode == 0


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are those of x86-64")
def test_no_flag_ties_the_kernel_to_one_processor_or_to_fast_math(tmp_path):
    """The compiler here is a script that adds a flag, as a site's does, and notes the macros that result."""
    (compiler := tmp_path / "cc").write_text(
        f'#!/bin/bash\nflags=(); for word; do [[ $word =~ ^-(m|f|O) ]] && flags+=("$word"); done\n'
        f'[[ " $* " == *" -E "* ]] || cc -march=haswell "${{flags[@]}}" -dM -E -x c /dev/null >> {tmp_path}/macros\n'
    )
    compiler.chmod(0o755)
    flags = {"CC": str(compiler), "CFLAGS": "-march=skylake-avx512 -mavx2 -mfma -Ofast -ffinite-math-only"}
    build = python("setup.py", "build_ext", "--build-lib", tmp_path, "--build-temp", tmp_path)
    finished = run(build, env=flags, cwd=ROOT)
    macros = (tmp_path / "macros").read_text()
    assert finished.returncode == 0 and "__SSE2__" in macros, finished.stderr
    assert not any(name in macros for name in ("__AVX", "__FMA", "__FAST_MATH__", "__FINITE_MATH_ONLY__ 1"))
