"""Inputs: the signals that drive a model, and their values in one run."""
