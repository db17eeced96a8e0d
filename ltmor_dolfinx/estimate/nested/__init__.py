"""Estimates from two nested spaces, which need no residual and no constant."""
