"""LDLᵀ of K − sM, by MUMPS or on rank 0, and the tests of a factor."""
