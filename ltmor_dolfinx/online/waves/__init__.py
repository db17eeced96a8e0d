"""The equation of second order in time: its modes, its integrators and its theorems."""
