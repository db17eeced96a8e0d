"""Error estimators: from a trajectory to bounds on the field and the outputs (private)."""
