"""What the job scripts do at sites that one node cannot imitate. Small scripts stand in for SLURM's commands."""

import shutil
import signal

import pytest
from support import ROOT, run, started, wait_for


@pytest.fixture
def job(tmp_path):
    """Writes the stand-ins, which note their calls, and says how to run an array's last task."""

    def prepared(**commands):
        shutil.copytree(ROOT / "launch", launch := tmp_path / "launch")
        for name, body in {"setup": "", "srun": "", "mpirun": "", "scontrol": "", **commands}.items():
            (launch / name).write_text(f'#!/bin/bash\necho {name} "$@" >> calls\n{body}\n')
            (launch / name).chmod(0o755)
        slurm = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2", "SLURM_NTASKS": "2"}
        settings = {"PATH": f"{launch}:/usr/bin:/bin", "EED_MPI_LAUNCH": str(launch), **slurm}
        return {"command": ["bash", launch / "sweep.sbatch", "laplace:9"], "env": settings, "cwd": tmp_path}

    return prepared


UNTIL_STOPPED = (
    '[[ $* == *" -c "* ]] && exit; touch running; until [[ -e $EED_MPI_STOP_FILE ]]; do sleep 0.05; done; exit 3'
)


def test_a_cancelled_last_task_is_not_requeued_for_anothers_time_limit(job, tmp_path):
    states = "echo JobState=CANCELLED; [[ $3 == 7_2 ]] || echo JobState=TIMEOUT"
    with started(**job(srun=UNTIL_STOPPED, scontrol=states)) as process:
        wait_for((tmp_path / "running").exists)
        process.send_signal(signal.SIGTERM)
        process.communicate(timeout=30)
    calls = (tmp_path / "calls").read_text()
    assert "show job" in calls and "requeue" not in calls


def test_a_warning_during_set_up_does_not_end_the_job(job, tmp_path):
    finished = run(**job(setup="kill -USR1 $PPID", srun='[[ $* == *" -c "* ]] || exit 3'))
    assert finished.returncode == 3 and "scontrol requeue 7_2" in (tmp_path / "calls").read_text()


@pytest.mark.parametrize(
    ("srun", "start"),
    [("", "srun --mpi=pmix --kill"), ("[[ $* != *--mpi=* ]]", "srun --kill"), ("false", "mpirun -n 2")],
    ids=["pmix", "default plug-in", "mpirun"],
)
def test_the_first_starter_that_works_is_used(srun, start, job, tmp_path):
    assert run(**job(srun=srun)).returncode == 0
    assert (tmp_path / "calls").read_text().splitlines()[-1].startswith(start)
