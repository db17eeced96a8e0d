"""The rounds in which the trial space of a nonlinear problem grows."""
