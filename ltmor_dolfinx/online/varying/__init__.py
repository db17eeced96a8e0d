"""Heat problems whose parameters vary in time: their integrators, and their theorem."""
