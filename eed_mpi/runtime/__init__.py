"""Starting MPI and PETSc, agreement among ranks, signals, memory and versions."""
