"""The reduced model, its integrators, its bound and its file (private)."""
