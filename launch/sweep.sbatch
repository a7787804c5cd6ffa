#!/usr/bin/env bash
#SBATCH --job-name=eed-sweep
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# In an array, one point of a sweep. Outside one, the job that assembles the table.
# Usage: launch/submit sweep MATRIX --upper U --tol 1e-6,1e-8,1e-10 --out DIR
set -euo pipefail
trap 'warned=1' USR1  # a warning that comes before the solve starts must not end the job
# SLURM runs a copy of this file, and remembers where the original is.
launch=${EED_MPI_LAUNCH:-$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*sweep\.sbatch\).*/\1/p' | head -n 1)")}
# shellcheck source=launch/slurm.sh
source "$launch/slurm.sh"
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    run_and_requeue sweep "$@" --index "$SLURM_ARRAY_TASK_ID"
else
    run_and_requeue sweep "$@" --assemble
fi
