#!/usr/bin/env bash
#SBATCH --job-name=eed-solve
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# One solve that saves on SLURM's warning signal and requeues itself.
# Usage: launch/submit solve MATRIX --upper U --out DIR
#    or: sbatch --ntasks=N --time=T launch/solve.sbatch MATRIX --upper U --out DIR
set -euo pipefail
trap 'warned=1' USR1  # a warning that comes before the solve starts must not end the job
# SLURM runs a copy of this file, and remembers where the original is.
launch=${EED_MPI_LAUNCH:-$(dirname "$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*solve\.sbatch\).*/\1/p' | head -n 1)")}
# shellcheck source=launch/slurm.sh
source "$launch/slurm.sh"
run_and_requeue solve "$@"
