"""The method: Laplace points, the trial space, dual norms and POD (private)."""
