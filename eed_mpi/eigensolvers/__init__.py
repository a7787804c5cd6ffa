"""SLEPc's Krylov-Schur on a MatShell, and what steers one run of it."""
