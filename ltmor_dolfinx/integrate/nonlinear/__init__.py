"""Time integration of a reduced system with nonlinear terms."""
