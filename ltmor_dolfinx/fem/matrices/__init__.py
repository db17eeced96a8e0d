"""Problems that are given as SciPy matrices, with no mesh."""
