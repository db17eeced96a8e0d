"""Running a model: `solve`, its solutions and warnings, and simulations (private)."""
