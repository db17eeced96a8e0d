"""Constraints: saddle points, such as Stokes's and Biot's, and potentials of negative stiffness."""
