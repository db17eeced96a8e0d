"""Terms whose coefficients depend on the solution, as data alone."""
