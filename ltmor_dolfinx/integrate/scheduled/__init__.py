"""Integrators for heat problems whose parameters vary in time."""
