"""Signals, time limits, kills and full disks lose nothing."""

import json
import os
import re
import shlex
import shutil
import signal
from contextlib import suppress

import kills
import numpy as np
import pytest
from spectra import laplace_eigenvalues
from support import ROOT, cli, cli_json, committed_steps, descendants, eed_mpi_command, python, run, started, wait_for

PROBLEM = ("solve", "laplace:70x70", "--upper", "0.3")
SLOWLY = ("--transform", "none", "--batch", "1", "--ncv", "30")
VALUES = laplace_eigenvalues(70, 70, upper=0.3)


def assert_resumes(folder, at_least):
    summary = cli_json(*PROBLEM, "--out", folder, "--resume")
    np.testing.assert_allclose(summary["eigenvalues"], VALUES, rtol=0, atol=1e-10)
    assert summary["resumed"] >= at_least


@pytest.mark.parametrize(("name", "ranks"), [("SIGTERM", 1), ("SIGINT", 1), ("SIGUSR1", 1), ("SIGINT", 2)])
def test_signals_save_and_exit_3(name, ranks, tmp_path):
    with started([ROOT / "launch/run", "-n", str(ranks), *PROBLEM, *SLOWLY, "--out", tmp_path, "--json"]) as process:
        wait_for(lambda: committed_steps(tmp_path) >= 2)
        process.send_signal(getattr(signal, name))
        output, errors = process.communicate(timeout=60)
    summary = json.loads(output)
    assert (process.returncode, summary["status"]) == (3, "incomplete") and "Stopped by the signal" in errors
    assert np.load(tmp_path / "eigenvectors.npy").shape == (4900, summary["count"])
    assert cli("verify", tmp_path, PROBLEM[1]).returncode == 3
    assert_resumes(tmp_path, summary["count"])


@pytest.mark.parametrize(("ranks", "groups"), [(1, 1), (2, 2)])
def test_a_stop_file_leaves_only_the_checkpoint(ranks, groups, tmp_path):
    slowly = (*SLOWLY, "--groups", groups)
    with started(eed_mpi_command(*PROBLEM, *slowly, "--out", tmp_path, "--json", ranks=ranks)) as process:
        wait_for(lambda: committed_steps(tmp_path) >= 2)
        (tmp_path / "eed-mpi.stop").touch()
        output, errors = process.communicate(timeout=60)
    assert (process.returncode, json.loads(output)["status"]) == (3, "incomplete") and "To continue" in errors
    assert all(file.name.startswith("checkpoint") for file in tmp_path.iterdir())
    (tmp_path / "eed-mpi.stop").touch()  # one that was left behind stops nothing
    assert_resumes(tmp_path, 2)


def test_a_launcher_that_is_a_shell_script_needs_no_signal(tmp_path):
    """As Intel's mpirun is. SIGUSR1 would end the script, and the ranks would run on."""
    (tmp_path / "mpirun").write_text(f'#!/bin/sh\n{shutil.which("mpirun")} "$@"\nexit $?\n')
    (tmp_path / "mpirun").chmod(0o700)
    command = [ROOT / "launch/run", "-n", "2", *PROBLEM, *SLOWLY, "--out", tmp_path / "run"]
    with started(command, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}, cwd=tmp_path) as process:
        wait_for(lambda: committed_steps(tmp_path / "run") >= 2)
        process.send_signal(signal.SIGUSR1)
        assert "Stopped by the signal SIGUSR1" in process.communicate(timeout=60)[1] and process.returncode == 3
    assert sorted(file.name for file in tmp_path.iterdir()) == ["mpirun", "run"]


def _is_being_read(pipe):
    with suppress(OSError):
        return os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)  # left open, so that the reader goes on waiting


def test_a_signal_ends_a_command_that_has_nothing_to_save(tmp_path):
    os.mkfifo(config := tmp_path / "never written.toml")
    with started([ROOT / "launch/run", "-n", "2", "count", "--config", config], cwd=tmp_path) as process:
        wait_for(lambda: _is_being_read(config))
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=20)
    assert process.returncode != 0


def test_time_limit_prints_a_command_that_continues(tmp_path):
    folder = tmp_path / "it's $here; really"
    stopped = cli(
        "solve", "laplace:59", "--upper", 1.01, "--batch", 10, "--out", folder, "--overwrite", "--max-seconds", 0
    )
    assert stopped.returncode == 3 and "Incomplete: 10 eigenvalues" in stopped.stdout
    command = stopped.stderr.splitlines()[-1].removeprefix("To continue: ")
    assert str(folder) in shlex.split(command)
    assert "Complete: 20 eigenvalues" in run(["sh", "-c", command]).stdout


@pytest.fixture(scope="module")
def unbroken():
    return kills.unbroken()


@pytest.mark.parametrize("seed", range(4))
def test_kills(seed, unbroken, tmp_path):
    assert "resumed" in kills.trial(seed, tmp_path, unbroken)


def test_a_killed_block_solve_resumes_on_other_ranks(tmp_path):
    job = ("solve", "laplace:30x31x32", "--count", 90, "--preconditioner", "multigrid", "--out", tmp_path, "--resume")
    with started(eed_mpi_command(*job, "--batch", 2, ranks=2)):
        wait_for(lambda: committed_steps(tmp_path) >= 3)
    summary = cli_json(*job)
    np.testing.assert_allclose(summary["eigenvalues"], laplace_eigenvalues(30, 31, 32)[:90], rtol=0, atol=1e-10)
    assert summary["preconditioner"] == "multigrid" and 3 <= summary["resumed"] < 90


def test_death_of_one_rank_ends_all(tmp_path):
    with started([ROOT / "launch/run", "-n", "2", *PROBLEM, *SLOWLY, "--out", tmp_path]) as process:
        wait_for(lambda: committed_steps(tmp_path) >= 2)
        os.kill(descendants(process.pid)[-1], signal.SIGKILL)
        assert re.search("SIGKILL|signal 9", "".join(process.communicate(timeout=20))) and process.returncode != 0
    assert_resumes(tmp_path, 2)


@pytest.mark.parametrize("ranks", [1, 2])
def test_full_disk_leaves_the_checkpoint_whole(ranks, tmp_path):
    """A limit on file sizes fails writes as a full disk does."""
    limited = (
        "import resource, signal, sys; from eed_mpi.cli.main import main;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20)); sys.exit(main())"
    )
    finished = run(python("-c", limited, *PROBLEM, "--batch", 10, "--out", tmp_path, ranks=ranks))
    assert finished.returncode == 3 and "Cannot write" in finished.stderr and "Traceback" not in finished.stderr
    assert_resumes(tmp_path, 20)
