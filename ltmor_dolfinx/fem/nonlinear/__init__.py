"""Forms that hold the unknown: their linear part, and their nonlinear terms."""
