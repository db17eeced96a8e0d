"""Matrices, solvers, groups of ranks, orthogonalisation and SVD, on PETSc (private)."""
