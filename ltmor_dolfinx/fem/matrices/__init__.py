"""Problems that are given as SciPy or PETSc matrices, with no mesh."""
