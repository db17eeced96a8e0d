"""The nonlinear terms on a trial space: their operators, and the fits of their weights."""
