"""Laplace points, shifted solves, groups of ranks and POD (private)."""
