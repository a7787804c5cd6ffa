# shellcheck shell=bash
# Sourced by the job scripts, which set $launch to this folder.
trap 'warned=1' USR1  # set-up can outlast the time to SLURM's warning
# shellcheck source=launch/site.sh
source "${EED_MPI_SITE:-${launch:?}/site.sh}"
# shellcheck source=launch/mpi.sh
source "$launch/mpi.sh"
load_environment
"$launch/setup"
program=${EED_MPI_VENV:-$launch/../.venv}/bin/eed-mpi

# SLURM_NTASKS is unset when only nodes were asked for. The list looks like 128(x7),64.
job_tasks() {
    local part total=0 list=${SLURM_TASKS_PER_NODE:-1}
    for part in ${list//,/ }; do
        [[ $part =~ ^([0-9]+)(\(x([0-9]+)\))?$ ]] && total=$((total + BASH_REMATCH[1] * ${BASH_REMATCH[3]:-1}))
    done
    echo "${SLURM_NTASKS:-$total}"
}

# SLURM may have a plug-in that the MPI library lacks, and every task then believes that it is alone.
srun_starts_mpi() {
    local check='import sys; from mpi4py import MPI; sys.exit(MPI.COMM_WORLD.size != int(sys.argv[1]))'
    timeout 120 srun "$@" "$(dirname "$program")/python" -c "$check" "$(job_tasks)" </dev/null &>/dev/null
}

# Tries srun with the site's flags, then with SLURM's default plug-in, as PMI-2 and Cray sites need, then mpirun.
choose_starter() {
    local flag previous='' plain=()
    for flag in ${SRUN_FLAGS[@]+"${SRUN_FLAGS[@]}"}; do
        [[ $flag == --mpi || $flag == --mpi=* || $previous == --mpi ]] || plain+=("$flag")
        previous=$flag
    done
    START_WITH=srun
    if srun_starts_mpi ${SRUN_FLAGS[@]+"${SRUN_FLAGS[@]}"}; then return; fi
    if [[ ${plain[*]-} != "${SRUN_FLAGS[*]-}" ]] && srun_starts_mpi ${plain[@]+"${plain[@]}"}; then
        SRUN_FLAGS=(${plain[@]+"${plain[@]}"})
    else
        START_WITH=mpirun
    fi
}

# The plain number of an array's last task names the whole array.
this_job() {
    echo "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
}

requeue() {
    ((${SLURM_RESTART_COUNT:-0} < MOST_REQUEUES)) && [[ -z ${requeued:-} ]] || return 0
    requeued=1
    echo "$1; requeueing job $SLURM_JOB_ID." >&2
    scontrol requeue "$(this_job)" || true
}

# SLURM sends SIGTERM at the time limit and on scancel alike. The checkpoint is whole at every moment.
on_slurm_signal() {
    if [[ $1 == SIGUSR1 ]]; then
        warned=1
    elif [[ $(scontrol show job "$(this_job)") =~ JobState=TIMEOUT|Reason=TimeLimit ]]; then
        requeue "The time limit came before the solve could stop"
    else
        cancelled=1
    fi
    request_stop ""
}

# Runs `eed-mpi ARGS... --resume` on the job's ranks, and requeues the job if its time runs out.
run_and_requeue() {
    local start arguments=() argument resume=(--resume) status=0 cancelled=''
    if [[ $START_WITH == auto ]]; then choose_starter; fi
    case $START_WITH in
        srun) start=(srun ${SRUN_FLAGS[@]+"${SRUN_FLAGS[@]}"}) ;;
        mpirun) start=(mpirun -n "$(job_tasks)" ${MPIRUN_FLAGS[@]+"${MPIRUN_FLAGS[@]}"}) ;;
        *) echo "START_WITH is '$START_WITH'. Use srun, mpirun or auto." >&2 && return 2 ;;
    esac
    if ((${SLURM_CPUS_PER_TASK:-1} > 1)); then  # srun does not inherit it, and mpirun would bind a rank to one core
        export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK OMPI_MCA_hwloc_base_binding_policy=${OMPI_MCA_hwloc_base_binding_policy:-none}
    fi
    for argument in "$@"; do
        if [[ $argument == --overwrite ]]; then
            ((${SLURM_RESTART_COUNT:-0} == 0)) || continue  # a requeued job must not overwrite its own progress
            resume=()
        fi
        arguments+=("$argument")
    done
    supervise on_slurm_signal "${start[@]}" "$program" "${arguments[@]}" ${resume[@]+"${resume[@]}"} || status=$?
    if [[ -n ${warned:-} && -z $cancelled ]] && ((status != 0 && status != 2)); then requeue "Saved on SLURM's warning"; fi
    return "$status"
}
