"""Integrators for fixed parameters, which diagonalise the system once."""
