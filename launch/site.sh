# shellcheck shell=bash disable=SC2034
# Everything that differs between clusters. Edit it here, or point EED_MPI_SITE at your own copy.

# Given to sbatch by launch/submit. Add --account, --partition, --mem-per-cpu and the like.
# --ntasks is left out when the command line says how many nodes or tasks there are.
SBATCH_FLAGS=(--ntasks=2 --time=01:00:00)

# How long before the time limit a job is told to save. It should cover one restart of the eigensolver.
WARNING_SECONDS=120
MOST_REQUEUES=50

# What starts the ranks inside a job: srun, mpirun, or auto. That takes the first under which MPI starts:
# srun with these flags, srun without their --mpi, or mpirun.
# `srun --mpi=list` shows your site's plug-ins.
START_WITH=${EED_MPI_START_WITH:-auto}
SRUN_FLAGS=(--mpi=pmix --kill-on-bad-exit=1)
MPIRUN_FLAGS=()

# Runs before set-up and in every job.
load_environment() {
    : # module load openmpi petsc slepc python
}
