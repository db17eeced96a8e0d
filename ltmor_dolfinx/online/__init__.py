"""The small model: its integrators, its bounds and its solutions (private)."""
