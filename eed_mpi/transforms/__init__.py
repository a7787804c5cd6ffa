"""The functions of A that Krylov-Schur sees."""
