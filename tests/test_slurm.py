"""The job scripts, on a real one-node SLURM that this module starts on loopback and stops again."""

import csv
import getpass
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from spectra import laplace_eigenvalues
from support import OPEN_MPI, ROOT, committed_steps, eed_mpi_command, run, started, wait_for

ABSENT = [name for name in ("slurmctld", "slurmd", "sbatch", "munged") if not shutil.which(name)]
pytestmark = [
    pytest.mark.skipif(bool(ABSENT), reason=f"SLURM is not installed: no {', '.join(ABSENT)}"),
    pytest.mark.skipif(os.geteuid() != 0, reason="slurmd needs root"),
    pytest.mark.xdist_group("slurm"),
]

SLOW_SOLVE = ("laplace:60x60", "--upper", 0.2, "--transform", "none", "--batch", 1, "--ncv", 30, "--overwrite")

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
AuthInfo=socket={home}/munge.socket,cred_expire=5
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=8
NodeName=absent NodeAddr=127.0.0.2 CPUs=8 State=DOWN
PartitionName=main Nodes=node,absent Default=YES
"""


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    """A function that runs a command against our own cluster and returns its output."""
    host = socket.gethostname().partition(".")[0]
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (home / "slurm.conf").write_text(
            CONFIG.format(home=home, host=host, ports=free_ports(), user=getpass.getuser())
        )
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        settings = {"SLURM_CONF": str(home / "slurm.conf")}
        log = stack.enter_context((home / "daemons.log").open("w"))

        def daemon(*command):
            stack.enter_context(started(command, env=settings, stdout=log, stderr=subprocess.STDOUT))

        def call(*command, env=None, **options):
            finished = run(command, env=settings | (env or {}), **options)
            assert finished.returncode == 0, finished.stderr + (home / "daemons.log").read_text()
            return finished.stdout.strip()

        files = (
            f"--{name}={home}/munge.{name.partition('-')[0]}"
            for name in ("socket", "key-file", "pid-file", "seed-file")
        )
        daemon("munged", "--foreground", "--force", *files)
        wait_for((home / "munge.socket").exists)
        daemon("slurmctld", "-D", "-i")
        daemon("slurmd", "-D", "-N", "node")
        wait_for(lambda: call("sinfo", "--noheader", "--nodes=node", "--format=%t") == "idle")
        yield call
        call("scancel", "--partition=main")
        wait_for(lambda: not call("squeue", "--noheader"))


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))


def is_over(slurm, job):
    return job not in slurm("squeue", "--noheader", "--format=%F").split()


def assert_requeued_and_finished(slurm, job, out):
    wait_for(lambda: is_over(slurm, job), 150, pause=0.3)
    assert "Restarts=1" in slurm("scontrol", "show", "job", job), logs(out.parent)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["ranks"]) == ("complete", 2) and summary["resumed"] >= 2
    np.testing.assert_allclose(summary["eigenvalues"], laplace_eigenvalues(60, 60, upper=0.2), atol=1e-10)


@pytest.fixture(scope="module", autouse=True)
def overrunning(slurm, tmp_path_factory):
    """A job whose ranks are frozen, so that it cannot heed its warning. Its minute passes during the other tests."""
    folder = tmp_path_factory.mktemp("limit")
    (folder / "site.sh").write_text(f"source {shlex.quote(str(ROOT / 'launch/site.sh'))}\nWARNING_SECONDS=0\n")
    submit = (ROOT / "launch/submit", "--time=1", "solve", *SLOW_SOLVE, "--out", folder / "run")
    job = slurm(*submit, env={"EED_MPI_SITE": str(folder / "site.sh")}, cwd=folder)
    wait_for(lambda: committed_steps(folder / "run") >= 2 or is_over(slurm, job))
    slurm("scancel", "--signal=STOP", job)
    slurm("scancel", "--batch", "--signal=USR1", job)
    return job, folder / "run"


@pytest.mark.parametrize("starter", ["srun", "mpirun"])
def test_warned_job_requeues_and_finishes(starter, slurm, tmp_path):
    if starter == "srun" and not (OPEN_MPI and slurm("sh", "-c", "srun --mpi=pmix echo works || true")):
        pytest.skip("this SLURM or this MPI cannot use PMIx; on Debian, SLURM needs libpmix-dev")
    # Both ways to submit: directly, and with the site's settings.
    direct = ("sbatch", "--parsable", "-n2", ROOT / "launch/solve.sbatch")
    submit, out = direct if starter == "srun" else (ROOT / "launch/submit", "solve"), tmp_path / "my run"
    job = slurm(*submit, *SLOW_SOLVE, "--out", out, env={"EED_MPI_START_WITH": starter}, cwd=tmp_path)
    wait_for(lambda: committed_steps(out) >= 2 or is_over(slurm, job))
    slurm("scancel", "--batch", "--signal=USR1", job)
    assert_requeued_and_finished(slurm, job, out)
    assert "Stopped by the stop file" in logs(tmp_path)


def test_cancelled_job_stays_cancelled(slurm, tmp_path):
    job = slurm(ROOT / "launch/submit", "--ntasks=1", "solve", *SLOW_SOLVE, "--out", "run", cwd=tmp_path)
    wait_for(lambda: committed_steps(tmp_path / "run") >= 1 or is_over(slurm, job))
    slurm("scancel", job)
    wait_for(lambda: is_over(slurm, job), pause=0.3)
    assert re.search("JobState=CANCELLED.*Restarts=0", slurm("scontrol", "show", "job", job), re.DOTALL)


def test_node_and_task_flags_set_the_ranks(slurm, tmp_path):
    """With no plug-in, which is this cluster's default too, MPI does not join srun's tasks, so mpirun takes over."""
    (site := tmp_path / "site.sh").write_text(
        f"source {shlex.quote(str(ROOT / 'launch/site.sh'))}\nSRUN_FLAGS=(--mpi=none)"
    )
    solve = ("solve", "laplace:59", "--upper", 1.01, "--out", "run")
    held = slurm(ROOT / "launch/submit", "--hold", "--nodes=2", "--ntasks-per-node=8", *solve, cwd=tmp_path)
    assert "NumTasks=16" in slurm("scontrol", "show", "job", held)
    slurm("scancel", held)
    flags = ("-N", 1, "--ntasks-per-node=3")
    job = slurm(ROOT / "launch/submit", *flags, *solve, env={"EED_MPI_SITE": str(site)}, cwd=tmp_path)
    wait_for(lambda: is_over(slurm, job), 120, pause=0.3)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["ranks"], summary["count"]) == (3, 20), logs(tmp_path)


@pytest.mark.parametrize("plugin", ["none", "pmix"])
def test_serial_call_in_an_interactive_step(plugin, slurm, tmp_path):
    if not slurm("sh", "-c", f"srun --mpi={plugin} echo works || true"):
        pytest.skip(f"this SLURM cannot load the plug-in {plugin}")
    typed = shlex.join(eed_mpi_command("solve", "laplace:59", "--upper", 1.01, "--out", "run"))
    on_the_terminal = f"if [ $SLURM_PROCID = 0 ]; then {typed}; fi; exit"
    shell = ["srun", "-n4", f"--mpi={plugin}", "--pty", "bash", "--norc", "-ic", on_the_terminal]
    screen = slurm("script", "--quiet", "--command", shlex.join(shell), "/dev/null", cwd=tmp_path, timeout=40)
    assert (tmp_path / "run/summary.json").exists(), screen


def test_array_sweep_yields_its_table(slurm, tmp_path):
    sweep = ("sweep", "laplace:59", "--upper", 1.01, "--tol", "1e-6,1e-10", "--out", "sweep")
    _, last = slurm(ROOT / "launch/submit", "--ntasks-per-node=1", *sweep, cwd=tmp_path).split()
    wait_for(lambda: is_over(slurm, last), 120, pause=0.3)
    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", last), logs(tmp_path)
    with (tmp_path / "sweep/sweep.csv").open() as file:
        rows = [(row["tol"], row["status"], row["count"]) for row in csv.DictReader(file)]
    assert rows == [(tol, "complete", "20") for tol in ("1e-06", "1e-10")]


def test_job_that_meets_its_time_limit_requeues_and_finishes(overrunning, slurm):
    assert_requeued_and_finished(slurm, *overrunning)
    assert "DUE TO TIME LIMIT" in logs(overrunning[1].parent)
