"""Time integration of the reduced system, and reading its trajectories (private)."""
