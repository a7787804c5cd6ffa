# shellcheck shell=bash disable=SC2034
# Sourced by the scripts that start MPI jobs. Other MPI libraries ignore these Open MPI settings.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
export OMPI_MCA_orte_execute_quiet=${OMPI_MCA_orte_execute_quiet:-1}  # eed-mpi explains its own exits
# A host that falls silent ends the job after about 20 seconds, rather than after Open MPI's 8 minutes.
for setting in time=10 intvl=4 probes=3; do
    for name in {OMPI,PRTE}_MCA_oob_tcp_keepalive_${setting%=*}; do export "$name=${!name:-${setting#*=}}"; done
done

# Usage: supervise HANDLER LAUNCHER ARGS...    Runs a launcher and returns its status.
# No signal is passed on: mpirun and srun answer SIGINT and SIGTERM by killing the ranks, and SIGUSR1 ends Intel's
# mpirun and MPICH's ch3 ranks. HANDLER gets the signal's name instead, and can call request_stop or end_ranks.
supervise() {
    local handler=$1 place=$PWD status name
    shift
    [[ -w $place ]] || place=${TMPDIR:-/tmp}  # the working folder is the likelier to be seen from other hosts
    local -x EED_MPI_STOP_FILE=$place/.eed-mpi-stop.$HOSTNAME.$$
    rm -f "$EED_MPI_STOP_FILE"
    set -m  # a process group of its own keeps Ctrl-C from the launcher
    OMPI_EED_MPI_STOP_FILE=$EED_MPI_STOP_FILE "$@" </dev/null &
    launcher=$!
    set +m
    # shellcheck disable=SC2064
    for name in INT TERM HUP USR1; do trap "$handler SIG$name" "$name"; done
    while true; do  # a trapped signal ends the wait early
        wait "$launcher" && status=0 || status=$?
        if ((status <= 128)) || ! kill -0 "$launcher" 2>/dev/null; then break; fi
    done
    trap - INT TERM HUP USR1
    rm -f "$EED_MPI_STOP_FILE"
    if ((status > 128 && status < 160)); then
        echo "eed-mpi: a rank was ended by SIG$(kill -l "$status"), so every rank has ended." >&2
    fi
    return "$status"
}

# With a signal's name, the solve stops as on that signal. With an empty one, it writes only its checkpoint.
request_stop() {
    [[ -e $EED_MPI_STOP_FILE ]] || { echo "$1" >"$EED_MPI_STOP_FILE.part" && mv "$EED_MPI_STOP_FILE"{.part,}; } || end_ranks
}

# MPICH's launcher only passes SIGTERM on, but its ranks end with it.
end_ranks() {
    kill -TERM -- "-$launcher" 2>/dev/null || return 0
    for _ in {1..30}; do
        kill -0 "$launcher" 2>/dev/null || return 0
        sleep 0.1
    done
    kill -KILL -- "-$launcher" 2>/dev/null || true
}
