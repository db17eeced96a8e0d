"""From UFL forms to matrices, and from coefficients back to fields (private)."""
