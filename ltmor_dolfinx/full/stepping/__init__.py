"""The plain time loop, which checks a model."""
