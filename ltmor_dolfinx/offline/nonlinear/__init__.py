"""Fitting the nonlinear terms while the trial space grows."""
